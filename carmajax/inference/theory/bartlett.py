"""Bartlett's formula for the sample autocovariances of a sampled Lévy-driven process.

Every infinite sum is a Stein equation and the integral a noise covariance, so nothing is cut off.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.linalg.flow import stein
from carmajax.linalg.small import outer, symmetrise
from carmajax.models.system import System


def shock_cumulant(system: System, step: Array, loading: Array, fourth: Array) -> Array:
    """The fourth cumulant of the state's shock between two rows, as a matrix on pairs of states."""
    pairs, squared = jnp.kron(loading, loading), system.paired_dynamics()
    heavy = pairs @ fourth.reshape(pairs.shape[1], -1) @ pairs.T
    lifted = System(squared, heavy, system.observation, system.mean, system.continuous)
    return lifted.discretise(step)[0].noise


@partial(compiled, static_argnames=("longest", "correlation"))
def limit_covariance(
    system: System,
    step: Array,
    jumps: tuple[Float[Array, "n m"], Float[Array, "m m m m"]] | None,
    lags: Int[Array, " k"],
    longest: int,
    correlation: bool,
) -> Float[Array, "k k"]:
    """V or W at `lags`, none above `longest`; `jumps` is L's loading and fourth cumulant."""
    flow, stationary = system.discretise(step)
    transition, loading = flow.transition, system.observation[0]
    lags, cross = jnp.append(0, lags), stationary @ loading
    rows = lax.scan(lambda row, _: (row @ transition, row), loading, length=2 * longest + 1)[1]
    gamma, ahead = rows @ cross, transition @ cross
    # Σ γ(r) γ(r + m) over all integers r: those from -m to 0, and twice those above.
    sums = jnp.convolve(gamma, gamma)[: len(gamma)]
    sums += 2 * rows @ stein(transition, outer(ahead, ahead)) @ loading
    cov = sums[abs(lags[:, None] - lags[None, :])] + sums[lags[:, None] + lags[None, :]]
    if jumps is not None:
        # One shock N adds N' G F^lag N to the sum of products at a lag.
        gramian = stein(transition.T, outer(loading, loading))
        forms = lax.scan(lambda x, _: (x @ transition, x.ravel()), gramian, length=longest + 1)[1]
        cov += forms[lags] @ shock_cumulant(system, step, *jumps) @ forms[lags].T
    if not correlation:
        return symmetrise(cov[1:, 1:])
    slopes = jnp.column_stack([-gamma[lags[1:]] / gamma[0], jnp.eye(len(lags) - 1)]) / gamma[0]
    return symmetrise(slopes @ cov @ slopes.T)
