"""What is read from the fit of a panel, or of several series."""

import jax.numpy as jnp
import numpy as np

from carmajax.core.types import Array, ArrayLike, Frame
from carmajax.core.validation import as_finite
from carmajax.data.beyond.queries import Query
from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.base import Model
from carmajax.models.system import LEVEL
from carmajax.results.predictions.components import Chosen
from carmajax.results.predictions.prediction import Prediction, Request
from carmajax.results.wald import Derived, derive


def levels_of(fitted: FittedModel, level: float) -> Frame:
    """See `Fit.levels`."""
    data = fitted.data
    if data.members is None or not fitted.spec.random_mean:
        raise ValueError("levels is for a fit with group= and random_mean=True")
    first = data.members.first
    query = Query(data.members.labels, data.times[first], members=data.members.codes[first])
    request = Request(query, None, False, Chosen((LEVEL,)))
    return Prediction(fitted.without_driver(), request).to_frame(level)


def random_effects(fitted: FittedModel, level: float) -> Frame:
    """See `Fit.random_effects`."""
    import pandas as pd

    data, effects = fitted.data, {}
    if data.members is None or not (fitted.spec.random_mean or data.varying):
        raise ValueError(
            "random_effects is for a fit with group=, and random_mean or random_slopes"
        )
    first, labels = data.members.first, data.members.labels
    if fitted.spec.random_mean:
        effects["mean"] = levels_of(fitted, level)
        # Each series has the columns mean, std, lower and upper.
        effects["mean"] -= np.outer(fitted.system.mean, [1.0, 0.0, 1.0, 1.0]).ravel()
    for label, unit in zip(data.varying, np.eye(len(data.varying))):
        design = np.tile(unit, (len(labels), 1))
        query = Query(labels, data.times[first], members=data.members.codes[first], design=design)
        request = Request(query, None, False, Chosen(()))
        effects[label] = Prediction(fitted.without_driver(), request).to_frame(level)
    table = pd.concat(effects, names=["effect", labels.name or "member"]).swaplevel()
    return table.iloc[np.arange(len(table)).reshape(len(effects), -1).T.ravel()]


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
