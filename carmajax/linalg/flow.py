"""Transitions of dX = A X dt + dM, Cov(dM) = W dt, without roots or eigenvectors.

Over a time t the state is multiplied by F = exp(A t) and gains noise of covariance
Q = ∫_0^t exp(A u) W exp(A' u) du. Both come from a Taylor series on a short step, composed up to
the length wanted. Q is never formed as P - F P F', which cancels at short steps, and F is carried
as F - I, which keeps the digits of slow modes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from carmajax.core.arrays import iterated
from carmajax.core.types import Array
from carmajax.linalg.small import congruence, matmul, symmetrise

# The Taylor step times the bound on A's rates stays below this.
REACH = 0.25
# Enough doublings for any decay that float64 can tell from none, and too few for rounding to
# make an undamped mode look stable.
RUNGS = 56
# The relative error of `by_doubling` is the step times the fastest rate, over two to this power.
_DOUBLINGS = 80


class Flow(NamedTuple):
    """One transition: `change` is F - I and `noise` is Q, or None where Q is not wanted."""

    change: Float[Array, "*b n n"]
    noise: Float[Array, "*b n n"]

    @property
    def transition(self) -> Float[Array, "*b n n"]:
        return self.change + np.expand_dims(
            np.eye(self.change.shape[-1]), tuple(range(self.change.ndim - 2))
        )


def compose(first: Flow, second: Flow) -> Flow:
    """The transition over one interval followed by another."""
    change = first.change + second.change + matmul(second.change, first.change)
    if first.noise is None:
        return Flow(change, first.noise)
    return Flow(change, second.noise + congruence(second.transition, first.noise))


def rate_bound(drift: Float[Array, "n n"]) -> Float[Array, ""]:
    """An upper bound on the spectral radius of |A|: the 64th root of the norm of |A|^64.

    Unlike a norm of A it hardly depends on the units of the states, which in a companion matrix
    differ by many orders of magnitude.
    """

    def square(power: Array, _: None) -> tuple[PyTree, PyTree]:
        norm = power.sum() + 1e-300
        return matmul(power / norm, power / norm), norm

    _, norms = lax.scan(square, jnp.abs(lax.stop_gradient(drift)), length=7)
    return jnp.exp(jnp.sum(jnp.log(norms) * 0.5 ** np.arange(7)))


def taylor_terms(
    drift: Float[Array, "n n"], diffusion: Float[Array, "n n"] | None, count: int = 0
) -> Flow:
    """The coefficients of t, t², ... in F - I and Q, along a leading axis."""
    size = drift.shape[0]
    # Entries of Q start as late as t^(2n-1), and each needs its own digits.
    count = count or (max(12, size + 6) if diffusion is None else 2 * size + 12)

    def advance(term: Flow, order: Array) -> tuple[Flow, Flow]:
        noise = term.noise
        if noise is not None:
            noise = 2 * symmetrise(matmul(drift, noise)) / order
        return Flow(matmul(drift, term.change) / order, noise), term

    first = Flow(drift, diffusion)  # type: ignore[arg-type]
    return lax.scan(advance, first, np.arange(2.0, count + 2))[1]


def has_decayed(transition: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a transition is zero, by a test that is free of the states' units."""
    return jnp.sum(jnp.abs(transition * transition.T)) < 1e-20


