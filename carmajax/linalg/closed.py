"""Closed forms of `flow` for one or two states, which need no loop and so compile quickly."""

import jax.numpy as jnp
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.linalg.flow import Flow
from carmajax.linalg.small import characteristic, congruence, symmetrise


def lyapunov(drift: Float[Array, "n n"], diffusion: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of A P + P A' + W = 0, or NaN if A is not stable."""
    if len(drift) == 1:
        return diffusion / jnp.where(drift < 0, -2 * drift, jnp.nan)
    a, b = characteristic(drift)
    adjugate = jnp.stack([drift[1, 1], -drift[0, 1], -drift[1, 0], drift[0, 0]]).reshape(2, 2)
    total = diffusion + symmetrise(congruence(adjugate, diffusion)) / b
    return total / jnp.where((a > 0) & (b > 0), 2 * a, jnp.nan)


def decay(drift: Float[Array, "1 1"], diffusion: Float[Array, "1 1"], steps: Array) -> Flow:
    """The flow of one state over each of the steps."""
    exponents = drift[0, 0] * steps[..., None, None]
    return Flow(jnp.expm1(exponents), -lyapunov(drift, diffusion)[0, 0] * jnp.expm1(2 * exponents))
