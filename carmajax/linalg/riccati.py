"""The steady state of a Kalman filter, for observation noise that may be exactly zero."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.linalg.flow import stein
from carmajax.linalg.small import congruence, decorrelate, matmul


class SteadyState(NamedTuple):
    """The filter x <- F x + K (y - C x) that belongs to a prediction covariance Ω."""

    covariance: Float[Array, "n n"]  # Ω
    gain: Float[Array, "n d"]  # K = F Ω C' V^-1, with V = C Ω C' + diag(noise)
    closed_loop: Float[Array, "n n"]  # L = F - K C
    decorrelator: Float[Array, "d d"]  # U, with U V U' = diag(variances)
    variances: Float[Array, " d"]


def _filter_at(covariance: Array, f: Array, c: Array, r: Array) -> SteadyState:
    unit, variances = decorrelate(congruence(c, covariance) + jnp.diag(r))
    precision = matmul(unit.T / variances[None, :], unit)
    gain = matmul(matmul(f, matmul(covariance, c.T)), precision)
    return SteadyState(covariance, gain, f - matmul(gain, c), unit, variances)


def _injected(gain: Array, q: Array, r: Array) -> Array:
    """The covariance that each step adds to the error of a filter with this gain."""
    return q + matmul(gain * r[None, :], gain.T)


@jax.custom_jvp
def _solve(f: Array, q: Array, c: Array, r: Array, start: Array) -> Array:
    def newton(carry: tuple[Array, Array, Array]) -> tuple:
        old, left, count = carry
        now = _filter_at(old, f, c, r)
        new = stein(now.closed_loop, _injected(now.gain, q, r))
        moved = jnp.max(abs(jnp.diagonal(old - new)) / (abs(jnp.diagonal(new)) + 1e-300))
        # Rounding may keep the change above 1e-10; three steps below 1e-5 then suffice.
        left = jnp.where(moved > 1e-5, left, jnp.where(moved > 1e-10, left - 1, 0))
        return new, left, count + 1

    first = (start, jnp.array(3), jnp.array(0))
    return lax.while_loop(lambda x: (x[1] > 0) & (x[2] < 63), newton, first)[0]


@_solve.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gain is optimal, so to first order it may be held while the system changes."""
    f, _, c, r, _ = primals
    now = _filter_at(_solve(*primals), f, c, r)

    def one_step(f: Array, q: Array, c: Array, r: Array) -> Array:
        return congruence(f - matmul(now.gain, c), now.covariance) + _injected(now.gain, q, r)

    return now.covariance, stein(now.closed_loop, jax.jvp(one_step, primals[:4], tangents[:4])[1])


def steady_state(
    transition: Float[Array, "n n"],
    state_noise: Float[Array, "n n"],
    observation: Float[Array, "d n"],
    noise: Float[Array, " d"],
    start: Float[Array, "n n"],
) -> SteadyState:
    """Solve Ω = F Ω F' + Q - K V K' by Newton's method (Hewer 1971).

    `start` is the stationary covariance or any later prediction covariance of the filter started
    there: all of them give a stable L. Derivatives are implicit, of any order and in either mode.
    """
    solution = _solve(transition, state_noise, observation, noise, lax.stop_gradient(start))
    return _filter_at(solution, transition, observation, noise)
