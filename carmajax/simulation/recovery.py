"""The best linear estimate of a driver's increments, by a disturbance smoother.

With M_k the covariance of the state noise in step k with that step's increment ΔL_k, the estimate
is M_k' r_k, where r_k is the smoother's weighted sum of later innovations. No derivative of the
data is taken and no zero is inverted, so any order, sampling or noise is served alike.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, PyTree

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.linalg.small import congruence, decorrelate, matmul, matvec, symmetrise
from carmajax.models.system import System


@compiled
def smoothed_increments(
    system: System,
    coupling: Float[Array, "s m"],
    rows: tuple[Float[Array, "n d"], Bool[Array, "n d"], Float[Array, "n d"]],
    steps: Float[Array, "*n"],
    closes: Bool[Array, " n"],
) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
    """Each row's increment since the row before, and its part in the variance of its group's sum.

    `coupling` is B Cov(L(1)). `rows` holds the values, which of them were seen, and their noise
    variances. `closes` marks the last row of each group.
    """
    identity = jnp.eye(len(coupling))
    flows = system.flows(jnp.atleast_1d(steps))
    flows = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(closes), *x.shape[1:])), flows)
    crosses = matmul(flows.change, jnp.linalg.solve(system.dynamics, coupling)[None])

    def forward(carry: tuple[Array, Array], row: tuple) -> tuple[PyTree, PyTree]:
        transition, shock, (values, seen, noise) = row
        state, spread = matvec(transition, carry[0]), congruence(transition, carry[1]) + shock
        design = jnp.where(seen[:, None], system.observation, 0.0)
        noise = jnp.diag(jnp.where(seen, noise, 1.0))
        unit, variances = decorrelate(congruence(design, spread) + noise)
        weights = matmul(design.T, matmul(unit.T / variances[None, :], unit))
        error = jnp.where(seen, values - system.mean, 0.0) - matvec(design, state)
        gain = matmul(spread, weights)
        keep = identity - matmul(gain, design)
        # Joseph's form, because fine sampling leaves almost nothing of the variance.
        spread = symmetrise(congruence(keep, spread) + congruence(gain, noise))
        kept = (keep, matvec(weights, error), matmul(weights, design))
        return (state + matvec(gain, error), spread), kept

    def backward(carry: tuple, row: tuple) -> tuple[tuple, tuple[Array, Array]]:
        transition, cross, closing, (keep, pull, information) = row
        total = pull + matvec(keep.T, carry[0])
        variance = information + congruence(keep.T, carry[1])
        # The covariance of `total` with the estimates for the later rows of the group.
        later = jnp.where(closing, 0.0, matmul(keep.T, carry[2]))
        weighted = matmul(variance, cross)
        back = transition.T
        carry = (matvec(back, total), congruence(back, variance), matmul(back, weighted + later))
        return carry, (matvec(cross.T, total), (cross * (weighted + 2 * later)).sum(0))

    zero, transitions = jnp.zeros(len(identity)), flows.transition
    tape = lax.scan(forward, (zero, system.stationary()), (transitions, flows.noise, rows))[1]
    start = (zero, jnp.zeros_like(identity), jnp.zeros_like(coupling))
    return lax.scan(backward, start, (transitions, crosses, closes, tape), reverse=True)[1]
