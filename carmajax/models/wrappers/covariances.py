"""Covariance matrices as parameters, and in two kinds of coordinates."""

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.linalg.small import semidefinite_root
from carmajax.models.parameters import Block, from_vech, vech_block


def vech(matrix: Array) -> Array:
    return vech_block("", matrix)[1]


def covariance_block(name: str, matrix: Array) -> Block:
    """A single variance has no indices."""
    return vech_block(name, matrix) if len(matrix) > 1 else ([name], matrix.ravel())


def as_square(value: ArrayLike, name: str, size: int) -> Array:
    """Return a matrix from itself, from its diagonal, or from one variance for all."""
    variance = as_finite(value, name)
    variance = variance * np.eye(size) if variance.ndim == 0 else variance
    return backend(variance).diag(variance) if variance.ndim == 1 else variance


# The entries of a triangular root. They reach a variance of zero, as noise and levels often do.


def lower_root(z: Float[Array, " v"]) -> Float[Array, "d d"]:
    whole = from_vech(z)
    return whole * np.tri(len(whole))


def root_params(z: Float[Array, " v"], scale: Float[Array, " d"]) -> Float[Array, " v"]:
    root = lower_root(z) * scale[:, None]
    return vech(root @ root.T)


def root_coordinates(params: Float[Array, " v"], scale: Float[Array, " d"]) -> Float[Array, " v"]:
    # A variance of zero is a stationary point, from which no search would move.
    standard = from_vech(params) / backend(scale).outer(scale, scale) + 1e-8 * np.eye(len(scale))
    return vech(semidefinite_root(standard))


# The logarithms of the deviations, and then angles. These suit a driver, whatever its size.


def polar_root(z: Float[Array, " v"], size: int) -> Float[Array, "d d"]:
    """Row i is its deviation times (sin a, cos a sin b, ..., cos a cos b ...), for its i angles."""
    xp, places = backend(z), np.zeros((size, size), dtype=int)
    places[np.tril_indices(size, -1)] = 1 + np.arange(len(z) - size)
    angles = xp.concatenate([np.zeros(1), z[size:]])[places]
    cosines = xp.cos(angles)
    lengths = [xp.exp(z[:size])]
    for j in range(size - 1):
        lengths.append(lengths[-1] * cosines[:, j])
    return xp.stack(lengths, axis=1) * (xp.sin(angles) + np.eye(size))


def polar_coordinates(cov: Float[Array, "d d"]) -> Float[Array, " v"]:
    xp, size = backend(cov), len(cov)
    root = semidefinite_root(cov + xp.diag(1e-10 * cov.diagonal() + 1e-200))
    tails = xp.sqrt(xp.cumsum(root[:, ::-1] ** 2, axis=1))[:, ::-1]
    rows, columns = np.tril_indices(size, -1)
    angles = xp.arctan2(root[rows, columns], tails[rows, columns + 1])
    return xp.concatenate([xp.log(tails[:, 0]), angles])
