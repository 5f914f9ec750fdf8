"""Scores and information from standardised innovations, for every estimator and test."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.lanes.target import target
from carmajax.core.sizes import LONG
from carmajax.core.types import Array
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.small import inner


class Residuals(NamedTuple):
    """Errors e of variance v, and their changes along f directions. All are zero where not seen."""

    white: Float[Array, "n d"]  # e / √v
    error: Float[Array, "f n d"]  # de / √v
    spread: Float[Array, "f n d"]  # dv / v

    def rows(self, rows: np.ndarray | slice) -> "Residuals":
        return Residuals(self.white[rows], self.error[:, rows], self.spread[:, rows])

    def weighted(self, weights: Float[Array, "n #d"]) -> "Residuals":
        """Return those whose scores are multiplied by these weights."""
        return Residuals(self.white, self.error * weights[None], self.spread * weights[None])

    def scores(self, columns: int | None = None) -> Float[Array, "..."]:
        """Each row's share of the gradient of minus the log-likelihood, (n, f) or without f (n,).

        Given `columns`, the last axis holds a block of rows of that many entries.
        """
        columns = columns or self.white.shape[-1]
        white = self.white.reshape((1,) * (self.error.ndim - 2) + self.white.shape)
        terms = white * self.error + 0.5 * (1 - white**2) * self.spread
        total = sum((terms[..., j::columns] for j in range(1, columns)), terms[..., ::columns])
        return total.reshape(*terms.shape[:-2], -1).T

    def information(self) -> Float[Array, "f f"]:
        """Σ (de de' / v + dv dv' / 2v²), whose expectation is Fisher's information."""
        error, spread = (x.reshape(len(x), -1) for x in (self.error, self.spread))
        return inner(error, error) + 0.5 * inner(spread, spread)


def standardised(innovations: tuple[Array, ...], change: tuple[Array, ...]) -> Residuals:
    """From errors and variances, and their changes along one direction, for which f is absent."""
    scale = lax.rsqrt(innovations[1])
    return Residuals(innovations[0] * scale, change[0] * scale, change[1] * scale**2)


def along_each(
    function: Callable[[Array], tuple[PyTree, PyTree]],
    directions: Float[Array, "k f"],
    blank: PyTree,
    rows: int,
) -> tuple[PyTree, PyTree]:
    """`function(direction)` gives what all directions share, shaped like `blank`, and the rest."""
    if rows <= LONG and not target().abreast:
        return jax.vmap(function, in_axes=1, out_axes=(None, 0))(directions)
    # One direction at a time saves memory, and leaves the last axis to a batch's members. What is
    # shared is carried, and so stored only once.
    zeros = jax.tree.map(jnp.zeros_like, blank)
    return lax.scan(lambda _, direction: function(direction), zeros, directions.T)


def linearise(
    innovations: Callable[[Array], Innovations],
    point: Float[Array, " k"],
    directions: Float[Array, "k f"],
    series: Series,
) -> tuple[Innovations, Residuals]:
    """Return the innovations of a series at a point, and their derivatives there."""
    innovations = jax.jit(innovations)  # traced once, though its shapes are needed first

    def along(direction: Array) -> tuple[tuple, tuple[Array, ...]]:
        primal, change = jax.jvp(innovations, (point,), (direction,))
        residuals = standardised(primal, change)
        return (primal, residuals.white), residuals[1:]

    blank = (jax.eval_shape(innovations, point), series.values)
    (at_point, white), changes = along_each(along, directions, blank, len(series.values))
    return at_point, Residuals(white, *changes)


class Derivatives(NamedTuple):
    """An objective on the scale of minus a log-likelihood, differentiated along f directions."""

    loglik: Float[Array, ""]  # the exact Gaussian one, in standard units, whatever the objective
    params: Float[Array, " m"]
    jacobian: Float[Array, "m f"]  # of `params`
    gradient: Float[Array, " f"]
    hessian: Float[Array, "f f"]
    information: Float[Array, "f f"]
    scores: Float[Array, "n f"]  # each row's share of the gradient; rows not seen are dropped later
    white: Float[Array, "n d"] | None = None  # the standardised innovations, where they are at hand
    variances: Float[Array, "n d"] | None = None  # of the innovations, unless all rows are alike
    terms: Residuals | None = None  # what `scores` is made of, unless all rows are alike