def _limit(change: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Σ F^k Q F'^k by doubling, or NaN if F is not stable."""

    def running(carry: tuple[Flow, Array]) -> Array:
        # Rounding takes F - I to exactly -I once F is negligible, whatever the states' units.
        return (jnp.abs(carry[0].transition).sum() > 0) & (carry[1] < RUNGS)

    last, _ = lax.while_loop(
        running, lambda x: (compose(x[0], x[0]), x[1] + 1), (Flow(change, noise), jnp.array(0))
    )
    return symmetrise(last.noise) * jnp.where(has_decayed(last.transition), 1.0, jnp.nan)


def _stationary(flow: Flow) -> Float[Array, "n n"]:
    """The covariance that `flow` preserves. Each derivative solves the same equation again."""

    def lost(p: Array) -> Array:
        """P - F P F'."""
        moved = matmul(flow.change, p)
        return -moved - matmul(p + moved, flow.change.T)

    return lax.custom_linear_solve(
        lost,
        flow.noise,
        lambda _, q: _limit(flow.change, q),
        lambda _, q: _limit(flow.change.T, q),
    )


def stein(transition: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of P = F P F' + Q, or NaN if F is not stable."""
    return _stationary(Flow(transition - jnp.eye(len(transition)), noise))


def _short_flow(drift: Array, diffusion: Array, step: Array) -> Flow:
    return jax.tree.map(lambda x: x.sum(0), taylor_terms(drift * step, diffusion * step))


def _doubled(drift: Array, diffusion: Array, step: Array | float, rungs: int) -> tuple[Flow, Flow]:
    """The flow over `step`, and over the short step from which that was composed."""
    span = lax.stop_gradient(step) * rate_bound(drift) / REACH
    halvings = jnp.maximum(jnp.ceil(jnp.log2(span)), 0.0)
    start = _short_flow(drift, diffusion, step * 0.5**halvings)

    def rung(flow: Flow, wanted: Array) -> tuple[Flow, None]:
        return lax.cond(wanted, lambda x: compose(x, x), lambda x: x, flow), None

    return lax.scan(rung, start, jnp.arange(rungs) < halvings)[0], start


def over(drift: Float[Array, "n n"], diffusion: Float[Array, "n n"], step: Array) -> Flow:
    """The flow over `step`, for any A; NaN beyond 10^11 of its shortest time scales."""
    flow = _doubled(drift, diffusion, step, 40)[0]
    covered = lax.stop_gradient(step) * rate_bound(drift) <= REACH * 2.0**40
    return flow._replace(change=flow.change + jnp.where(covered, 0.0, jnp.nan))


def discretise(
    drift: Float[Array, "n n"], diffusion: Float[Array, "n n"], step: Float[Array, ""] | float
) -> tuple[Flow, Float[Array, "n n"]]:
    """The flow over `step`, and the stationary covariance, which is NaN if A is not stable."""
    flow, start = _doubled(drift, diffusion, step, RUNGS)
    return flow, _stationary(start)


def by_doubling(
    drift: Float[Array, "n n"],
    diffusion: Float[Array, "n n"] | None,
    steps: Float[Array, "*m"],
    doublings: int = _DOUBLINGS,
) -> Flow:
    """Return the flows over a few steps, for any A, by the smallest program that keeps all digits.

    It begins with a step so short that one Taylor term is exact, so there is nothing to decide.
    """
    first = steps[..., None, None] * 0.5**doublings
    rates = Flow(drift, diffusion)  # type: ignore[arg-type]
    start = jax.tree.map(lambda x: x[(None,) * steps.ndim] * first, rates)
    return iterated(lambda _, flow: compose(flow, flow), doublings, start)


def lyapunov(drift: Float[Array, "n n"], diffusion: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of A P + P A' + W = 0, or NaN if A is not stable."""
    return _stationary(_short_flow(drift, diffusion, REACH / rate_bound(drift)))


def repeat(flow: Flow, count: Array | int, digits: int = 40) -> Flow:
    """`flow` composed with itself `count` times, for a traced count below 2^digits."""

    def digit(carry: tuple[Flow, Flow], bit: Array) -> tuple[tuple[Flow, Flow], None]:
        total, power = carry
        chosen = jax.tree.map(lambda x: jnp.where(bit, x, 0.0), power)
        return (compose(total, chosen), compose(power, power)), None

    bits = (jnp.asarray(count).astype(int) >> np.arange(digits)) & 1 == 1
    return lax.scan(digit, (jax.tree.map(jnp.zeros_like, flow), flow), bits)[0][0]
