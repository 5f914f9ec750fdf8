"""Fisher's information, from the second moments of a Kalman filter and of its derivatives.

It is Σ (E[de de'] / v + dv dv' / 2v²) over the innovations e with variances v. The prediction x
and its derivatives form one linear system driven by e, so the expectation needs no integral over
frequency and is as accurate for a sharp peak as for a flat spectrum. Throughout, `changes` is a
`System` whose fields hold the derivatives along k directions, on a leading axis.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.likelihood.general.builder import build
from carmajax.likelihood.general.filter import run_filter
from carmajax.likelihood.series import Series
from carmajax.linalg.flow import stein
from carmajax.linalg.riccati import steady_state
from carmajax.linalg.small import congruence, matmul, matvec, outer, symmetrise
from carmajax.models.system import System

T = TypeVar("T")


def pushed(function: Callable[[PyTree], T], system: PyTree, changes: PyTree) -> tuple[T, T]:
    """A function of the system, and its derivatives along each direction."""
    return jax.vmap(lambda x: jax.jvp(function, (system,), (x,)), out_axes=(None, 0))(changes)


class Filter(NamedTuple):
    """The innovations form x <- F x + K e, y = mean + C x + e, Cov(e) = V."""

    transition: Float[Array, "n n"]
    gain: Float[Array, "n d"]
    observation: Float[Array, "d n"]
    variance: Float[Array, "d d"]
    mean: Float[Array, " d"]

    @property
    def closed_loop(self) -> Float[Array, "n n"]:
        return self.transition - self.gain @ self.observation


class Steady(NamedTuple):
    """The steady-state filter with its derivatives."""

    form: Filter
    change: Filter
    precision: Float[Array, "d d"]  # V^-1

    @property
    def feed(self) -> Float[Array, "k n n"]:
        """How x drives its derivatives: dx <- L dx + feed x + dK e."""
        return self.change.transition - self.form.gain[None] @ self.change.observation

    def lasting(self) -> Float[Array, "d n"]:
        """C (I - L)^-1, the sum of the innovations that follow an impulse to the state."""
        closed = self.form.closed_loop
        return jnp.linalg.solve(jnp.eye(len(closed)) - closed.T, self.form.observation.T).T

    def shifts(self) -> Float[Array, "k d"]:
        """Minus the derivatives of the mean of e."""
        return self.change.mean - self.change.mean @ (self.lasting() @ self.form.gain).T

    def level(self) -> Float[Array, " k"]:
        """The gradient of log det V."""
        return jnp.einsum("ab,iba->i", self.precision, self.change.variance)


def steady(system: System, changes: System, step: Array, noise: Float[Array, " d"]) -> Steady:
    def form(system: System) -> Filter:
        (flow, stationary), loadings = system.discretise(step), system.observation
        limit = steady_state(flow.transition, flow.noise, loadings, noise, stationary)
        variance = congruence(loadings, limit.covariance) + jnp.diag(noise)
        return Filter(flow.transition, limit.gain, loadings, variance, system.mean)

    at, change = pushed(form, system, changes)
    unit = lax.stop_gradient(jnp.sqrt(outer(*[jnp.diagonal(at.variance)] * 2)))
    return Steady(at, change, jnp.linalg.inv(at.variance / unit) / unit)


def _joint(first: Array, feed: Array, rest_move: Array) -> Array:
    """The transition of (x, dx_1, ..., dx_k): x moves by `first`, and each dx by `rest_move`."""
    count, size, _ = feed.shape
    top = jnp.concatenate([first, jnp.zeros((size, count * size))], axis=1)
    rest = jnp.concatenate([feed.reshape(-1, size), jnp.kron(np.eye(count), rest_move)], axis=1)
    return jnp.concatenate([top, rest])


def _readout(loadings: Float[Array, "d n"], changes: Float[Array, "k d n"]) -> Array:
    """The map from (x, dx_1, ..., dx_k) to minus each de, (k, d, n + k n)."""
    through_state = jnp.kron(np.eye(len(changes)), loadings).reshape(*changes.shape[:2], -1)
    return jnp.concatenate([changes, through_state], axis=2)


def steady_information(limit: Steady) -> Float[Array, "k k"]:
    """The information in each row of a long regular series."""
    form, change, precision = limit
    gains = jnp.concatenate([form.gain, *change.gain])
    joint = _joint(form.transition, limit.feed, form.closed_loop)
    moments = stein(joint, gains @ form.variance @ gains.T)
    readout, shifts = _readout(form.observation, change.observation), limit.shifts()
    relative = precision[None] @ change.variance
    return symmetrise(
        jnp.einsum("ias,st,jbt,ab->ij", readout, moments, readout, precision)
        + 0.5 * jnp.einsum("iab,jba->ij", relative, relative)
        + shifts @ precision @ shifts.T
    )


def disturbance(system: System, changes: System, step: Array) -> Float[Array, " k"]:
    """The squared relative change that each direction makes to the matrices of the sampled system.

    Rounding leaves about 1e-16 of this as information in a direction that has none.
    """
    (flow, stationary), (moved, _) = pushed(lambda s: s.discretise(step), system, changes)
    states, shocks = jnp.diagonal(stationary), jnp.diagonal(flow.noise)
    outputs = jnp.diagonal(congruence(system.observation, stationary))

    def size(change: Array, above: Array, below: Array) -> Array:
        weights = outer(jnp.where(below > 0, 1 / below, 0.0), above)
        return jnp.sum(change**2 * weights[None], axis=(1, 2))

    return (
        size(moved.change, states, states)
        + size(moved.noise, jnp.where(shocks > 0, 1 / shocks, 0.0), shocks)
        + size(changes.observation, states, outputs)
    )


def _gains(system: System, slopes: Float[Array, "r d"], design: Series) -> tuple[Array, ...]:
    """Each event's transition, loading, mean, gain and variance, and whether it sees a value."""
    built = build(system, design, by_events=True)
    model, tape = built.model, run_filter(built.model)[1]
    transitions = model.transition * ~model.restarts[:, None, None]
    regression = 0.0 if design.regressors is None else design.regressors @ slopes
    means = built.gathered(jnp.broadcast_to(system.mean, design.seen.shape) + regression)
    entries = (model.loading, means, tape.gains, tape.variances, 1.0 * model.seen)
    return transitions, *(x[:, 0] for x in entries)


