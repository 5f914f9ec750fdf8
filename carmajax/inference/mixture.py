"""Predictions over the draws of a posterior."""

import dataclasses
from functools import partial

from jax import lax
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.inference.smoothing import smoothed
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
