"""Predictions over the draws of a posterior."""

import dataclasses
from functools import partial

import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.inference.smoothing import smoothed
from carmajax.inference.wald import normal_quantile
from carmajax.likelihood.parameters import at_params
from carmajax.likelihood.series import Series
from carmajax.models.base import Model


@partial(compiled, static_argnums=4)
def moments(
    model: Model, series: Series, rows: Array, draws: Float[Array, "s k"], part: str | None
) -> tuple[Float[Array, "s m d"], Float[Array, "s m d d"], Float[Array, "s d"]]:
    """For each draw: the mean and covariance in these rows, and the jitter."""

    def one(params: Array) -> tuple[Array, Array, Array]:
        system, adjusted, slopes, jitter = at_params(model, series, params)
        mean, cov = smoothed(dataclasses.replace(system, closed_form=True), adjusted, part)
        if series.regressors is not None and part is None:
            mean += series.regressors @ slopes
        return mean[rows], cov[rows], jitter

    return lax.map(one, draws)


def mixture_interval(
    means: Float[np.ndarray, "s m d"], sds: Float[np.ndarray, "s m d"], level: float
) -> Float[np.ndarray, "m d 2"]:
    """Equal-tailed, for an even mixture of normal laws."""
    from scipy.special import ndtr

    ends = []
    for score in np.array([-1, 1]) * normal_quantile(level):
        own = means + score * sds
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(30):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                below = ndtr((middle[None] - means) / (sds + 1e-300)).mean(axis=0) < ndtr(score)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        ends.append((low + high) / 2)
    return np.stack(ends, axis=-1)
