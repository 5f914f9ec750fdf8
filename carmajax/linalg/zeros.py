"""Zeros of a square transfer function. These are reported, and never enter a likelihood."""

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array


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
    floor = 1e-12 * abs(xp.linalg.eigvals(inverse)).max()
    if xp is np:
        # Rounding spreads a multiple zero at infinity widely, so deflate by rank instead.
        while len(restricted) and np.linalg.svd(restricted)[1][-1] < floor:
            rest = np.linalg.svd(restricted)[2][:-1]
            restricted = rest @ restricted @ rest.T
    reciprocals = xp.linalg.eigvals(restricted).astype(complex)
    return xp.where(abs(reciprocals) < floor, np.inf, shift + 1 / reciprocals)


def reflect_zeros(
    a: Float[Array, "n n"], b: Float[Array, "n d"], c: Float[Array, "d n"]
) -> Float[Array, "n d"]:
    """A B with the same spectrum whose zeros have no positive real part, for unit-variance input.

    A zero z with (A - z) x + B u = 0, C x = 0 and |u| = 1 is mirrored by the all-pass change
    B <- B - 2 Re(z) x u*.
    """
    states, outputs = b.shape
    zeros = transmission_zeros(a, b, c)
    unstable = zeros[np.isfinite(zeros) & (zeros.real > 0)]
    if not len(unstable):
        return b
    loading = b.astype(complex)
    for zero in unstable:
        response = np.linalg.solve(zero * np.eye(states) - a, loading)
        direction = np.linalg.svd(c @ response)[2][-1].conj()
        loading = loading - 2 * zero.real * np.outer(response @ direction, direction.conj())
    # B B* is real once conjugate zeros are both mirrored, and any real root of it will do.
    left, sizes, _ = np.linalg.svd(np.hstack([loading.real, loading.imag]), full_matrices=False)
    return left[:, :outputs] * sizes[:outputs]
