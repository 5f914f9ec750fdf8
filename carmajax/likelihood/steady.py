"""The steady-state filter for complete regular data, and its exact correction.

With the limiting gain the filter is the linear recursion x <- L x + K y. A start whose covariance
exceeds the limit Ω by D adds -½ log det(I + D M) + ½ s' (I + D M)^-1 D s to the log-likelihood,
where M = Σ L'^t C' V^-1 C L^t and s = Σ L'^t C' V^-1 e_t.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.likelihood.general.builder import by_rows
from carmajax.likelihood.general.filter import run_filter
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.flow import Flow, repeat
from carmajax.linalg.recursion import BLOCK, Blocked, blocked, discounted_sum, respond
from carmajax.linalg.riccati import SteadyState, steady_state
from carmajax.linalg.small import congruence, matmul, matvec, solve, symmetrise
from carmajax.models.system import System

# Rows that the full filter takes first. For smooth data the stationary covariance exceeds Ω by
# many orders of magnitude, and a correction from there would cancel all its digits.
HEAD = BLOCK


def _steady_errors(
    steady: SteadyState, system: System, series: Series, start: Float[Array, " k"], first: int
) -> tuple[Float[Array, "blocks entries"], Float[Array, ""], Blocked]:
    """The errors and deviance from the block `first` on, and the filter that made them.

    Long arrays keep a block in each row, for a last axis of length d does not vectorise.
    """
    unit, blocks = steady.decorrelator, len(series.values) // BLOCK
    recursion = blocked(steady.closed_loop, steady.gain, -matmul(unit, system.observation), unit)
    # The mean's derivative enters as a constant in each block, sparing a product with the data.
    mean = jnp.tile(system.mean, BLOCK)
    fixed = lax.stop_gradient(mean)
    values = series.values.reshape(blocks, -1) - fixed[None]
    errors = respond(recursion, values, start, fixed - mean, first)
    row = BLOCK * jnp.arange(blocks)[:, None] + np.arange(BLOCK).repeat(len(unit))[None]
    errors = jnp.where((BLOCK * first <= row) & (row < series.rows), errors, 0.0)
    squares = (errors**2).sum(axis=0).reshape(BLOCK, -1).sum(axis=0)
    count = series.rows - BLOCK * first
    return (
        errors,
        jnp.sum(count * jnp.log(steady.variances) + squares / steady.variances),
        recursion,
    )


def _variances(steady: SteadyState, series: Series) -> Float[Array, "blocks entries"]:
    seen = series.seen.reshape(len(series.seen) // BLOCK, -1)
    return jnp.where(seen, jnp.tile(steady.variances, BLOCK)[None], 1.0)


def steady_innovations(system: System, series: Series) -> Innovations:
    """The pseudo-innovations of Schlemm and Stelzer (2012): the limiting gain from a zero state."""
    flow, stationary = system.discretise(series.steps)
    steady = steady_state(flow.transition, flow.noise, system.observation, series.noise, stationary)
    errors, deviance, _ = _steady_errors(steady, system, series, jnp.zeros(len(stationary)), 0)
    shape = series.values.shape
    return Innovations(errors.reshape(shape), _variances(steady, series).reshape(shape), deviance)


def corrected_innovations(system: System, series: Series) -> Innovations:
    """Steady-state innovations, with the correction that gives the exact log-likelihood."""
    flow, stationary = system.discretise(series.steps)
    transition, observation = flow.transition, system.observation
    first = series.head(HEAD).planned(trimmed=False)
    moves = (transition[None], flow.noise[None])
    (mean, covariance), tape = run_filter(by_rows(system, first, moves, stationary))
    head = Innovations.of(tape.errors[..., 0], tape.variances, first.seen)
    covariance = symmetrise(congruence(transition, covariance) + flow.noise)
    steady = steady_state(transition, flow.noise, observation, series.noise, covariance)
    errors, deviance, recursion = _steady_errors(
        steady, system, series, matvec(transition, mean[:, 0]), 1
    )

    identity = jnp.eye(len(stationary))
    weighted = recursion.observation / jnp.tile(steady.variances, BLOCK)[:, None]
    pull = discounted_sum(recursion.transition.T, (errors @ weighted)[1:])
    loading = matmul(steady.decorrelator, observation)
    first_term = matmul(loading.T / steady.variances[None, :], loading)
    digits = len(series.values).bit_length()
    gram = repeat(
        Flow(steady.closed_loop.T - identity, first_term), series.rows - HEAD, digits
    ).noise
    excess = covariance - steady.covariance
    shift, log_determinant = solve(identity + matmul(excess, gram), matvec(excess, pull))

    def joined(head: Array, tail: Array) -> Array:
        is_head = jnp.arange(len(tail))[:, None] == 0
        return jnp.where(is_head, head.reshape(1, -1), tail).reshape(series.values.shape)

    return Innovations(
        joined(head.errors, errors),
        joined(head.variances, _variances(steady, series)),
        head.deviance + deviance + log_determinant - jnp.sum(pull * shift),
    )
