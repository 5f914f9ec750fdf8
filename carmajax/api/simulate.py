"""The public simulator."""

import dataclasses
from collections.abc import Sized

import numpy as np
from jaxtyping import Float

from carmajax.api.arguments import RandomSlopes, slope_keywords, structural, whole_model
from carmajax.core.compiled import compiled
from carmajax.core.devices import on_accelerator
from carmajax.core.types import Array, ArrayLike, Key, Keywords, Labels, Times, Window
from carmajax.core.validation import as_count, as_key
from carmajax.data.beyond.inputs import with_inputs
from carmajax.data.clock import announce_guess, read_clock
from carmajax.data.exogenous.given import GivenInputs, Inputs
from carmajax.data.inputs import plain
from carmajax.data.traced import blank_design
from carmajax.likelihood.general.builder import less_known
from carmajax.likelihood.series import Exposure, Series, make_series, require_suited
from carmajax.models.base import Model, system_of
from carmajax.models.system import System
from carmajax.simulation.driver import Driver
from carmajax.simulation.experiment import (
    Experiment,
    draw,
    draw_many,
    plan_experiment,
    require_room,
)
from carmajax.simulation.outliers import Outliers
from carmajax.svarma.simulation import with_own_shocks


@compiled
def _known(system: System, series: Series) -> Float[Array, "n d"]:
    return -less_known(system, series).values


def _planned(
    model: Model,
    n: int | None,
    dt: ArrayLike,
    t: Times | None,
    time_unit: str | None,
    window: Window | None,
    group: Labels | None,
    yerr: ArrayLike | None,
    driver: Driver | None,
    outliers: Outliers | None,
    substeps: int | None,
    slopes: tuple[str, ...] = (),
    regressors: ArrayLike | None = None,
) -> Experiment:
    system = system_of(model)
    if window is not None or group is not None:
        require_suited(system, True, group is not None, "stationary")
        count = None if n is None else as_count(n, "n")
        placing: Keywords = {"dt": dt, "t": t, "window": window, "group": group}
        placing |= {"time_unit": time_unit, "regressors": regressors}
        design = blank_design(len(system.mean), count, slopes, **placing)
        announce_guess(design.clock.guess, None, time_unit)
        noise = plain(yerr, "yerr"), driver, outliers, substeps
        plan = plan_experiment(
            model, len(design.times), np.ones(()), None, *noise, design.events[0]
        )
        return dataclasses.replace(
            plan, rank=None if design.order is None else design.order.argsort()
        )
    if n is None and t is None:
        raise ValueError("give n (the number of regular samples) or t (their times)")
    if n is not None:
        rows = as_count(n, "n")
    elif not isinstance(t, Sized) or getattr(t, "shape", None) == () or not (rows := len(t)):
        raise ValueError(f"t must be a sequence of at least one time, got {t!r}")
    clock = read_clock(None, rows, dt, t, time_unit)
    announce_guess(clock.guess, None, time_unit)
    step, times = clock[:2]
    if (svarma := structural(model)) is not None and driver is not None:
        raise ValueError("an SVARMA model takes no driver; its shocks have their own densities")
    plan = plan_experiment(
        model, rows, step, times, plain(yerr, "yerr"), driver, outliers, substeps
    )
    return plan if svarma is None else with_own_shocks(plan, svarma)


def experiment(
    model: Model, n: int | None, placing: Keywords, inputs: GivenInputs | None, noise: Keywords
) -> Experiment:
    """Validate the arguments of `simulate`, for a `whole_model`."""
    plan = _planned(model, n, **placing, **noise)
    system, feed = plan.system, None
    if system.slope is None and system.response is None:
        return plan
    if inputs is not None:
        feed = with_inputs(blank_design(len(system.mean), plan.rows, **placing), inputs).feed
    zeros = np.zeros((plan.rows, len(system.mean)))
    exposure = None if plan.schedule is None else Exposure(plan.schedule)
    series = make_series(zeros, plan.steps, zeros[0], exposure=exposure).fed(feed)
    return dataclasses.replace(plan, known=_known(system, series)[: plan.rows])


def simulate(
    model: Model,
    n: int | None = None,
    *,
    key: Key,
    dt: ArrayLike = 1.0,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    driver: Driver | None = None,
    outliers: Outliers | None = None,
    paths: int | None = None,
    substeps: int | None = None,
    time_unit: str | None = None,
    window: Window | None = None,
    group: Labels | None = None,
    random_mean: ArrayLike | None = None,
    inputs: Inputs | None = None,
    jitter: ArrayLike | None = None,
    random_slopes: RandomSlopes | None = None,
    regressors: ArrayLike | None = None,
) -> Float[Array, "..."]:
    """Draw sample paths from a stationary start.

    Brownian and compound Poisson paths, and all paths of discrete models, are exact. With other
    drivers the second and third cumulants are exact, and the fourth nearly so. For a fixed key a
    path is differentiable in the model's parameters. An `SVARMA` draws its own shocks, after a
    burn-in of 500 steps from a Gaussian state with the stationary covariance.

    Args:
        model: any model.
        n: the number of regular samples.
        key: a JAX key or an integer.
        dt: their time step.
        t: (n,), times or dates in any order, in place of `n` and `dt`.
        yerr: standard deviations of Gaussian measurement errors: one number, (n,), (d,) or (n, d).
        driver: one of `carmajax.levy`; by default Brownian motion. It is centred and whitened, so
            the path has the model's mean and autocovariances whatever the driver, unless that is
            `Stable`.
        outliers: an `Outliers`. The other rows are those drawn without it.
        paths: a number of paths. Path i depends only on the key and i.
        substeps: the number of sub-steps between two rows, rounded up to an even one. By default
            there are 8, and more if the model is fast.
        time_unit: the model's unit of time, as in `loglik`.
        window: (start, end), in place of `t`, for the means over those windows.
        group: (n,), the member of each row. Each member has its own path, at its rows of `t`.
        random_mean: the variance between the members' levels: a number, or (d, d).
        inputs: `Inputs` with their `gain`, such as a fit's `inputs`.
        jitter: the covariance of further Gaussian errors in each row: a number, (d,) or (d, d).
        random_slopes: the variance between the members' slopes, by the name of each of the
            `regressors`, or "trend". For correlated effects list the names, and give the covariance
            of the level and the slopes as `random_mean`. The slopes have the mean zero.

    A unit root starts at zero, and cointegrated series in equilibrium.

    Returns shape (n,) for one series and (n, d) for several; `paths` adds a leading axis.

    >>> cj.simulate(cj.CARMA([0.5], [1.0]), 100, key=0, paths=3).shape
    (3, 100)
    """
    whole = whole_model(model, inputs, jitter, random_mean, random_slopes, group is not None)
    placing: Keywords = {"dt": dt, "t": t, "time_unit": time_unit, "window": window, "group": group}
    placing |= slope_keywords(random_slopes, regressors)
    noise: Keywords = {"yerr": yerr, "driver": driver, "outliers": outliers, "substeps": substeps}
    plan = experiment(whole, n, placing, inputs, noise)
    if paths is None:
        return draw(plan, as_key(key))
    require_room(plan.system, plan.rows, count := as_count(paths, "paths"))
    return draw_many(plan, on_accelerator(as_key(key)), count)
