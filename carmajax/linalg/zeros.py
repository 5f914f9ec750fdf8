"""Zeros of a square transfer function. These are reported, and never enter a likelihood."""

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.linalg.eigen import eigenvalues
from carmajax.linalg.flow import rate_bound


def transmission_zeros(
    a: Float[Array, "n n"], b: Float[Array, "n d"], c: Float[Array, "d n"], shift: float = 0.0
) -> Complex[Array, " m"]:
    """The z at which C (z - A)^-1 B loses rank; it must have full rank at `shift`.

    With G = (A - shift)^-1, the numbers 1 / (z - shift) are the non-zero eigenvalues of
    G - G B (C G B)^-1 C G. Traced input gives n - d values, of which those at infinity are inf.
    """
    xp = backend(a, b, c)
    states, outputs = b.shape
    inverse = xp.linalg.inv(a - shift * np.eye(states))
    reduced = inverse - inverse @ b @ xp.linalg.solve(c @ inverse @ b, c @ inverse)
    # The range of `reduced` is the kernel of C, so restrict it there.
    kernel = xp.linalg.qr(c.T, mode="complete")[0][:, outputs:]
    restricted = kernel.T @ reduced @ kernel
    floor = 1e-12 * (xp.abs(eigenvalues(inverse)).max() if xp is np else rate_bound(inverse))
    if xp is np:
        # Rounding spreads a multiple zero at infinity widely, so deflate by rank instead.
        while len(restricted) and np.linalg.svd(restricted)[1][-1] < floor:
            rest = np.linalg.svd(restricted)[2][:-1]
            restricted = rest @ restricted @ rest.T
    reciprocals = eigenvalues(restricted)
    return xp.where(xp.abs(reciprocals) < floor, np.inf, shift + 1 / reciprocals)


def reflect_zeros(
    a: Float[Array, "n n"], b: Float[Array, "n d"], c: Float[Array, "d n"]
) -> Float[Array, "n d"]:
    """A B with the same spectrum whose zeros have no positive real part, for unit-variance input.

    A zero z with (A - z) x + B u = 0, C x = 0 and |u| = 1 is mirrored by the all-pass change
    B <- B - 2 Re(z) x u*.
    """
    xp, (states, outputs) = backend(a, b, c), b.shape
    if states == outputs:
        return b
    zeros = transmission_zeros(a, b, c)
    unstable = xp.isfinite(zeros) & (zeros.real > 0)
    loading = b.astype(complex)
    for zero, wrong in zip(xp.where(unstable, zeros, 1.0), unstable):
        response = xp.linalg.solve(zero * np.eye(states) - a, loading)
        direction = xp.linalg.svd(c @ response)[2][-1].conj()
        change = 2 * zero.real * xp.outer(response @ direction, direction.conj())
        loading = loading - xp.where(wrong, change, 0.0)
    # B B* is real once conjugate zeros are both mirrored, and any real root of it will do.
    left, sizes, _ = xp.linalg.svd(xp.hstack([loading.real, loading.imag]), full_matrices=False)
    return xp.where(unstable.any(), left[:, :outputs] * sizes[None, :outputs], b)
