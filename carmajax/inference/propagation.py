"""The error that estimated parameters give a prediction, by the delta method.

The derivatives are differences, so that they run on the prediction's own compiled program.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.inference.wald import standard_errors

# In standard errors. Central differences then keep about five digits.
_STEP = 0.01

MeanAt = Callable[[np.ndarray], Float[np.ndarray, "m d"]]


class EstimationError(NamedTuple):
    factor: Float[np.ndarray, "m d r"]  # the error is this times r standard normal variables
    unknown: list[str]  # the parameters that it leaves out, for they have no standard error

    @property
    def cov(self) -> Float[np.ndarray, "m d d"]:
        return self.factor @ self.factor.mT


def _slope(mean_at: MeanAt, centre: np.ndarray, params: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the change for each `step`; from one side alone where the other is no valid model."""
    changes = []
    for sign in (1, -1):
        with contextlib.suppress(ValueError):
            change = sign * (mean_at(params + sign * step) - centre)
            changes += [change] * bool(np.isfinite(change[np.isfinite(centre)]).all())
    return np.mean(changes, axis=0) if changes else np.full(centre.shape, np.nan)


def propagate(
    mean_at: MeanAt,
    params: Float[np.ndarray, " k"],
    cov: Float[np.ndarray, "k k"],
    names: Sequence[str],
) -> EstimationError:
    """Return the error of `mean_at(params)`, for estimates with this covariance."""
    centre, errors = mean_at(params), standard_errors(cov)
    known, slopes = np.zeros(len(params), dtype=bool), np.zeros((*centre.shape, len(params)))
    for j in np.flatnonzero(errors > 0):
        step = _STEP * errors[j] * (np.arange(len(params)) == j)
        slopes[..., j] = _slope(mean_at, centre, params, step) / _STEP
        known[j] = np.isfinite(slopes[..., j]).any()
    correlation = cov[np.ix_(known, known)] / np.outer(errors[known], errors[known])
    sizes, axes = np.linalg.eigh(correlation)
    unknown = [name for name, lost in zip(names, ~known & (errors != 0)) if lost]
    return EstimationError(slopes[..., known] @ (axes * np.sqrt(np.maximum(sizes, 0.0))), unknown)