@compiled
def design_information(system: System, changes: System, design: Series) -> Float[Array, "k k"]:
    """The total information in the entries of `design` that are seen; its values are not used.

    The slopes of any regressors follow the system's parameters.
    """
    shape = (0 if design.regressors is None else design.regressors.shape[1], len(system.mean))
    of_system, extra = len(changes.mean), shape[0] * shape[1]
    changes = jax.tree.map(lambda x: jnp.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), changes)
    moves = np.eye(of_system + extra)[:, of_system:].reshape(of_system + extra, *shape)
    point = (system, np.zeros(shape))
    at, moved = pushed(lambda x: _gains(x[0], x[1], design), point, (changes, moves))
    count, _, states = moved[1].shape
    size = states * (count + 1)

    def step(carry: tuple[Array, Array, Array], event: tuple) -> tuple[tuple, None]:
        moments, means, total = carry  # of (x, dx); `means` are those of the dx
        transition, loading, _, gain, variance, seen = event[0]
        feed, loading_changes, mean_changes, gain_changes, variance_changes, _ = event[1]
        joint = _joint(transition, feed, transition)
        moments, means = symmetrise(congruence(joint, moments)), matmul(means, transition.T)
        readout = _readout(loading[None], loading_changes[:, None])[:, 0]
        shifts, spread = mean_changes + matvec(means, loading), variance_changes / variance
        squares = congruence(readout, moments) + outer(shifts, shifts)
        total += seen * (squares / variance + 0.5 * outer(spread, spread))
        corrections = (gain[None, :, None] * readout[:, None, :]).reshape(-1, size)
        kept = jnp.eye(size) - jnp.pad(corrections, ((states, 0), (0, 0)))
        driven = jnp.concatenate([gain, gain_changes.ravel()])
        moments = congruence(kept, moments) + variance * outer(driven, driven)
        return (moments, means - outer(shifts, gain), total), None

    start = (jnp.zeros((size, size)), jnp.zeros((count, states)), jnp.zeros((count, count)))
    events = (at, jax.tree.map(lambda x: x.swapaxes(0, 1), moved))
    return symmetrise(lax.scan(step, start, events)[0][2])
