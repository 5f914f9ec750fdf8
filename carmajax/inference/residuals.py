"""Standardised innovations with their derivatives, from which scores and tests are built."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from carmajax.likelihood.series import Innovations

# Beyond this many rows, derivatives are taken one direction at a time, to save memory.
_LONG = 2**17


class Residuals(NamedTuple):
    """Errors e of variance v, and their changes along f directions. All are zero where not seen."""

    white: Float[Any, "n d"]  # e / √v
    error: Float[Any, "f n d"]  # de / √v
    spread: Float[Any, "f n d"]  # dv / v

    def rows(self, rows: Any) -> "Residuals":
        return Residuals(self.white[rows], self.error[:, rows], self.spread[:, rows])

    def scores(self) -> Float[Any, "n f"]:
        """Each row's share of the gradient of minus the log-likelihood."""
        white = self.white[None]
        return (white * self.error + 0.5 * (1 - white**2) * self.spread).sum(axis=2).T

    def information(self) -> Float[Any, "f f"]:
        """Σ (de de' / v + dv dv' / 2v²), whose expectation is Fisher's information."""
        error, spread = (x.reshape(len(x), -1) for x in (self.error, self.spread))
        return error @ error.T + 0.5 * spread @ spread.T


def linearise(
    innovations: Callable[[Array], Innovations],
    point: Float[Array, " k"],
    directions: Float[Array, "k f"],
    rows: int,
) -> Residuals:
    """Differentiate the innovations of a series with this many rows."""

    def along(direction: Array) -> Residuals:
        found, change = jax.jvp(innovations, (point,), (direction,))
        root = jnp.sqrt(found.variances)
        return Residuals(found.errors / root, change.errors / root, change.variances / root**2)

    each = lax.map(along, directions.T) if rows > _LONG else jax.vmap(along)(directions.T)
    return each._replace(white=each.white[0])
