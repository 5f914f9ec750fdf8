"""Exact diffuse initialisation (Koopman 1997).

The state's covariance is P + κ G Π G' as κ grows without bound. An entry that meets the second
term pins one of its directions: it takes the limit of the gain, and has no innovation. Neither G
nor Π depends on P or on the values, so they are followed apart from the filter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from carmajax.core.types import Array
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.likelihood.loops import scan_entries, scan_rows
from carmajax.linalg.small import matmul, matvec, outer

# A smaller share of a squared loading is rounding.
_ROUNDING = 1e-22
STEPWISE = ("transition", "loading", "restarts", "seen")  # all that `pinning` reads


class Pinning(NamedTuple):
    pinned: Bool[Array, "m e"]
    gains: Float[Array, "m e k"]
    volumes: Float[Array, "m e"]  # the coefficient of κ in a pinned entry's variance, or else one
    unknown: Bool[Array, "m k"]  # the states that are still diffuse after each step


def pinning(model: LinearGaussian, directions: Float[Array, "k f"]) -> Pinning:
    """Return the entries that pin the `directions` in which each restart is diffuse."""
    varying, constant = model.by_step(*STEPWISE)
    whole = jnp.eye(directions.shape[1])

    def step(state: tuple[Array, Array], row: dict[str, Array]) -> tuple[tuple, Pinning]:
        row = row | constant
        spread = jnp.where(row["restarts"], directions, matmul(row["transition"], state[0]))  # G
        unpinned = jnp.where(row["restarts"], whole, state[1])  # Π, a projection

        def pin(unpinned: Array, entry: tuple[Array, Array]) -> tuple[Array, tuple]:
            response = matvec(spread.T, entry[0])
            new = matvec(unpinned, response)
            size = jnp.sum(new**2)
            is_new = (size > _ROUNDING * jnp.sum(response**2)) & (jnp.trace(unpinned) > 0.5)
            pins = entry[1] & is_new
            volume = jnp.where(pins, size, 1.0)
            unpinned = unpinned - outer(new, new) * (pins / volume)
            return unpinned, (pins, matvec(spread, new) / volume, volume)

        unpinned, entries = scan_entries(pin, unpinned, (row["loading"], row["seen"]))
        left = jnp.sum(matmul(spread, unpinned) ** 2, axis=1)
        unknown = (left > _ROUNDING * jnp.sum(spread**2, axis=1)) & (jnp.trace(unpinned) > 0.5)
        return (spread, unpinned), Pinning._make((*entries, unknown))

    steps = scan_rows(step, (directions, whole), varying, model.length)[1]
    return steps._replace(pinned=steps.pinned & model.seen)
