"""From a system and a series to a `LinearGaussian`.

Points on one path give a step for each row. Windows, lags and panels give a step for each event
of their schedule. The filter and the smoother know nothing of the difference.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.sizes import LONG
from carmajax.core.types import Array, Scalar
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.likelihood.series import Series
from carmajax.linalg import closed
from carmajax.linalg.flow import by_doubling
from carmajax.linalg.small import block_diagonal
from carmajax.models.events.feed import response
from carmajax.models.events.schedule import Schedule, row_by_row
from carmajax.models.events.stream import Moves, Stream, stream
from carmajax.models.system import System

# Up to this many steps, the flow over each is worked out alone, and not from tables.
_FEW_STEPS = 32
# The steps of a long series whose flows are held at once. A program reserves that memory even if it
# takes a fast path, and above 32 MB the system maps it afresh for each call.
_CHUNK = 512
# On an accelerator the chunks grow with the series, so that their number does not.
_PARALLEL_CHUNKS = 4


class Built(NamedTuple):
    model: LinearGaussian
    # The directions in which each restart is diffuse, each with an effect of order one.
    diffuse: Float[Array, "k f"]
    log_scale: Scalar  # the logarithm of the product of the factors that made them so
    events: Schedule | None  # in the order of the steps, unless those are the rows
    times: Float[Array, " m"]  # of the steps, on the clock of the process
    dynamics: Float[Array, "k k"]  # of all states, with those of windows and levels

    def gathered(self, entries: Array) -> Array:
        """Return an array over the series' (n, d) entries as one over the model's (m, e)."""
        if self.events is None:
            return entries
        return jnp.asarray(entries)[self.events.rows, self.events.columns][:, None]

    def placed(self, entries: Array, shape: tuple[int, ...], blank: float | bool) -> Array:
        """Return the inverse of `gathered`, with `blank` for whatever was not seen."""
        if self.events is None:
            return entries
        rows = jnp.where(self.model.seen[:, 0], self.events.rows, shape[0])
        return jnp.full(shape, blank).at[rows, self.events.columns].set(entries[:, 0], mode="drop")


def has_rows(system: System, series: Series) -> bool:
    """Whether the rows are points on one path, in time order."""
    return all(x is None for x in (series.schedule, system.delays, system.between, system.start))


def _block_moves(block: System, steps: Float[Array, " m"], levels: int, chunk: int) -> Moves:
    # One step of two states is compiled sooner without its closed form.
    if block.has_closed_forms and (len(steps) > 1 or len(block.dynamics) == 1):
        moves = closed.transitions(block.dynamics, block.diffusion, steps)
        return jnp.moveaxis(moves[0], -1, 0), jnp.moveaxis(moves[1], -1, 0)
    if len(steps) <= _FEW_STEPS and block.continuous:
        flow = by_doubling(block.dynamics, block.diffusion, steps)
    elif len(steps) == 1 and block.initial is None:
        flow = jax.tree.map(lambda x: x[None], block.discretise(steps[0])[0])
    elif len(steps) <= LONG:
        flow = block.flows(steps, levels)
    else:  # a gradient would keep dozens of matrices for every step, so chunks are recomputed
        chunks = steps.reshape(-1, math.gcd(len(steps), chunk))
        flow = lax.map(jax.checkpoint(lambda x: block.flows(x, levels), prevent_cse=False), chunks)
        flow = jax.tree.map(lambda x: x.reshape(len(steps), *x.shape[2:]), flow)
    return flow.transition, flow.noise


def _moves(system: System, steps: Float[Array, " m"], levels: int, chunk: int = _CHUNK) -> Moves:
    """Return F and Q over each step, joined from those of the system's blocks."""
    if not system.parts:
        return _block_moves(system, steps, levels, chunk)
    size, start, rows = len(system.dynamics), 0, []
    for block in map(system.part, system.parts):
        stop = start + len(block.dynamics)
        widths = ((0, 0), (0, 0), (start, size - stop))
        rows.append([jnp.pad(x, widths) for x in _block_moves(block, steps, levels, chunk)])
        start = stop
    transitions, noises = (jnp.concatenate(x, axis=1) for x in zip(*rows))
    return transitions, noises


