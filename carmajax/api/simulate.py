"""The public simulator."""

import dataclasses
from collections.abc import Sized

import numpy as np
from jaxtyping import Float

from carmajax.api.arguments import structural
from carmajax.core.devices import on_accelerator
from carmajax.core.types import Array, ArrayLike, Key, Keywords, Labels, Times, Window
from carmajax.core.validation import as_count, as_key
from carmajax.data.clock import announce_guess, read_clock
from carmajax.data.inputs import plain
from carmajax.data.traced import blank_design
from carmajax.likelihood.series import require_suited
from carmajax.models.base import Model, system_of
from carmajax.models.panel.model import with_levels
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


def experiment(
    model: Model,
    n: int | None = None,
    *,
    dt: ArrayLike = 1.0,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    driver: Driver | None = None,
    outliers: Outliers | None = None,
    substeps: int | None = None,
    time_unit: str | None = None,
    window: Window | None = None,
    group: Labels | None = None,
) -> Experiment:
    """Validate the arguments of `simulate`."""
    system = system_of(model)
    if window is not None or group is not None:
        require_suited(system, True, group is not None, "stationary")
        count = None if n is None else as_count(n, "n")
        placing: Keywords = {"dt": dt, "t": t, "window": window, "group": group}
        design = blank_design(len(system.mean), count, time_unit=time_unit, **placing)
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
    if (own := structural(model)) is not None and driver is not None:
        raise ValueError("an SVARMA model takes no driver; its shocks have their own densities")
    plan = plan_experiment(
        model, rows, step, times, plain(yerr, "yerr"), driver, outliers, substeps
    )
    return plan if own is None else with_own_shocks(plan, own)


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

    A unit root starts at zero. Windows, panels, lags and unit roots take no `driver`.

    Returns shape (n,) for one series and (n, d) for several; `paths` adds a leading axis.

    >>> cj.simulate(cj.CARMA([0.5], [1.0]), 100, key=0, paths=3).shape
    (3, 100)
    """
    system_of(model)
    plan = experiment(
        with_levels(model, random_mean, group is not None),
        n,
        dt=dt,
        t=t,
        yerr=yerr,
        driver=driver,
        outliers=outliers,
        substeps=substeps,
        time_unit=time_unit,
        window=window,
        group=group,
    )
    if paths is None:
        return draw(plan, as_key(key))
    require_room(plan.system, plan.rows, count := as_count(paths, "paths"))
    return draw_many(plan, on_accelerator(as_key(key)), count)
