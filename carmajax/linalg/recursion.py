"""Linear recursions with constant coefficients, parallel in time.

Time is cut into blocks. Within a block the recursion is a matrix product, and only the states
between blocks pass through a loop, which is itself cut into blocks until it is short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.types import Array
from carmajax.linalg.small import matmul, matvec

BLOCK = 16
_SHORT = 512


class Blocked(NamedTuple):
    """x <- L x + K u with output C x + D u, over a block whose inputs and outputs are stacked."""

    transition: Float[Array, "k k"]  # L^BLOCK
    gain: Float[Array, "k inputs"]
    observation: Float[Array, "outputs k"]
    direct: Float[Array, "outputs inputs"]  # block Toeplitz


def blocked(
    transition: Float[Array, "k k"],
    gain: Float[Array, "k i"],
    observation: Float[Array, "o k"],
    direct: Float[Array, "o i"],
) -> Blocked:
    def step(power: Array, _: None) -> tuple[PyTree, PyTree]:
        reached = matmul(power, gain)
        terms = (reached, matmul(observation, power), matmul(observation, reached))
        return matmul(transition, power), terms

    whole, (reached, observed, responses) = lax.scan(step, jnp.eye(len(gain)), length=BLOCK)
    # Reading a repeated list of length 2 BLOCK in rows of 2 BLOCK - 1 shifts each row by one.
    responses = jnp.concatenate([direct[None], responses[:-1], jnp.zeros_like(responses)])
    shifted = jnp.tile(responses, (BLOCK, 1, 1))[: BLOCK * (2 * BLOCK - 1)]
    toeplitz = shifted.reshape(BLOCK, 2 * BLOCK - 1, *direct.shape)[:, :BLOCK]
    return Blocked(
        whole,
        reached[::-1].transpose(1, 0, 2).reshape(len(gain), -1),
        observed.reshape(-1, len(gain)),
        toeplitz.transpose(1, 2, 0, 3).reshape(BLOCK * len(direct), -1),
    )


def respond(
    system: Blocked,
    inputs: Float[Array, "m inputs"],
    start: Float[Array, " k"],
    shift: Float[Array, " inputs"],
    first: int = 0,
) -> Float[Array, "m outputs"]:
    """The outputs of each block for `inputs + shift`, from the state `start` in block `first`."""
    pushes = (inputs @ system.gain.T)[first:] + matvec(system.gain, shift)[None]
    before = jnp.pad(states(system.transition, pushes, start), ((first, 0), (0, 0)))
    direct = inputs @ system.direct.T + matvec(system.direct, shift)[None]
    return direct + before @ system.observation.T


def states(
    transition: Float[Array, "k k"], inputs: Float[Array, "m k"], start: Float[Array, " k"]
) -> Float[Array, "m k"]:
    """x before each step of x <- L x + u."""
    rows, size = inputs.shape
    if rows <= _SHORT:
        return lax.scan(lambda x, u: (matvec(transition, x) + u, x), start, inputs)[1]
    identity = jnp.eye(size)
    padded = jnp.pad(inputs, ((0, -rows % BLOCK), (0, 0))).reshape(-1, BLOCK * size)
    system = blocked(transition, identity, identity, jnp.zeros((size, size)))
    return respond(system, padded, start, jnp.zeros(BLOCK * size)).reshape(-1, size)[:rows]


def discounted_sum(
    transition: Float[Array, "k k"], terms: Float[Array, "m k"]
) -> Float[Array, " k"]:
    """Σ_t L^t u_t, with t from zero."""
    zero = jnp.zeros(terms.shape[1])
    return terms[0] + matvec(transition, states(transition, terms[::-1], zero)[-1])
