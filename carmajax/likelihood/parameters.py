"""A fit's vector of parameters as the filters take it."""

import numpy as np

from carmajax.core.types import Array
from carmajax.likelihood.series import Series
from carmajax.models.base import Model
from carmajax.models.system import System


def at_params(model: Model, series: Series, params: Array) -> tuple[System, Series, Array, Array]:
    """The system, the data that it is to explain, the slopes and the jitter."""
    size, columns = len(model.param_names), series.values.shape[1]
    last = size + (0 if series.regressors is None else columns * series.regressors.shape[1])
    slopes, jitter = params[size:last].reshape(-1, columns), params[last:]
    adjusted = series.adjusted(slopes, jitter if len(jitter) else None)
    system = model.with_params(params[:size])._system()
    return system, adjusted, slopes, jitter if len(jitter) else np.zeros(columns)
