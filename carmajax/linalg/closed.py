"""Closed forms of `flow` for one or two states, which need no loop and so compile quickly."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.linalg.flow import Flow
from carmajax.linalg.pairs import decay_integral, pair_curves, pair_energies
from carmajax.linalg.small import characteristic, congruence, matmul, symmetrise


def lyapunov(drift: Float[Array, "n n"], diffusion: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of A P + P A' + W = 0, or NaN if A is not stable."""
    xp = backend(drift, diffusion)
    if len(drift) == 1:
        return diffusion / xp.where(drift < 0, -2 * drift, np.nan)
    # Whole matrices, for the derivative of every single entry would be a kernel to compile.
    cofactors = drift[::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
    a, b = -(drift * np.eye(2)).sum(), (drift * cofactors)[0].sum()
    total = diffusion + symmetrise(congruence(cofactors.T, diffusion)) / b
    return total / xp.where((a > 0) & (b > 0), 2 * a, np.nan)


def decay(drift: Float[Array, "1 1"], diffusion: Float[Array, "1 1"], steps: Array) -> Flow:
    """The flow of one state over each of the steps."""
    exponents = drift[0, 0] * steps[..., None, None]
    return Flow(jnp.expm1(exponents), -lyapunov(drift, diffusion)[0, 0] * jnp.expm1(2 * exponents))


def transitions(
    drift: Float[Array, "n n"], diffusion: Float[Array, "n n"], steps: Float[Array, " m"]
) -> tuple[Float[Array, "n n m"], Float[Array, "n n m"]]:
    """Return F and Q over each step, for one or two states that do not grow.

    With two, exp(A u) = s'(u) I + s(u) B for B = A - tr(A) I and the s of `pairs`.
    """
    if len(drift) == 1:
        rate = -drift[0, 0]
        noise = diffusion[0, 0] * decay_integral(2 * rate, steps)
        return jnp.exp(-rate * steps)[None, None], noise[None, None]
    a, b = characteristic(drift)
    c, s = pair_curves(a, b, steps)
    energy, slope_energy = pair_energies(a, b, steps, c, s)
    shifted = drift + a * np.eye(2)
    mixed = matmul(shifted, diffusion)

    def times(matrix: Array, curve: Array) -> Array:
        return matrix[:, :, None] * curve[None, None]

    transition = times(np.eye(2), c - 0.5 * a * s) + times(shifted, s)
    noise = times(diffusion, slope_energy) + times(symmetrise(mixed), s * s)
    return transition, noise + times(matmul(mixed, shifted.T), energy)