def _length(events: Schedule, series: Series) -> Int[Array, ""] | None:
    if not series.plan.trimmed:
        return None
    return jnp.max(jnp.where(events.sees, jnp.arange(1, len(events.sees) + 1), 0))


def by_rows(system: System, series: Series, moves: Moves, initial: Array) -> LinearGaussian:
    """Return the model of a series that `has_rows`, with these transitions."""
    values, noise, _ = series.weighted(system.mean)
    return LinearGaussian(
        *moves,
        loading=jnp.asarray(system.observation)[None],
        values=values[..., None],
        noise=noise,
        seen=series.seen,
        restarts=jnp.arange(len(values)) == 0,
        initial=initial,
        length=series.rows if series.plan.trimmed else None,
    )


def _by_events(system: System, series: Series) -> tuple[LinearGaussian, Stream]:
    """Return the model with a step for each event, and the stream that it was made from."""
    events, lengths = series.schedule, None
    if events is None:
        events = row_by_row(series.steps, series.seen.shape)
        if series.steps.ndim:
            lengths = jnp.where(events.columns == 0, jnp.asarray(series.steps)[events.rows], 0.0)
    recursion = stream(system, events, lengths)
    transitions, noises, loadings = recursion.moves(partial(_moves, levels=series.plan.levels))
    events, restarts = recursion.events, recursion.steps.first
    values, noise, weights = (
        jnp.asarray(x)[events.rows, events.columns][:, None] for x in series.weighted(system.mean)
    )
    seen = (weights > 0) & events.sees[:, None]
    shift = recursion.shift
    model = LinearGaussian(
        transitions,
        noises,
        loading=loadings[:, None],
        values=values[..., None],
        noise=jnp.where(seen, noise, 1.0),
        seen=seen,
        restarts=restarts,
        initial=recursion.initial,
        intercept=None if shift is None else restarts[:, None, None] * shift[None, :, None],
        length=_length(events, series),
    )
    return model, recursion


def _with_shared_noise(
    model: LinearGaussian, cov: Float[Array, "d d"], events: Schedule | None
) -> LinearGaussian:
    """Return the model with further states for the errors of a row, which each row draws anew."""
    size = len(cov)
    fresh: Array = np.ones((1, 1, 1), dtype=bool)
    picks: Array = np.eye(size)[None]
    if events is not None:
        fresh = (events.rows != jnp.roll(events.rows, 1))[:, None, None]
        picks = events.columns[:, None, None] == np.arange(size)[None, None]

    def joined(old: Array, new: Array) -> Array:
        before, after = (0, size), (old.shape[1], 0)
        return jnp.pad(old, ((0, 0), before, before)) + jnp.pad(new, ((0, 0), after, after))

    # An entry that is not seen stands for the process itself.
    picks = 1.0 * picks * model.seen[..., None]
    loading = jnp.broadcast_to(model.loading, (*model.seen.shape, len(model.initial)))
    intercept, widths = model.intercept, ((0, 0), (0, size), (0, 0))
    return model._replace(
        transition=joined(model.transition, ~fresh * np.eye(size)[None]),
        state_noise=joined(model.state_noise, fresh * cov[None]),
        loading=jnp.concatenate([loading, picks], axis=2),
        initial=block_diagonal([model.initial, cov]),
        intercept=None if intercept is None else jnp.pad(intercept, widths),
    )


def _middles(series: Series) -> Float[Array, "n #d"]:
    """Return the time of each entry, or that of the middle of its window."""
    if (events := series.schedule) is None:
        ends = jnp.cumsum(jnp.broadcast_to(series.steps, len(series.seen)))
        return (ends - ends[0])[:, None]
    times = events.times if events.widths is None else events.times - events.widths / 2
    rows = jnp.where(events.sees, events.rows, len(series.seen))
    return jnp.zeros(series.seen.shape).at[rows, events.columns].set(times, mode="drop")


