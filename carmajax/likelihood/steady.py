"""The steady-state filter for complete regular data, and its exact correction.

With the limiting gain the filter is the linear recursion x <- L x + K y. A start whose covariance
exceeds the limit Ω by D adds -½ log det(I + D M) + ½ s' (I + D M)^-1 D s to the log-likelihood,
where M = Σ L'^t C' V^-1 C L^t and s = Σ L'^t C' V^-1 e_t.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from carmajax.likelihood.kalman import run_filter
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.flow import Flow, repeat
from carmajax.linalg.recursion import BLOCK, Blocked, blocked, discounted_sum, respond
from carmajax.linalg.riccati import SteadyState, steady_state
from carmajax.linalg.small import congruence, matmul, matvec, symmetrise
from carmajax.models.system import System

# Rows that the full filter takes first. For smooth data the stationary covariance exceeds Ω by
# many orders of magnitude, and a correction from there would cancel all its digits.
HEAD = BLOCK


def _steady_errors(
    steady: SteadyState,
    observation: Float[Array, "d k"],
    values: Float[Array, "n d"],
    rows: Int[Array, ""],
    start: Float[Array, " k"],
) -> tuple[Innovations, Blocked]:
    """The innovations of the first `rows` values, and the filter that made them."""
    unit = steady.decorrelator
    recursion = blocked(steady.closed_loop, steady.gain, -matmul(unit, observation), unit)
    errors = respond(recursion, values.reshape(len(values) // BLOCK, -1), start)
    seen = (jnp.arange(len(values)) < rows)[:, None]
    errors = jnp.where(seen, errors.reshape(values.shape), 0.0)
    squares = jnp.einsum("nd,nd->d", errors, errors)
    deviance = jnp.sum(rows * jnp.log(steady.variances) + squares / steady.variances)
    return Innovations(errors, jnp.where(seen, steady.variances[None, :], 1.0), deviance), recursion


def steady_innovations(system: System, series: Series) -> Innovations:
    """The pseudo-innovations of Schlemm and Stelzer (2012): the limiting gain from a zero state."""
    flow, stationary = system.discretise(series.steps)
    steady = steady_state(flow.transition, flow.noise, system.observation, series.noise, stationary)
    values = series.values - system.mean[None, :]
    start = jnp.zeros(len(stationary))
    return _steady_errors(steady, system.observation, values, series.rows, start)[0]


def corrected_innovations(system: System, series: Series) -> Innovations:
    """Steady-state innovations, with the correction that gives the exact log-likelihood."""
    flow, stationary = system.discretise(series.steps)
    transition, observation = flow.transition, system.observation
    first = series.replace(values=series.values[:HEAD], seen=series.seen[:HEAD])
    head, (mean, covariance) = run_filter(system, first, flow, stationary)
    covariance = symmetrise(congruence(transition, covariance) + flow.noise)
    steady = steady_state(transition, flow.noise, observation, series.noise, covariance)
    values = series.values[HEAD:] - system.mean[None, :]
    rows = series.rows - HEAD
    tail, recursion = _steady_errors(steady, observation, values, rows, matvec(transition, mean))

    identity = jnp.eye(len(stationary))
    weighted = recursion.observation / jnp.tile(steady.variances, BLOCK)[:, None]
    terms = tail.errors.reshape(-1, len(weighted)) @ weighted
    pull = discounted_sum(recursion.transition.T, terms)
    loading = matmul(steady.decorrelator, observation)
    first_term = matmul(loading.T / steady.variances[None, :], loading)
    digits = len(series.values).bit_length()
    gram = repeat(Flow(steady.closed_loop.T - identity, first_term), rows, digits).noise
    excess = covariance - steady.covariance
    inflation = identity + matmul(excess, gram)
    shift = jnp.linalg.solve(inflation, matvec(excess, pull))
    correction = jnp.linalg.slogdet(inflation)[1] - jnp.sum(pull * shift)
    return Innovations(
        jnp.concatenate([head.errors, tail.errors]),
        jnp.concatenate([head.variances, tail.variances]),
        head.deviance + tail.deviance + correction,
    )
