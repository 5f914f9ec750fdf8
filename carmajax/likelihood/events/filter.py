"""The Kalman filter over events, with an exact flat start (Koopman 1997).

The state's covariance is P + κ G Π G' as κ grows without bound. An entry that meets the second
term fixes one of its directions: it takes the limit of the gain, and has no innovation.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PyTree

from carmajax.core.types import Array
from carmajax.likelihood.events.entries import Entries, entries
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.small import congruence, matmul, matvec, outer, symmetrise
from carmajax.models.system import System

_CHUNK = 1024
# A smaller share of a squared loading is rounding.
_MET = 1e-22


class _State(NamedTuple):
    mean: Float[Array, " k"]
    covariance: Float[Array, "k k"]
    flat: Float[Array, "k f"] | None  # G
    open: Float[Array, "f f"] | None  # Π
    taken: Int[Array, ""] | None  # of the member's entries so far
    anchor: Int[Array, ""] | None  # its first row


class Filtered(NamedTuple):
    errors: Float[Array, "*m"]
    variances: Float[Array, "*m"]
    counted: Bool[Array, "*m"]  # false for an entry that is not seen, or is conditioned on
    volumes: Float[Array, "*m"] | None  # u'u of an entry that fixes a direction, or else one
    states: tuple[Array, Array, Array] | None  # the mean, P, and which states are still flat


def _fixing(
    state: _State, first: Array, transition: Array, loading: Array, start: Array
) -> tuple[_State, Array, Array]:
    """The state with G and Π moved on, u = Π G' c, and whether that is more than rounding."""
    assert state.flat is not None and state.open is not None
    flat = jnp.where(first, start, matmul(transition, state.flat))
    left = jnp.where(first, jnp.eye(start.shape[1]), state.open)
    whole = matvec(flat.T, loading)
    met = matvec(left, whole)
    is_met = (jnp.sum(met**2) > _MET * jnp.sum(whole**2)) & (jnp.trace(left) > 0.5)
    return state._replace(flat=flat, open=left), met, is_met


def _step(own: Entries, initial: str, keep: bool, state: _State, event: tuple) -> PyTree:
    transition, shock, loading, first, row, value, noise, seen = event
    mean, start = matvec(transition, state.mean), own.flat
    mean = mean if own.stream.shift is None else mean + first * own.stream.shift
    covariance = symmetrise(congruence(transition, state.covariance) + shock)
    cross = matvec(covariance, loading)
    variance, error = jnp.sum(loading * cross) + noise, value - jnp.sum(loading * mean)
    counted, volume, unknown = seen, None, jnp.zeros(len(mean), dtype=bool)
    if state.flat is None:
        gain = cross * (seen / variance)
    else:
        state, met, fixes = _fixing(state, first, transition, loading, start)
        assert state.flat is not None and state.open is not None
        fixes &= seen
        counted, volume = seen & ~fixes, jnp.where(fixes, jnp.sum(met**2), 1.0)
        variance = jnp.where(fixes, 1.0, variance)
        gain = jnp.where(fixes, matvec(state.flat, met) / volume, cross * (seen / variance))
        left = state.open - outer(met, met) * (fixes / volume)
        rest, whole = (jnp.sum(x**2, axis=1) for x in (matmul(state.flat, left), state.flat))
        unknown = (rest > _MET * whole) & (jnp.trace(left) > 0.5)
        state = state._replace(open=left)
    if state.taken is not None:
        count = jnp.where(first, 0, state.taken)
        state, counted = state._replace(taken=count + seen), counted & (count >= start.shape[1])
    if state.anchor is not None:
        anchor = jnp.where(first, -1, state.anchor)
        anchor = jnp.where(seen & (anchor < 0), row, anchor)
        state, counted = state._replace(anchor=anchor), counted & (row != anchor)
    # Joseph's form, which holds for any gain.
    covariance = covariance - outer(gain, cross)
    covariance = covariance - outer(matvec(covariance, loading) - noise * gain, gain)
    state = state._replace(mean=mean + gain * error, covariance=covariance)
    states = (state.mean, covariance, unknown) if keep else None
    return state, Filtered(error, variance, counted, None if initial == "free" else volume, states)


def run(own: Entries, series: Series, keep: bool = False) -> Filtered:
    """With `keep`, the state after each event is kept."""
    (size, count), initial, stream = own.flat.shape, series.plan.initial, own.stream
    step = partial(_step, own, initial, keep)
    body = jax.checkpoint(step, prevent_cse=False) if size == 1 else step

    def chunk(state: _State, part: tuple) -> tuple[_State, Filtered]:
        moves = stream.moves(part[0], series.plan.levels)
        return lax.scan(body, state, (*moves, part[0].first, *part[1:]))

    flat = (own.flat, jnp.eye(count)) if count else (None, None)
    marks = (jnp.zeros((), int) if initial == x else None for x in ("free", "conditional"))
    start = _State(jnp.zeros(size), stream.initial, *flat, *marks)
    events = (stream.steps, stream.events.rows, own.values, own.noises, own.seen)
    length = len(own.values)
    if length <= 4 * _CHUNK:
        return chunk(start, events)[1]
    # A gradient would keep dozens of matrices for every event; chunks are recomputed instead.
    parts = jax.tree.map(lambda x: x.reshape(-1, math.gcd(length, _CHUNK)), events)
    found = lax.scan(jax.checkpoint(chunk, prevent_cse=False), start, parts)[1]
    return jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), found)


def event_innovations(system: System, series: Series) -> Innovations:
    """Errors in predicting each entry from the events before it."""
    own = entries(system, series)
    found, events = run(own, series), own.stream.events
    errors = jnp.where(found.counted, found.errors, 0.0)
    variances = jnp.where(found.counted, found.variances, 1.0)
    deviance = jnp.sum(jnp.log(variances) + errors**2 / variances)
    deviance -= np.log(2 * np.pi) * jnp.sum(own.seen & ~found.counted)
    if found.volumes is not None:
        # Each fixing entry of a member that fixes all directions bears its share of the scaling.
        share = own.log_volume / own.flat.shape[1]
        deviance += jnp.log(found.volumes).sum() - 2 * share * jnp.sum(own.seen & ~found.counted)

    def placed(x: Array, blank: float | bool) -> Array:
        rows = jnp.where(own.seen, events.rows, len(series.seen))
        return jnp.full(series.seen.shape, blank).at[rows, events.columns].set(x, mode="drop")

    return Innovations(
        placed(errors, 0.0), placed(variances, 1.0), deviance, placed(found.counted, False)
    )
