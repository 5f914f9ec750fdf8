"""The public log-likelihood, and the filter behind it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.api.arguments import (
    RandomSlopes,
    second_order_system,
    slope_keywords,
    structural,
    whole_model,
)
from carmajax.core.arrays import is_traced
from carmajax.core.compiled import compiled
from carmajax.core.types import Array, ArrayLike, Keywords, Labels, Times, Window
from carmajax.core.validation import as_choice
from carmajax.data import observations
from carmajax.data.beyond.inputs import with_inputs
from carmajax.data.clock import announce_guess, read_clock
from carmajax.data.exogenous.given import Inputs
from carmajax.data.inputs import UNIT_STEP, as_values
from carmajax.data.slopes import with_slopes
from carmajax.data.traced import blank_design, exposed_rows, traced_series
from carmajax.likelihood.exact import series_loglik
from carmajax.likelihood.general.builder import less_known
from carmajax.likelihood.general.likelihood import innovations
from carmajax.likelihood.general.smoother import filtered_states
from carmajax.likelihood.series import INITIAL, Series, require_points, require_suited
from carmajax.models.base import Model, system_of
from carmajax.models.system import System, require_columns, require_whole_steps
from carmajax.svarma.likelihood import require_consecutive, structural_loglik


def _prepared(
    whole: Callable[[bool], Model],
    y: ArrayLike,
    yerr: ArrayLike | None,
    band: ArrayLike | None,
    initial: str,
    inputs: Inputs | None,
    placing: Keywords,
) -> tuple[System, Series, Callable[[], Array | None]]:
    """Return the system, the rows in time order, and a function for the caller's row of each.

    `whole` gives the model for data that are a panel, or are not.
    """
    dt, t, time_unit = (placing[name] for name in ("dt", "t", "time_unit"))
    traced, guess = band is None and is_traced(y, dt, t, yerr), None
    shape = as_values(y)[0].shape if traced else ()
    is_placed = any(x is not None for x in (placing["window"], placing["group"], inputs))
    if traced and is_placed:
        design = with_inputs(blank_design(shape[1], shape[0], **placing), inputs)
        series = exposed_rows(y, yerr, **placing).series().fed(design.feed)
    elif traced:
        clock = read_clock(y, shape[0], dt, t, time_unit)
        guess, series = clock.guess, traced_series(y, clock, yerr)
    else:
        described = {name: x for name, x in placing.items() if name != "slopes"}
        data = observations.observe(y, yerr=yerr, band=band, pooled=True, **described)
        data = with_slopes(data, placing.get("slopes", ()))
        guess, series = data.clock.guess, with_inputs(data, inputs, y).series()

    def order() -> Array | None:
        if not traced:
            return data.order
        if is_placed:
            return design.order
        return None if clock.times is None else clock.times.argsort(stable=True)

    announce_guess(guess, dt, time_unit)
    system = system_of(whole(series.members is not None))
    if not traced and system.noise is None:
        observations.require_distinct_times(data)
    require_points(system, series.schedule)
    require_suited(system, series.schedule is not None, series.members is not None, initial)
    return system, series.planned(initial=as_choice(initial, "initial", INITIAL)), order


def loglik(
    model: Model,
    y: ArrayLike,
    *,
    dt: ArrayLike = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    band: ArrayLike | None = None,
    steady_state: bool = False,
    time_unit: str | None = None,
    window: Window | None = None,
    initial: str = "stationary",
    group: Labels | None = None,
    random_mean: ArrayLike | None = None,
    inputs: Inputs | None = None,
    jitter: ArrayLike | None = None,
    random_slopes: RandomSlopes | None = None,
    regressors: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The exact Gaussian log-likelihood from a stationary start, by a Kalman filter.

    It is -½ Σ (log det 2πV_k + e_k' V_k^-1 e_k), over the innovations e_k with covariances V_k.
    It works under `jit`, `vmap`, `grad` and `hessian`; a traced model that is not valid gives -inf.

    With k diffuse states of design X, as a unit root or a free start has, it is
    -½ [(n - k) log 2π + log det K + log det(X' K⁻¹ X) + r' K⁻¹ r]. For a free start X is taken to
    be the identity on the first k values, which gives the likelihood of the others given them.

    For an `SVARMA` it is instead the likelihood under the shocks' own densities, given the first p
    rows and with earlier shocks zero, of complete and consecutive rows. The exact Gaussian one is
    `loglik(model.state_space(), y)`.

    Args:
        model: any model.
        y: (n,) or (n, d). NaN marks a missing entry.
        dt: the regular time step.
        t: (n,), the times, in any order, in place of `dt`.
        yerr: standard deviations of independent measurement errors: one number, (n,), (d,) or
            (n, d).
        band: (n,), the labels of long-format data, as in `fit`. The data must then be concrete.
        steady_state: use the limiting gain from a zero state throughout, as Schlemm and Stelzer
            (2012) do. It needs complete, regular data and constant errors.
        time_unit: the model's unit of time, for dates and durations; see `fit`. If it is left out
            and the dates suggest another than the day, a `UserWarning` names that guess.
        window, initial, group: as in `fit`. With `window` or `group` the times must be concrete.
            A free start is diffuse here for each member, too.
        random_mean: the variance between the levels of a panel's members: a number, or (d, d).
        inputs, jitter, random_slopes, regressors: as in `simulate`. With `inputs` the times must be
            concrete.

    >>> model = cj.CARMA(ar=[0.5], ma=[1.0])
    >>> round(float(cj.loglik(model, [0.3, -0.1, 0.4], t=[0.0, 0.7, 2.0])), 4)
    -2.5364
    """
    system_of(model)
    placing: Keywords = {"dt": dt, "t": t, "time_unit": time_unit, "window": window, "group": group}
    placed = window is not None or group is not None
    if (svarma := structural(model)) is not None:
        stepped = dt is not None and (is_traced(dt) or not np.array_equal(dt, 1))
        if stepped or yerr is not None or band is not None or steady_state or time_unit:
            raise ValueError(
                "the conditional likelihood of an SVARMA takes no dt, yerr, band or steady_state, "
                "nor time_unit; model.state_space() has a Gaussian likelihood that does"
            )
        if (
            placed
            or initial != "stationary"
            or any(x is not None for x in (random_mean, inputs, jitter, random_slopes, regressors))
        ):
            raise ValueError(
                "an SVARMA takes no window, initial, group or random_mean, nor inputs or jitter"
            )
        if is_traced(y) and t is None:
            return structural_loglik(svarma, as_values(y)[0])
        require_consecutive(data := observations.observe(y, t=t))
        return structural_loglik(svarma, data.values)
    whole = partial(whole_model, model, inputs, jitter, random_mean, random_slopes)
    placing |= slope_keywords(random_slopes, regressors)
    system, series, _ = _prepared(whole, y, yerr, band, initial, inputs, placing)
    return series_loglik(system, series, steady_state)


