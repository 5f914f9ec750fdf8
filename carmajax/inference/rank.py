"""The rank of an information matrix, whatever the units of the parameters."""

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array, Truth

# The least eigenvalue of the information, scaled to a unit diagonal, that rounding cannot explain.
SINGULAR = 1e-11
# A parameter is undetermined if this share of its movement is along undetermined directions.
INVOLVED = 2e-3


def unit_scales(diagonal: Float[Array, " k"]) -> Float[Array, " k"]:
    """What scales a matrix with this diagonal to a unit one."""
    xp = backend(diagonal)
    return xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))


def principal(
    information: Float[Array, "k k"], unit: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The rising eigenvalues after scaling by `unit`, and their directions before it."""
    xp = backend(information, unit)
    values, vectors = lapack(xp.linalg.eigh, information / xp.outer(unit, unit))
    return values, vectors / unit[:, None]


def pseudo_inverse(information: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse in the directions that are determined."""
    xp = backend(information)
    values, directions = principal(information, unit_scales(xp.diagonal(information)))
    return (directions / xp.where(values > SINGULAR, values, np.inf)[None, :]) @ directions.T


def scale_is_free(information: Float[Array, "k k"], level: Float[Array, " k"]) -> Truth:
    """Whether some change of the parameters multiplies a scalar spectrum by a constant.

    `information` is the mean of s s' / 2 over frequency and `level` that of s, for s = ∇ log f.
    The test is whether the regression of a constant on s leaves nothing.
    """
    return 0.5 * level @ pseudo_inverse(information) @ level > 1 - 1e-7


def sparse_basis(rows: Float[np.ndarray, "r k"]) -> Float[np.ndarray, "r k"]:
    """A basis of the same space in which each row has a one where all the others have zero."""
    rows = rows.copy()
    for i, row in enumerate(rows):
        pivot = abs(row).argmax()
        row /= row[pivot]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, pivot], row)
    return np.where(abs(rows) > 1e-7, rows, 0.0)
