"""Proposals that do not depend on the state, from a kernel density of earlier draws.

Along a bent ridge successive draws of a gradient sampler stay alike. A Metropolis-Hastings leap
needs no gradient, and in few dimensions usually lands on an independent draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.types import Array, Scalar

LEAPS = 8
# Every fourth kernel is this many times as wide, for the tails.
_WIDTHS = (1.0, 1.0, 1.0, 3.0)


class Kernels(NamedTuple):
    centres: Float[Array, "c m"]  # in the units in which a narrow kernel is standard
    root: Float[Array, "m m"]
    inverse: Float[Array, "m m"]


def kernels_of(draws: Float[Array, "c m"]) -> Kernels:
    """With Scott's bandwidth. The centres are drawn in, so that the variance does not grow."""
    (count, size), mean = draws.shape, draws.mean(axis=0, keepdims=True)
    width = 0.9 * count ** (-1 / (size + 4))
    spread = (draws - mean).T @ (draws - mean) / count + 1e-6 * np.eye(size)
    root = width * jnp.linalg.cholesky(spread)
    inverse = jnp.linalg.inv(root)
    return Kernels((mean + (1 - width**2) ** 0.5 * (draws - mean)) @ inverse.T, root, inverse)


def leap(
    density: Callable[[Array], Scalar],
    kernels: Kernels,
    position: Float[Array, " m"],
    value: Scalar,
    key: PRNGKeyArray,
) -> Float[Array, " m"]:
    """The position after `LEAPS` tries, from one with this log density."""
    count, size = kernels.centres.shape
    widths, (first, second) = np.resize(_WIDTHS, count), jax.random.split(key)
    choices, chances = jax.random.uniform(first, (2, LEAPS))
    chosen, normals = (choices * count).astype(int), jax.random.normal(second, (LEAPS, size))
    tries = kernels.centres[chosen] + jnp.asarray(widths)[chosen, None] * normals
    tries = jnp.concatenate([(kernels.inverse @ position)[None], tries])
    squares = ((tries[:, None] - kernels.centres[None]) ** 2).sum(axis=-1)
    terms = -0.5 * squares / widths[None] ** 2 - size * np.log(widths)[None]
    positions = tries @ kernels.root.T
    values = jnp.append(value, jax.vmap(density)(positions[1:]))
    weights, at = values - jax.nn.logsumexp(terms, axis=1), jnp.asarray(0)
    for i in range(1, LEAPS + 1):
        at = jnp.where(jnp.log(chances[i - 1]) < weights[i] - weights[at], i, at)
    return positions[at]
