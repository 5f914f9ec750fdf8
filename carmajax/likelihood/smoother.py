"""The Kalman smoother, in the adjoint form of Bryson and Frazier, which inverts no covariance."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.types import Array
from carmajax.likelihood.events.entries import needs_events
from carmajax.likelihood.events.smoother import event_smooth
from carmajax.likelihood.kalman import State, filter_inputs, series_flows, update
from carmajax.likelihood.series import Series
from carmajax.linalg.small import congruence, matmul, matvec, outer, symmetrise
from carmajax.models.system import System


def smooth(system: System, series: Series) -> tuple[Float[Array, "n d"], Float[Array, "n d d"]]:
    """The mean and covariance of the process at every row, given all that was seen.

    With the filtered state (m, P) of a row, and the gradient r and curvature N of the later rows'
    log-likelihood in that state, they are those of m + P r and P - P N P.
    """
    if needs_events(system, series):
        return event_smooth(system, series)
    flow, initial = series_flows(system, series)
    observation, size = system.observation, len(initial)
    shape = (len(series.values), size, size)
    transitions, noises = (jnp.broadcast_to(x, shape) for x in (flow.transition, flow.noise))

    def forward(state: State, row: tuple) -> tuple[PyTree, PyTree]:
        transition, state_noise, (values, variances, weights) = row
        covariance = symmetrise(congruence(transition, state[1]) + state_noise)
        state, entries = (matvec(transition, state[0]), covariance), []
        for j, loading in enumerate(observation):
            cross = matvec(state[1], loading)
            state, error, variance = update(state, loading, values[j], variances[j], weights[j])
            entries.append((cross, error, weights[j] / variance))
        return state, (matvec(observation, state[0]), matmul(observation, state[1]), entries)

    def backward(later: State, row: tuple) -> tuple:
        (pull, curvature), (transition, (mean, crosses, entries)) = later, row
        covariance = matmul(crosses, observation.T) - congruence(crosses, curvature)
        smoothed = (system.mean + mean + matvec(crosses, pull), symmetrise(covariance))
        for loading, (cross, error, precision) in zip(observation[::-1], entries[::-1]):
            keep = jnp.eye(size) - precision * outer(loading, cross)
            pull = matvec(keep, pull) + precision * error * loading
            curvature = congruence(keep, curvature) + precision * outer(loading, loading)
        return (matvec(transition.T, pull), congruence(transition.T, curvature)), smoothed

    rows = (transitions, noises, filter_inputs(system, series))
    _, filtered = lax.scan(forward, (jnp.zeros(size), initial), rows)
    nothing = (jnp.zeros(size), jnp.zeros((size, size)))
    return lax.scan(backward, nothing, (transitions, filtered), reverse=True)[1]
