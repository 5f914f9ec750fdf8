"""From data to the Lévy process that drives them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from carmajax.core.types import ArrayLike, Times
from carmajax.core.validation import as_choice, as_finite, as_step
from carmajax.data.inputs import UNIT_STEP, plain
from carmajax.data.observations import observe, require_distinct_times
from carmajax.estimators.compatibility import require_all_values
from carmajax.estimators.drivers.cumulants import match_cumulants, whitened
from carmajax.estimators.drivers.densities import Ranks
from carmajax.estimators.drivers.families import as_family
from carmajax.estimators.drivers.increments import recover_increments
from carmajax.estimators.drivers.innovations import Innovations
from carmajax.estimators.drivers.law import (
    increment_values,
    increments_law,
    innovations_law,
    require_enough,
)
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


def _increment_ranks(driver: Driver, white: np.ndarray, steps: np.ndarray) -> Ranks:
    return increment_values(white, steps).ranks(driver)


def fit_driver(
    increments: Increments | Fit | ArrayLike,
    family: str | Callable[[np.ndarray], Driver] = "nig",
    *,
    start: ArrayLike | None = None,
    dt: float | None = None,
    method: str = "cumulants",
) -> DriverFit:
    """Fit a driver's law, by its cumulants or by maximum likelihood.

    "cumulants" matches the third and fourth cumulants of the whitened increments, each weighted by
    the inverse of its variance. A fitted NIG or variance gamma law has the increments' covariance
    too. The errors come from samples of the fitted law, or from a jackknife over 50 blocks if that
    is greater. They take the model as known.

    "likelihood" maximises the sum of the log-densities, with a free mean and scale, and has
    sandwich errors. It is several times as precise if the family is right, but it fits the body of
    the law before its far tails. Of a fit it takes the innovations, each with its own density, and
    so needs no fine sampling. All the model's inputs then have one law, of unit variance.

    Args:
        increments: the result of `recover`, an array (n,) or (n, m), or a fit.
        family: "nig", "variance_gamma", "gamma", "compound_poisson" (with normal jumps),
            "jump_diffusion" (those and a Brownian motion), or a function from a vector of
            parameters to any driver.
        start: for such a function, the vector to start from.
        dt: for an array, the time that each increment spans; by default 1.
        method: "cumulants" or "likelihood".

    >>> increments = np.random.default_rng(0).gamma(2.0, size=100_000)
    >>> cj.levy.fit_driver(increments, "gamma").params.round(1).tolist()
    [2.0]
    """
    by_likelihood = as_choice(method, "method", ("cumulants", "likelihood")) == "likelihood"
    chosen = as_family(family, start)
    if isinstance(increments, Fit):
        if dt is not None:
            raise ValueError("a fit brings its own times; leave out dt")
        fitted = increments._fitted
        require_all_values(fitted.spec, "fit_driver")
        if by_likelihood:
            spent = int(fitted.estimate.free.sum())
            return DriverFit._of(innovations_law(chosen, Innovations(fitted).values(), spent), None)
        increments = recover(increments)
    values, steps, inherited = _data(increments, dt)
    if by_likelihood:
        values, steps = values[steps > 0], steps[steps > 0]
        require_enough(len(values), "increments")
        white, root = whitened(values, steps)
        law = increments_law(chosen, white.T, root, steps)
    else:
        law, (white, _) = match_cumulants(values, steps, chosen), whitened(values, steps)
    level = values.sum(axis=0) / steps.sum() + (0.0 if law.level is None else law.level)
    ranks = partial(_increment_ranks, law.driver, white[0, steps > 0], steps[steps > 0])
    law = law._replace(level=level, warnings=inherited + law.warnings)
    return DriverFit._of(law, ranks if len(white) == 1 else None)
