"""The steady state of a Kalman filter, for observation noise that may be exactly zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from carmajax.linalg.flow import stein
from carmajax.linalg.small import congruence, decorrelate, matmul


class SteadyState(NamedTuple):
    """The filter x <- F x + K (y - C x) that belongs to a prediction covariance Ω."""

    covariance: Float[Array, "n n"]  # Ω
    gain: Float[Array, "n d"]  # K = F Ω C' V^-1, with V = C Ω C' + diag(noise)
    closed_loop: Float[Array, "n n"]  # L = F - K C
    decorrelator: Float[Array, "d d"]  # U, with U V U' = diag(variances)
    variances: Float[Array, " d"]


def steady_state(
    transition: Float[Array, "n n"],
    state_noise: Float[Array, "n n"],
    observation: Float[Array, "d n"],
    noise: Float[Array, " d"],
    start: Float[Array, "n n"],
) -> SteadyState:
    """Solve Ω = F Ω F' + Q - K V K' by Newton's method (Hewer 1971).

    `start` is the stationary covariance or any later prediction covariance of the filter started
    there: all of them give a stable L. The iteration itself is not differentiated. Each Newton
    step from the solution doubles the number of exact Taylor coefficients, so the two steps that
    follow make derivatives up to the third exact, in either mode.
    """

    def filter_at(covariance: Array, f: Array, c: Array, r: Array) -> SteadyState:
        unit, variances = decorrelate(congruence(c, covariance) + jnp.diag(r))
        precision = matmul(unit.T / variances[None, :], unit)
        gain = matmul(matmul(f, matmul(covariance, c.T)), precision)
        return SteadyState(covariance, gain, f - matmul(gain, c), unit, variances)

    def newton(covariance: Array, f: Array, q: Array, c: Array, r: Array) -> Array:
        now = filter_at(covariance, f, c, r)
        return stein(now.closed_loop, q + matmul(now.gain * r[None, :], now.gain.T))

    system = (transition, state_noise, observation, noise)
    frozen = lax.stop_gradient(system)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, count = carry
        new = newton(old, *frozen)
        moving = jnp.any(abs(jnp.diagonal(old - new)) > 1e-5 * abs(jnp.diagonal(new)))
        return new, moving & (count < 60), count + 1

    first = (lax.stop_gradient(start), jnp.array(True), jnp.array(0))
    solution = lax.while_loop(lambda carry: carry[1], iterate, first)[0]
    solution, _ = lax.scan(lambda old, _: (newton(old, *system), None), solution, length=2)
    return filter_at(solution, transition, observation, noise)
