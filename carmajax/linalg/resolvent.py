"""Solves with (s - D) for many complex s, without a library call for each.

Complex arrays are pairs (real, imaginary), with s along the last axis, which XLA turns into plain
vector loops. The solves are differentiated implicitly, so the elimination itself never is.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array

Pair = tuple[Array, Array]


def _inverse(matrix: Float[Array, "n n"], shifts: Pair) -> Pair:
    """(s - matrix)^-1 by Gauss-Jordan elimination in place, without pivoting."""
    size = len(matrix)

    def eliminate(pair: Pair, j: Array) -> tuple[Pair, None]:
        def pick(parts: Iterable[Array], axis: int) -> list[Array]:
            return [lax.dynamic_index_in_dim(x, j, axis, keepdims=False) for x in parts]

        row, (below, below_imag) = pick(pair, 0), pick(pair, 1)
        a, b = pick(row, 0)
        a, b = (a / (a * a + b * b))[None], (b / (a * a + b * b))[None]
        is_pivot = (jnp.arange(size) == j)[:, None]
        real, imag = jnp.where(is_pivot, 1.0, row[0]), jnp.where(is_pivot, 0.0, row[1])
        real, imag = (real * a + imag * b)[None], (imag * a - real * b)[None]
        kept = [jnp.where(is_pivot[None], 0.0, x) for x in pair]
        below, below_imag = below[:, None], below_imag[:, None]
        return (
            jnp.where(is_pivot[:, None], real, kept[0] - below * real + below_imag * imag),
            jnp.where(is_pivot[:, None], imag, kept[1] - below * imag - below_imag * real),
        ), None

    identity = np.eye(size)[:, :, None]
    real, imag = (part[None, None] * identity for part in shifts)
    return lax.scan(eliminate, (real - matrix[:, :, None], imag), jnp.arange(size))[0]


def times(matrix: Float[Array, "n n *m"], right: Float[Array, "n d m"]) -> Float[Array, "n d m"]:
    """The product at each s, for a matrix that may depend on s."""
    if matrix.ndim == 2:
        return (matrix @ right.reshape(len(right), -1)).reshape(right.shape)
    return (matrix[:, :, None] * right[None]).sum(axis=1)


def shifted_solve(matrix: Float[Array, "n n"], shifts: Pair, right: Float[Array, "n d"]) -> Pair:
    """(s - matrix)^-1 right, of shape (n, d, m).

    There is no pivoting, so some rotation of s - matrix must have a positive Hermitian part.
    """
    inverse = _inverse(*lax.stop_gradient((matrix, shifts)))
    real, imag = (part[None, None] for part in shifts)

    def forward(x: Pair) -> Pair:
        return (
            real * x[0] - imag * x[1] - times(matrix, x[0]),
            real * x[1] + imag * x[0] - times(matrix, x[1]),
        )

    def apply(a: Array, b: Array, x: Pair) -> Pair:
        return times(a, x[0]) - times(b, x[1]), times(a, x[1]) + times(b, x[0])

    spread = jnp.broadcast_to(right[:, :, None], (*right.shape, len(shifts[0])))
    return lax.custom_linear_solve(
        forward,
        (spread, jnp.zeros_like(spread)),
        lambda _, x: apply(*inverse, x),
        lambda _, x: apply(inverse[0].swapaxes(0, 1), -inverse[1].swapaxes(0, 1), x),
    )
