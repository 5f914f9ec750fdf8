"""The names and the layout of a model's parameters."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite

# Some parameters: their names, and their values as a vector.
Block = tuple[list[str], Array]


def as_mean(value: ArrayLike | None, size: int, scalar: bool = False) -> Array | None:
    """The mean of `size` series, from one number or one for each."""
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        raise TypeError(
            f"a model's mean is a value, or None for zero; got {value}, which is for fit"
        )
    mean = as_finite(value, "mean")
    if mean.ndim == 0:
        mean = backend(mean).broadcast_to(mean, (size,))
    mean = as_finite(mean, "mean", (size,))
    return jnp.asarray(mean[0] if scalar else mean)


def matrix_block(name: str, matrix: Array) -> Block:
    """A matrix as parameters, row by row."""
    return [f"{name}[{i},{j}]" for i, j in np.ndindex(matrix.shape)], matrix.ravel()


def vech_block(name: str, matrix: Array) -> Block:
    """A symmetric matrix as parameters: its lower triangle, column by column."""
    columns, rows = np.triu_indices(len(matrix))
    return [f"{name}[{i},{j}]" for i, j in zip(rows, columns)], matrix[rows, columns]


def from_vech(values: Array) -> Array:
    """The symmetric matrix whose `vech_block` is `values`."""
    size = math.isqrt(2 * len(values))
    position = np.zeros((size, size), dtype=int)
    position[np.triu_indices(size)] = np.arange(len(values))
    return values[np.maximum(position, position.T)]


def column_names(name: str, size: int) -> list[str]:
    """The names of a parameter that each series has."""
    return [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]


def mean_blocks(mean: Array | None) -> list[Block]:
    """The mean as the last parameters, if the model has one."""
    return [] if mean is None else [(column_names("mean", mean.size), mean.ravel())]


def correlation_matrix(pairs: Float[Array, " m"], size: int) -> Float[Array, "d d"]:
    """The matrix with these entries below its unit diagonal, column by column."""
    position = np.zeros((size, size), dtype=int)
    position[np.triu_indices(size, 1)] = 1 + np.arange(len(pairs))
    return backend(pairs).concatenate([np.ones(1), pairs])[position + position.T]
