"""The steady-state filter for complete regular data, and its exact correction.

With the limiting gain the filter is the linear recursion x <- L x + K y. A start whose covariance
exceeds the limit Ω by D adds -½ log det(I + D M) + ½ s' (I + D M)^-1 D s to the log-likelihood,
where M = Σ L'^t C' V^-1 C L^t and s = Σ L'^t C' V^-1 e_t.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from carmajax.likelihood.kalman import run_filter
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.flow import Flow, repeat
from carmajax.linalg.riccati import SteadyState, steady_state
from carmajax.linalg.small import congruence, matmul, matvec, symmetrise
from carmajax.models.system import System

# Rows that the full filter takes first. For smooth data the stationary covariance exceeds Ω by
# many orders of magnitude, and a correction from there would cancel all its digits.
HEAD = 16


def _steady_errors(
    steady: SteadyState,
    observation: Float[Array, "d k"],
    values: Float[Array, "n d"],
    seen: Bool[Array, "n d"],
    start: Float[Array, " k"],
) -> Innovations:
    def step(state: Array, value: Array) -> tuple[Array, Array]:
        error = matvec(steady.decorrelator, value - matvec(observation, state))
        return matvec(steady.closed_loop, state) + matvec(steady.gain, value), error

    errors = lax.scan(step, start, values)[1]
    variances = jnp.where(seen, steady.variances[None, :], 1.0)
    return Innovations(jnp.where(seen, errors, 0.0), variances, jnp.zeros(()))


def steady_innovations(system: System, series: Series) -> Innovations:
    """The pseudo-innovations of Schlemm and Stelzer (2012): the limiting gain from a zero state."""
    flow, stationary = system.discretise(series.steps)
    steady = steady_state(flow.transition, flow.noise, system.observation, series.noise, stationary)
    values = series.values - system.mean[None, :]
    start = jnp.zeros(len(stationary))
    return _steady_errors(steady, system.observation, values, series.seen, start)


def corrected_innovations(system: System, series: Series) -> Innovations:
    """Steady-state innovations, with the correction that gives the exact log-likelihood."""
    flow, stationary = system.discretise(series.steps)
    transition, observation = flow.transition, system.observation
    first = series.replace(values=series.values[:HEAD], seen=series.seen[:HEAD])
    head, (mean, covariance) = run_filter(system, first, flow, stationary)
    covariance = symmetrise(congruence(transition, covariance) + flow.noise)
    steady = steady_state(transition, flow.noise, observation, series.noise, covariance)
    values = series.values[HEAD:] - system.mean[None, :]
    tail = _steady_errors(steady, observation, values, series.seen[HEAD:], matvec(transition, mean))

    identity = jnp.eye(len(stationary))
    loading = matmul(steady.decorrelator, observation)
    weighted = loading.T / steady.variances[None, :]
    backward = steady.closed_loop.T
    gram = repeat(Flow(backward - identity, matmul(weighted, loading)), series.rows - HEAD).noise
    pull, _ = lax.scan(
        lambda total, error: (matvec(backward, total) + matvec(weighted, error), None),
        jnp.zeros(len(stationary)),
        tail.errors,
        reverse=True,
    )
    excess = covariance - steady.covariance
    inflation = identity + matmul(excess, gram)
    shift = jnp.linalg.solve(inflation, matvec(excess, pull))
    return Innovations(
        jnp.concatenate([head.errors, tail.errors]),
        jnp.concatenate([head.variances, tail.variances]),
        0.5 * (jnp.sum(pull * shift) - jnp.linalg.slogdet(inflation)[1]),
    )
