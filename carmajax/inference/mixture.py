"""Predictions over the draws of a posterior."""

import dataclasses
from functools import partial

from jax import lax
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.inference.smoothing import Parts, smoothed
from carmajax.likelihood.parameters import at_params
from carmajax.likelihood.series import Series
from carmajax.models.base import Model


@partial(compiled, static_argnums=4)
def moments(
    model: Model, series: Series, rows: Array, draws: Float[Array, "s k"], part: Parts
) -> tuple[Float[Array, "s m d"], Float[Array, "s m d d"], Float[Array, "s d"]]:
    """For each draw: these rows' mean, without any regression, their covariance, and the jitter."""

    def one(params: Array) -> tuple[Array, Array, Array]:
        system, adjusted, _, jitter = at_params(model, series, params)
        mean, cov = smoothed(dataclasses.replace(system, closed_form=True), adjusted, part)
        return mean[rows], cov[rows], jitter

    return lax.map(one, draws)
