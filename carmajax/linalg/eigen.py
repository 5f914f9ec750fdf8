"""Eigenvalues of small unsymmetric matrices, also in compiled code. They have no derivative.

JAX's own routine cannot be exported for a GPU, so traced matrices take Aberth's iteration.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.types import Array
from carmajax.linalg.flow import rate_bound
from carmajax.linalg.small import characteristic

_MOST_STEPS = 200


def _of_two(matrix: Float[Array, "2 2"]) -> Complex[Array, " 2"]:
    a, b = characteristic(matrix)
    discriminant = (matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * matrix[0, 1] * matrix[1, 0]
    root = jnp.sqrt(abs(discriminant)) * jnp.where(a < 0, -1.0, 1.0)
    large = -0.5 * (a + root * jnp.where(discriminant < 0, 1j, 1.0))
    small = jnp.where(discriminant < 0, large.conj(), b / jnp.where(large == 0, 1.0, large))
    return jnp.stack([large, small])


def _aberth(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """Newton's method on det(z - A), with the roots repelling one another (Aberth 1973)."""
    identity, radius = np.eye(len(matrix)), rate_bound(matrix)

    def improve(state: tuple) -> tuple:
        z, _, count = state
        resolvents = jnp.linalg.inv(z[:, None, None] * identity[None] - matrix[None])
        others = (1 - identity) / (z[:, None] - z[None] + identity)
        step = 1 / (jnp.trace(resolvents, axis1=1, axis2=2) - others.sum(axis=1))
        step = jnp.where(jnp.isfinite(step), step, 0.0)  # on a root, to the last digit
        return z - step, jnp.any(abs(step) > 1e-9 * abs(z) + 1e-17 * radius), count + 1

    first = radius * np.exp(2j * np.pi * np.arange(len(matrix)) / len(matrix) + 0.4j)
    z = lax.while_loop(lambda x: x[1] & (x[2] < _MOST_STEPS), improve, (first, True, 0))[0]
    z = jnp.where(jnp.abs(z) < 1e-15 * radius, 0.0, z)
    return jnp.where(jnp.abs(z.imag) < 1e-7 * jnp.abs(z), z.real, z)


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """In no particular order. Real ones have an imaginary part of exactly zero."""
    if not is_traced(matrix):
        return np.linalg.eigvals(matrix).astype(complex)
    matrix = lax.stop_gradient(matrix)
    if len(matrix) < 2:
        return matrix.ravel().astype(complex)
    return _of_two(matrix) if len(matrix) == 2 else _aberth(matrix)


def polynomial_roots(coefficients: Float[Array, " terms"]) -> Complex[Array, " terms-1"]:
    """For coefficients in falling powers, of which the first is not zero."""
    size, monic = len(coefficients) - 1, coefficients[1:] / coefficients[0]
    return eigenvalues(np.eye(size, k=1) - monic[:, None] * np.eye(1, size))


def with_eigenvalues(
    matrix: Float[Array, "n n"], old: Complex[Array, " n"], new: Complex[Array, " n"]
) -> Float[Array, "n n"]:
    """The matrix with its distinct eigenvalues replaced, by Sylvester's formula."""
    xp, identity = backend(matrix), np.eye(len(matrix))
    projectors = xp.broadcast_to(identity + 0j, (len(matrix), *matrix.shape))
    for j, is_same in enumerate(identity.astype(bool)):
        gaps = xp.where(is_same, 1, old - old[j])
        factors = (matrix - old[j] * identity)[None] / gaps[:, None, None]
        projectors = projectors @ xp.where(is_same[:, None, None], identity[None], factors)
    return (projectors * new[:, None, None]).sum(axis=0).real
