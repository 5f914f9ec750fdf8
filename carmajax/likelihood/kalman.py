"""The Kalman filter for any times, error bars and missing entries.

The entries of a row update the state one at a time. That needs no matrix inverse, and a missing
entry is an update with zero weight.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.likelihood.events.entries import needs_events
from carmajax.likelihood.events.filter import event_innovations
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.flow import Flow
from carmajax.linalg.small import congruence, matvec, outer, symmetrise
from carmajax.models.system import System

_CHUNK = 1024

State = tuple[Float[Array, " n"], Float[Array, "n n"]]


def update(
    state: State, loading: Float[Array, " n"], value: Array, noise: Array, weight: Array
) -> tuple[State, Array, Array]:
    """Condition on value = loading' X + noise; return the new state, the error and its variance.

    `weight` is one, or zero for a missing value, whose `noise` must then be positive.
    """
    mean, covariance = state
    cross = matvec(covariance, loading)
    variance = jnp.sum(loading * cross) + noise
    error = value - jnp.sum(loading * mean)
    gain = cross * (weight / variance)
    # Joseph's form in two rank-one steps: the second removes the rounding error of the first
    # along the observed direction, where the true variance may be exactly zero.
    covariance = covariance - outer(gain, cross)
    covariance = covariance - outer(matvec(covariance, loading) - noise * gain, gain)
    return (mean + gain * error, covariance), error, variance


def filter_inputs(system: System, series: Series) -> tuple[Array, Array, Array]:
    """The values less the mean, the noise variances and the weights, each of shape (n, d)."""
    noise = jnp.where(series.seen, jnp.broadcast_to(series.noise, series.seen.shape), 1.0)
    return series.values - system.mean[None, :], noise, series.seen.astype(float)


def masked(errors: Array, variances: Array, series: Series) -> Innovations:
    """A filter's output, with neutral values for what was not seen."""
    errors, variances = jnp.where(series.seen, errors, 0.0), jnp.where(series.seen, variances, 1.0)
    return Innovations(errors, variances, jnp.sum(jnp.log(variances) + errors**2 / variances))


def _filter_rows(
    observation: Float[Array, "d k"], state: State, flow: Flow, inputs: tuple[Array, Array, Array]
) -> tuple[State, tuple[Array, Array]]:
    """Filter through one flow, or one for each row; return the errors and their variances."""
    regular = flow.change.ndim == 2
    moves = (flow.transition, flow.noise)

    def step(state: State, row: tuple) -> tuple[State, tuple[Array, Array]]:
        transition, state_noise = moves if regular else row[0]
        covariance = symmetrise(congruence(transition, state[1]) + state_noise)
        state = (matvec(transition, state[0]), covariance)
        errors, variances = [], []
        for j, loading in enumerate(observation):
            state, error, variance = update(state, loading, *(x[j] for x in row[1]))
            errors.append(error)
            variances.append(variance)
        return state, (jnp.stack(errors), jnp.stack(variances))

    # With one state, a gradient recomputes a step in less time than it takes to store it.
    body = jax.checkpoint(step, prevent_cse=False) if len(state[0]) == 1 else step
    return lax.scan(body, state, (None if regular else moves, inputs))


def run_filter(
    system: System, series: Series, flow: Flow, initial: Float[Array, "n n"]
) -> tuple[Innovations, State]:
    """Filter from a state of this covariance, through one flow or one for each row."""
    start = (jnp.zeros(len(initial)), initial)
    state, found = _filter_rows(system.observation, start, flow, filter_inputs(system, series))
    return masked(*found, series), state


def series_flows(system: System, series: Series) -> tuple[Flow, Float[Array, "k k"]]:
    """`System.along` the rows of a series."""
    return system.along(series.steps, len(series.values), series.plan.levels)


def kalman_innovations(system: System, series: Series) -> Innovations:
    """The exact innovations of every entry."""
    if needs_events(system, series):
        return event_innovations(system, series)
    rows = len(series.values)
    if series.steps.ndim == 0 or rows <= 2 * _CHUNK or system.initial is not None:
        return run_filter(system, series, *series_flows(system, series))[0]

    # A gradient would keep dozens of matrices for every row; chunks are recomputed instead.
    @partial(jax.checkpoint, prevent_cse=False)
    def chunk(state: State, part: tuple) -> tuple[State, tuple[Array, Array]]:
        flows = system.flows(part[0], series.plan.levels)
        return _filter_rows(system.observation, state, flows, part[1])

    parts = jax.tree.map(
        lambda x: x.reshape(-1, math.gcd(rows, _CHUNK), *x.shape[1:]),
        (series.steps, filter_inputs(system, series)),
    )
    _, found = lax.scan(chunk, (jnp.zeros(len(system.dynamics)), system.stationary()), parts)
    return masked(found[0].reshape(rows, -1), found[1].reshape(rows, -1), series)