class Filtered(NamedTuple):
    """The result of `kalman_filter`, with rows in the order of `y`.

    Attributes:
        innovations, variances: in the shape of `y`. Each entry is predicted from earlier rows and
            the entries before it in its row. They are NaN for a missing entry, and for one that a
            diffuse or conditional start takes up.
        mean, cov: (n, k) and (n, k, k), of the state at each row given the rows up to it. With
            `window` or `group` they are NaN in a row without a value.
    """

    innovations: Float[Array, "n *d"]
    variances: Float[Array, "n *d"]
    mean: Float[Array, "n k"]
    cov: Float[Array, "n k k"]


@compiled
def _filtered(system: System, series: Series) -> tuple[Array, ...]:
    filtered = innovations(system, series)
    counted = series.seen if filtered.counted is None else filtered.counted
    entries = (jnp.where(counted, x, jnp.nan) for x in filtered[:2])
    return *entries, *filtered_states(system, less_known(system, series))


def kalman_filter(
    model: Model,
    y: ArrayLike,
    *,
    dt: ArrayLike = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    time_unit: str | None = None,
    window: Window | None = None,
    initial: str = "stationary",
    group: Labels | None = None,
    random_mean: ArrayLike | None = None,
    inputs: Inputs | None = None,
    jitter: ArrayLike | None = None,
    random_slopes: RandomSlopes | None = None,
    regressors: ArrayLike | None = None,
) -> Filtered:
    """The Kalman filter's innovations e with their variances v, and its states.

    It works under `jit`, `vmap` and `grad`, so any function of its results can be a loss. For a
    stationary model `loglik` is -½ Σ (log 2πv + e² / v). The arguments are those of `loglik`.

    >>> def loss(params):
    ...     model = cj.CARMA(params[:1], params[1:])
    ...     found = cj.kalman_filter(model, [0.3, -0.1, np.nan, 0.4], t=[0.0, 0.7, 1.1, 2.0])
    ...     return jax.numpy.nansum(abs(found.innovations))
    >>> jax.grad(loss)(np.array([0.5, 1.0]))[0].round(4).item()
    -0.2159
    """
    if second_order_system(model).delays is not None:
        raise ValueError(
            "kalman_filter takes no model with lags, where a later row shows an earlier state"
        )
    placing: Keywords = {"dt": dt, "t": t, "time_unit": time_unit, "window": window, "group": group}
    whole = partial(whole_model, model, inputs, jitter, random_mean, random_slopes)
    placing |= slope_keywords(random_slopes, regressors)
    system, series, order = _prepared(whole, y, yerr, None, initial, inputs, placing)
    require_columns(system, series.values.shape[1])
    require_whole_steps(system, series.steps, "dt or t")
    rows = np.arange(int(series.rows)) if (sorting := order()) is None else sorting.argsort()
    errors, variances, *states = (jnp.asarray(x)[rows] for x in _filtered(system, series))
    column = 0 if as_values(y)[1] else slice(None)
    return Filtered(errors[:, column], variances[:, column], *states)
