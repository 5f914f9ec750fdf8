"""From data to the Lévy process that drives them."""

from collections.abc import Callable

import numpy as np

from carmajax.core.types import ArrayLike, Times
from carmajax.core.validation import as_finite, as_step
from carmajax.data.inputs import UNIT_STEP, plain
from carmajax.data.observations import observe, require_distinct_times
from carmajax.estimators.drivers.cumulants import match_cumulants
from carmajax.estimators.drivers.increments import recover_increments
from carmajax.models.base import Model
from carmajax.results.drivers import DriverFit, Increments
from carmajax.results.fit import Fit
from carmajax.simulation.driver import Driver


def recover(
    model: Model | Fit,
    y: ArrayLike | None = None,
    *,
    dt: float = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    every: int = 1,
) -> Increments:
    """Recover the increments of the Lévy process that drives a finely sampled series.

    The estimate is the linear projection of each increment on all the data. As in Brockwell and
    Schlemm (2013), its error over a fixed interval vanishes with the sampling step, for CARMA and
    MCARMA models. Where p - q > 1, the interval must hold several steps: use `every`.

    Args:
        model: a continuous-time model, or a fit, which brings its own data.
        y, dt, t, yerr: the data, as in `fit`.
        every: the number of sampling steps in each increment. Rows left over are not used.

    >>> model = cj.CARMA([0.6, 2.0], [1.0, 0.5])
    >>> y = cj.simulate(model, 500, dt=0.05, key=0)
    >>> cj.levy.recover(model, y, dt=0.05).values.shape
    (499,)
    """
    if isinstance(model, Fit):
        if y is not None:
            raise ValueError("a fit brings its own data; for other data, give fit.model")
        if t is not None or yerr is not None or dt != 1:
            raise ValueError("dt, t and yerr describe y; leave them out to use the fit's own data")
        fitted = model._fitted
        if not fitted.data.has_points or fitted.spec.initial != "stationary":
            raise ValueError("recover takes no fit with window, group or initial")
        return Increments(*recover_increments(model.model, fitted.data, fitted.series(), every))
    if y is None:
        raise ValueError("give the data y with a model, or give a fit")
    data = observe(y, dt, t, yerr)
    require_distinct_times(data)
    return Increments(*recover_increments(model, data, data.series(), every))


def _data(
    increments: Increments | ArrayLike, dt: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    if isinstance(increments, Increments):
        if dt is not None:
            raise ValueError("recovered increments bring their own times; leave out dt")
        values, steps, warnings = increments.values, np.diff(increments.t), increments.warnings
    else:
        values, warnings = np.asarray(as_finite(plain(increments, "increments"), "increments")), []
        if values.ndim not in (1, 2):
            raise ValueError(f"increments must have shape (n,) or (n, m), got {values.shape}")
        steps = np.full(len(values), as_step(1.0 if dt is None else dt))
    return np.column_stack([values]), steps, list(warnings)


def fit_driver(
    increments: Increments | ArrayLike,
    family: str | Callable[[np.ndarray], Driver] = "nig",
    *,
    start: ArrayLike | None = None,
    dt: float | None = None,
) -> DriverFit:
    """Fit a driver's law by the generalised method of moments.

    The third and fourth cumulants of the whitened increments are matched, each weighted by the
    inverse of its variance. A fitted NIG or variance gamma law has the increments' covariance too.
    The errors come from samples of the fitted law, or from a jackknife over 50 blocks if that is
    greater. They take the model as known.

    Args:
        increments: the result of `recover`, or an array (n,) or (n, m).
        family: "nig", "variance_gamma", "gamma", "compound_poisson" (with normal jumps), or a
            function from a vector of parameters to any driver.
        start: for such a function, the vector to start from.
        dt: for an array, the time that each increment spans; by default 1.

    >>> increments = np.random.default_rng(0).gamma(2.0, size=100_000)
    >>> cj.levy.fit_driver(increments, "gamma").params.round(1).tolist()
    [2.0]
    """
    values, steps, inherited = _data(increments, dt)
    driver, names, params, stderr, warnings = match_cumulants(values, steps, family, start)
    return DriverFit(driver, names, params, stderr, inherited + warnings)
