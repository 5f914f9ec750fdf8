"""The other optima of a fit, as models."""

from typing import NamedTuple

import numpy as np

from carmajax.core.arrays import to_host
from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.base import Model
from carmajax.models.cadence import Rates, Units
from carmajax.models.host import autocovariances
from carmajax.models.roots import NARROW, quality

# Models whose autocorrelations differ by less than this at all lags are one process.
_ALIKE = 0.05


class Rival(NamedTuple):
    """Another optimum; see `Fit.rivals`."""

    model: Model
    loglik: float
    params: np.ndarray


def _signature(model: Model, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its covariances in units of each series' spread, and its narrow poles."""
    system = to_host(model._system()).damped(0.025 / lags[-1])
    poles = np.linalg.eigvals(system.dynamics).astype(complex)
    poles = poles if system.continuous else np.log(poles + 1e-300j)
    curves = autocovariances(system, lags)
    spreads = np.sqrt(abs(curves[0].diagonal()))
    narrow = poles[(poles.imag > 0) & (quality(poles) > NARROW)]
    return curves / np.outer(spreads, spreads), narrow[narrow.imag.argsort()]


def _alike(first: tuple, second: tuple, span: float) -> bool:
    if len(first[1]) != len(second[1]) or abs(first[0] - second[0]).max() > _ALIKE:
        return False
    widths = 1 / span - (first[1] + second[1]).real
    return bool(np.all(abs((first[1] - second[1]).imag) < widths))


def _minimum_phase(fitted: FittedModel, params: np.ndarray) -> np.ndarray:
    columns = fitted.data.values.shape[1]
    family = fitted.spec.template(columns)._coordinates(Rates(0.0, np.inf, np.inf))
    if family is None or not fitted.estimate.free[: family.size].all():
        return params
    step = np.asarray(np.ptp(fitted.data.times) / len(fitted.data.times))
    units = Units(step, np.zeros(columns), np.nanstd(fitted.data.values, axis=0))
    mirror = family.minimum_phase(params[: family.size], units, 1e-9)
    return params if mirror is None else np.concatenate([mirror, params[family.size :]])


def rivals_of(fitted: FittedModel) -> list[Rival]:
    """Best first, without those that are only another point of one flat ridge."""
    stored, model = fitted.estimate.details.get("rivals", ()), fitted.estimate.model
    if not len(stored):
        return []
    fitted.require_build("a rival")
    steps, rivals = np.diff(fitted.data.axis), []
    lags = np.append(0.0, np.geomspace(steps[steps > 0].min(), steps.sum() / 4, 200))
    lags = lags if fitted.system.continuous else lags.round()
    with np.errstate(all="ignore"):
        known = [_signature(model, lags)]
        for params in stored:
            try:
                params = _minimum_phase(fitted, params)
                other = model.with_params(params[: len(model.param_names)])
            except ValueError:  # on the edge of the valid models
                continue
            signature = _signature(other, lags)
            if fitted.spec.lags or not any(_alike(signature, x, steps.sum()) for x in known):
                known.append(signature)
                rivals.append(Rival(other._shown(), fitted.loglik_at(params), params))
    return sorted(rivals, key=lambda x: -x.loglik)
