"""Products and factors of small matrices, written so that XLA fuses them inside a loop.

`@` and LAPACK become library calls, which cost more than the arithmetic at these sizes and stop
XLA from compiling the enclosing loop into one kernel.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from carmajax.core.arrays import backend
from carmajax.core.lanes.target import target
from carmajax.core.sizes import SHORT
from carmajax.core.types import Array, Scalar

_LARGEST_FUSED = 12


def matmul(a: Float[Array, "*#b i k"], b: Float[Array, "*#b k j"]) -> Float[Array, "*b i j"]:
    if a.shape[-1] > _LARGEST_FUSED:
        return a @ b
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def matvec(a: Float[Array, "i k"], x: Float[Array, " k"]) -> Float[Array, " i"]:
    return (a * x[None, :]).sum(-1)


def inner(a: Float[Array, "i n"], b: Float[Array, "j n"]) -> Float[Array, "i j"]:
    """Return A B'. For a batch of short series a library would spend longer on its calls."""
    if target().abreast and a.shape[1] <= SHORT:
        return (a[:, None] * b[None]).sum(-1)
    return a @ b.T


def outer(x: Float[Array, " i"], y: Float[Array, " j"]) -> Float[Array, "i j"]:
    return x[:, None] * y[None, :]


def congruence(a: Float[Array, "*b i k"], p: Float[Array, "*b k k"]) -> Float[Array, "*b i i"]:
    """A P A'."""
    return matmul(matmul(a, p), a.mT)


def symmetrise(p: Float[Array, "*b n n"]) -> Float[Array, "*b n n"]:
    return 0.5 * (p + p.mT)


def block_diagonal(blocks: Sequence[Array]) -> Float[Array, "n m"]:
    xp, ends = backend(blocks), np.cumsum([x.shape[1] for x in blocks]).tolist()
    widths = (((0, 0), (end - x.shape[1], ends[-1] - end)) for x, end in zip(blocks, ends))
    return xp.concatenate([xp.pad(x, padding) for x, padding in zip(blocks, widths)])


def characteristic(m: Float[Array, "2 2"]) -> tuple[Scalar, Scalar]:
    """The a and b for which the eigenvalues are the roots of z² + a z + b."""
    return -m[0, 0] - m[1, 1], m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]


def decorrelate(v: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
    """The unit lower triangular U and the vector s with U V U' = diag(s)."""
    size = v.shape[0]
    rows = jnp.arange(size)
    unit = jnp.eye(size)
    for j in range(size - 1):
        multiple = jnp.where(rows > j, v[:, j] / v[j, j], 0.0)
        v, unit = v - outer(multiple, v[j]), unit - outer(multiple, unit[j])
    return unit, jnp.diagonal(v)


def solve(
    a: Float[Array, "n n"], b: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A^-1 b and log |det A|, by Gauss-Jordan elimination with row pivoting."""
    rows = jnp.arange(len(a))

    def eliminate(table: Array, j: Array) -> tuple[PyTree, PyTree]:
        # Sums with masks stand for indexing, whose derivative is a scatter.
        is_pivot = rows == j
        column: Array = jnp.where(is_pivot[None], table[:, :-1], 0.0).sum(axis=1)
        best = rows == jnp.argmax(jnp.where(rows >= j, jnp.abs(column), -1.0))
        # The reflection along the difference of two unit vectors swaps their rows.
        apart = 1.0 * is_pivot - best
        swap = jnp.eye(len(a)) - outer(apart, apart)
        table, column = matmul(swap, table), matvec(swap, column)
        pivot = jnp.sum(is_pivot * column)
        row = matvec(table.T, 1.0 * is_pivot) / pivot
        return jnp.where(is_pivot[:, None], row[None], table - outer(column, row)), pivot

    table, pivots = lax.scan(eliminate, jnp.hstack([a, b[:, None]]), rows)
    return table[:, -1], jnp.sum(jnp.log(jnp.abs(pivots)))


def semidefinite_root(p: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular L with L L' = P, for P that may be singular or badly scaled.

    A pivot lost in the rounding of its own diagonal entry counts as zero.
    """
    xp, size = backend(p), p.shape[0]
    rows = np.arange(size)
    floor = 8 * size * np.finfo(float).eps * abs(xp.diagonal(p))
    columns = []
    for j in range(size):
        lost = p[j, j] <= floor[j]
        column = p[:, j] / xp.sqrt(xp.where(lost, 1.0, p[j, j]))
        columns.append(xp.where(lost | (rows < j), 0.0, column))
        p = p - outer(columns[-1], columns[-1])
    return xp.stack(columns, axis=1)


def is_semidefinite(p: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether P is a covariance matrix, up to rounding and whatever its units."""
    diagonal = jnp.diagonal(p)
    _, pivots = decorrelate(p + jnp.diag(jnp.where(diagonal == 0, 1e-150, 1e-10 * diagonal)))
    return jnp.all(pivots > 0)
