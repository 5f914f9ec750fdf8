"""What is read from the fit of a panel, or of several series."""

import jax.numpy as jnp
import numpy as np

from carmajax.core.types import Array, ArrayLike, Frame
from carmajax.core.validation import as_finite
from carmajax.data.beyond.queries import Query
from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.base import Model
from carmajax.models.system import LEVEL
from carmajax.results.predictions.prediction import Prediction
from carmajax.results.wald import Derived, derive


def levels_of(fitted: FittedModel, level: float) -> Frame:
    """See `Fit.levels`."""
    data = fitted.data
    if data.members is None or not fitted.spec.random_mean:
        raise ValueError("levels is for a fit with group= and random_mean=True")
    first = data.members.first
    query = Query(data.members.labels, data.times[first], members=data.members.codes[first])
    return Prediction(fitted.without_driver(), query, None, False, part=LEVEL).to_frame(level)


def as_gaps(lags: ArrayLike) -> np.ndarray:
    gaps = np.asarray(as_finite(lags, "h"))
    if gaps.ndim > 1 or not gaps.size or gaps.min() < 0:
        raise ValueError("h must be one time or a list of them, and cannot be negative")
    return gaps


def effects_of(fitted: FittedModel, lags: ArrayLike) -> Derived:
    """See `Fit.lagged_effects`."""
    fitted.require_build("a lagged effect")
    gaps, columns = as_gaps(lags), fitted.data.values.shape[1]

    def effects(model: Model) -> Array:
        curves = model.autocovariance(np.append(0.0, gaps)).reshape(-1, columns, columns)
        return (curves[1:] @ jnp.linalg.inv(curves[:1])).reshape(*gaps.shape, columns, columns)

    return derive(fitted.estimate, effects)
