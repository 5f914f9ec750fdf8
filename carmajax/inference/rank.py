"""The rank of an information matrix, whatever the units of the parameters."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from carmajax.linalg.arrays import backend

# The least eigenvalue of the information, scaled to a unit diagonal, that rounding cannot explain.
SINGULAR = 1e-11
# A parameter is undetermined if this share of its movement is along undetermined directions.
INVOLVED = 2e-3


def unit_scales(diagonal: Float[Any, " k"]) -> Float[Any, " k"]:
    """What scales a matrix with this diagonal to a unit one."""
    xp = backend(diagonal)
    return xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))


def principal(
    information: Float[Any, "k k"], unit: Float[Any, " k"]
) -> tuple[Float[Any, " k"], Float[Any, "k k"]]:
    """The rising eigenvalues after scaling by `unit`, and their directions before it."""
    xp = backend(information, unit)
    values, vectors = xp.linalg.eigh(information / xp.outer(unit, unit))
    return values, vectors / unit[:, None]


def pseudo_inverse(information: Float[Any, "k k"]) -> Float[Any, "k k"]:
    """The inverse in the directions that are determined."""
    xp = backend(information)
    values, directions = principal(information, unit_scales(xp.diagonal(information)))
    return (directions / xp.where(values > SINGULAR, values, np.inf)[None, :]) @ directions.T


def scale_is_free(information: Float[Any, "k k"], level: Float[Any, " k"]) -> Bool[Any, ""]:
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