def less_known(system: System, series: Series) -> Series:
    """Return the values less the drift and the response to inputs, with their classes' noise."""
    if system.classes is not None and series.classes is not None:
        known = jnp.broadcast_to(series.noise, series.seen.shape)
        series = series.replace(noise=known + jnp.asarray(system.classes)[series.classes])
    values = series.values
    if system.slope is not None:
        values = values - _middles(series) * system.slope[None] * series.seen
    if system.response is not None and series.feed is not None:
        values = values - response(system.response, series.feed) * series.seen
    return series.replace(values=values)


def _diffuse(system: System, initial: Array, times: Array, free: bool) -> tuple[Array, Scalar]:
    size = len(initial)
    if free:
        variances = lax.stop_gradient(initial.diagonal())
        spreads = jnp.where(variances > 0, jnp.sqrt(variances), 1.0)
        return jnp.diag(spreads)[:, : len(system.dynamics)], 0.0
    if system.flat is None or not system.unit_roots:
        return jnp.zeros((size, 0)), 0.0
    step = lax.stop_gradient(jnp.ptp(times) / len(times))
    scales = jnp.where(step > 0, step, 1.0) ** (-1.0 * np.array(system.flat_labels)[:, 1])
    directions = jnp.pad(system.flat * scales[None], ((0, size - len(system.flat)), (0, 0)))
    return directions, jnp.log(scales).sum()


def build(system: System, series: Series, by_events: bool = False) -> Built:
    """Return the arrays for the filter. With `by_events`, each step has one entry in any case."""
    events, steps, dynamics = None, jnp.atleast_1d(series.steps), system.dynamics
    if by_events or not has_rows(system, series):
        model, recursion = _by_events(system, series)
        events, times, dynamics = recursion.events, recursion.times, recursion.system.dynamics
    else:
        chunk = len(steps) // _PARALLEL_CHUNKS if series.plan.parallel else _CHUNK
        moves = _moves(system, steps, series.plan.levels, chunk)
        model = by_rows(system, series, moves, system.first_covariance())
        times = jnp.cumsum(steps) if series.steps.ndim else steps * jnp.arange(len(series.seen))
    if system.noise is not None:
        model = _with_shared_noise(model, system.noise, events)
        dynamics = jnp.pad(dynamics, (0, len(system.noise)))
    diffuse = _diffuse(system, model.initial, times, series.plan.initial == "free")
    return Built(model, *diffuse, events, times, dynamics)


def counted_entries(built: Built, system: System, initial: str) -> Bool[Array, "m e"]:
    """Return the entries that were seen, less those on which the likelihood is conditioned."""
    seen, restarts = built.model.seen, built.model.restarts
    if initial == "stationary" and not system.conditioned:
        return seen
    members = jnp.cumsum(restarts) - 1
    if initial == "free":  # the first of each member, one for each state
        ranks = jnp.cumsum(seen.ravel()).reshape(seen.shape) - seen
        earlier = jax.ops.segment_min(ranks[:, 0], members, len(members))[members]
        return seen & (ranks - earlier[:, None] >= built.diffuse.shape[1])
    steps = jnp.arange(len(seen))
    rows = steps if built.events is None else jnp.asarray(built.events.rows)
    shown: Array = jnp.any(seen, axis=1, keepdims=True)
    if system.conditioned and built.events is None:
        shown = seen
    elif system.conditioned and built.events is not None:
        shown &= built.events.columns[:, None] == np.arange(len(system.flat_labels))[None]
    # The step by which all that is taken as given has been seen.
    candidates = jnp.where(shown, steps[:, None], len(seen) - 1)
    last = jax.ops.segment_min(candidates, members, len(members)).max(axis=1)[members]
    return seen & ((steps > last) & (rows != rows[last]))[:, None]
