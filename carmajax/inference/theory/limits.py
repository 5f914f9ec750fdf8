"""The covariance of the Gaussian score under a driver that is not Gaussian.

The score is a quadratic form in the shocks N that the state gets between rows. Its covariance is
the information, plus that of the terms N' G N + l' N in a single shock which the driver's third
and fourth cumulants cause.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.inference.theory.fisher import Steady
from carmajax.linalg.flow import stein
from carmajax.linalg.small import symmetrise
from carmajax.models.system import System


def _quadratic(limit: Steady, match: Array) -> Float[Array, "k n n"]:
    """G: the score -de' V^-1 e + e' V^-1 dV V^-1 e / 2, summed over the response to one shock."""
    form, change, precision = limit
    closed, loadings = form.closed_loop, form.observation
    zero, size = jnp.zeros_like(closed), len(closed)

    def one(change_of: tuple[Array, Array, Array, Array]) -> Array:
        feed, gain, observation, variance = change_of
        # The state is (X - x, x, dx), and e = C (X - x).
        joint = jnp.block(
            [
                [closed, zero, zero],
                [form.gain @ loadings, form.transition, zero],
                [gain @ loadings, feed, closed],
            ]
        )
        weighted = precision @ loadings
        left = jnp.concatenate([0.5 * match * variance @ weighted, observation, loadings], axis=1)
        right = jnp.pad(weighted, ((0, 0), (0, 2 * size)))
        return stein(joint.T, symmetrise(left.T @ right))[:size, :size]

    return jax.vmap(one)((limit.feed, change.gain, change.observation, change.variance))


@compiled
def cumulant_term(
    system: System,
    limit: Steady,
    step: Array,
    loading: Float[Array, "n m"],
    cumulants: tuple[Float[Array, "m m m"], Float[Array, "m m m m"]],
    match: Array,
) -> Float[Array, "k k"]:
    """What the cumulants of L(1) add to the covariance of a row's score, for shocks `loading` dL.

    `match` is zero for the adjusted Whittle function, whose score has no term in dV.
    """
    (third, fourth), (size, drivers) = cumulants, loading.shape
    pairs = jnp.kron(loading, loading)
    # N ⊗ N and N move together as one linear system, whose noise has these cumulants.
    skew = pairs @ third.reshape(drivers**2, drivers) @ loading.T
    heavy = pairs @ fourth.reshape(drivers**2, drivers**2) @ pairs.T
    lifted = System(
        jax.scipy.linalg.block_diag(system.paired_dynamics(), system.dynamics),
        jnp.block([[heavy, skew], [skew.T, jnp.zeros((size, size))]]),
        system.observation,
        system.mean,
        system.continuous,
    )
    linear = limit.shifts() @ limit.precision @ limit.lasting()
    weights = jnp.concatenate([_quadratic(limit, match).reshape(-1, size**2), linear], axis=1)
    return weights @ lifted.discretise(step)[0].noise @ weights.T
