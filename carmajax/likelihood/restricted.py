"""The likelihood with a mean and slopes integrated out (Patterson and Thompson 1971)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.likelihood.events.entries import needs_events
from carmajax.likelihood.gaussian import innovations, planned_loglik
from carmajax.likelihood.series import Series
from carmajax.models.system import System


class Flat(NamedTuple):
    """For residuals r of covariance K, and a design X with flat coefficients."""

    loglik: Float[Array, ""]  # the plain one
    root: Float[Array, "k k"]  # the Cholesky factor L of X' K^-1 X
    pull: Float[Array, " k"]  # L^-1 X' K^-1 r

    @property
    def log_volume(self) -> Float[Array, ""]:
        """-½ log det(X' K^-1 X / 2π)."""
        return 0.5 * len(self.pull) * np.log(2 * np.pi) - jnp.log(self.root.diagonal()).sum()

    @property
    def restricted(self) -> Float[Array, ""]:
        """It does not depend on the coefficients at which the residuals were taken."""
        return self.loglik + 0.5 * jnp.sum(self.pull**2) + self.log_volume


def design_columns(series: Series, flat: tuple[bool, ...]) -> Float[Array, "k n d"]:
    """Of the means and then the slopes, each for every series, of which those `flat` are kept."""
    rows, columns = series.values.shape
    known = jnp.zeros((rows, 0)) if series.regressors is None else series.regressors
    terms = jnp.concatenate([np.ones((1, rows)), known.T])
    every = terms[:, None, :, None] * np.eye(columns)[None, :, None, :]
    return every.reshape(-1, rows, columns)[np.array(flat)]


def flat_terms(system: System, series: Series, flat: tuple[bool, ...]) -> Flat:
    """The design's columns are filtered beside the data, with one recursion for the variances."""
    if not any(flat):
        return Flat(planned_loglik(system, series), jnp.zeros((0, 0)), jnp.zeros(0))
    centred = dataclasses.replace(system, mean=jnp.zeros_like(system.mean))
    # The steady filter's errors are exact only in their sum.
    series = series.planned(steady=False)
    values = jnp.concatenate(
        [(series.values - system.mean[None])[None], design_columns(series, flat)]
    )
    errors, variances, deviances = jax.vmap(
        lambda x: innovations(centred, series.replace(values=x))[:3], out_axes=(0, None, 0)
    )(values)
    white = (errors / jnp.sqrt(variances)[None]).reshape(len(values), -1)
    products = white @ white.T
    # A start that takes up some entries adds to the deviance. Otherwise its terms are at hand.
    own = (
        deviances[0] if needs_events(system, series) else jnp.log(variances).sum() + products[0, 0]
    )
    deviance = own + series.seen.sum() * np.log(2 * np.pi)
    if len(values) == 2:
        root = jnp.sqrt(products[1:, 1:])
        return Flat(-0.5 * deviance, root, products[1:, 0] / root[0])
    root = jnp.linalg.cholesky(products[1:, 1:])
    pull = jax.scipy.linalg.solve_triangular(root, products[1:, 0], lower=True)
    return Flat(-0.5 * deviance, root, pull)
