"""Checks of the matrices that both kinds of state space model have."""

import jax.numpy as jnp
import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.linalg.small import is_semidefinite
from carmajax.models.roots import require_stable


def as_dynamics(value: ArrayLike | None, name: str, continuous: bool) -> Array:
    matrix = as_finite(value, name, (None, None))
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    if not is_traced(matrix):
        require_stable(np.linalg.eigvals(matrix), continuous, name)
    return matrix


def nan_unless_semidefinite(covariance: Array) -> Array:
    """Concrete covariances were checked when the model was made; traced ones cannot raise."""
    if not is_traced(covariance):
        return covariance
    return 0.5 * (covariance + covariance.T) * jnp.where(is_semidefinite(covariance), 1.0, jnp.nan)
