"""The public log-likelihood."""

import numpy as np
from jaxtyping import Float

from carmajax.api.arguments import structural
from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Times
from carmajax.data import inputs, observations
from carmajax.data.clock import announce_guess, read_clock
from carmajax.data.traced import traced_series
from carmajax.likelihood.exact import series_loglik
from carmajax.models.base import Model, system_of
from carmajax.svarma.likelihood import require_consecutive, structural_loglik


def loglik(
    model: Model,
    y: ArrayLike,
    *,
    dt: ArrayLike = inputs.UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    band: ArrayLike | None = None,
    steady_state: bool = False,
    time_unit: str | None = None,
) -> Float[Array, ""]:
    """The exact Gaussian log-likelihood from a stationary start, by a Kalman filter.

    It is -½ Σ (log det 2πV_k + e_k' V_k^-1 e_k), over the innovations e_k with covariances V_k.
    It works under `jit`, `vmap`, `grad` and `hessian`; a traced model that is not valid gives -inf.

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

    >>> model = cj.CARMA(ar=[0.5], ma=[1.0])
    >>> round(float(cj.loglik(model, [0.3, -0.1, 0.4], t=[0.0, 0.7, 2.0])), 4)
    -2.5364
    """
    system = system_of(model)
    if (own := structural(model)) is not None:
        stepped = dt is not None and (is_traced(dt) or not np.array_equal(dt, 1))
        if stepped or yerr is not None or band is not None or steady_state or time_unit:
            raise ValueError(
                "the conditional likelihood of an SVARMA takes no dt, yerr, band or steady_state, "
                "nor time_unit; model.state_space() has a Gaussian likelihood that does"
            )
        if is_traced(y) and t is None:
            return structural_loglik(own, inputs.as_values(y)[0])
        require_consecutive(data := observations.observe(y, t=t))
        return structural_loglik(own, data.values)
    if band is None and is_traced(y, dt, t, yerr):
        clock = read_clock(y, len(inputs.as_values(y)[0]), dt, t, time_unit)
        series = traced_series(y, clock, yerr)
    else:
        data = observations.observe(y, dt, t, yerr, band=band, time_unit=time_unit)
        observations.require_distinct_times(data)
        clock, series = data.clock, data.series()
    announce_guess(clock.guess, dt, time_unit)
    return series_loglik(system, series, steady_state)
