"""A series as a stream of events, with the start that its plan asks for."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Scalar
from carmajax.likelihood.series import Series
from carmajax.models.events.schedule import row_by_row
from carmajax.models.events.stream import Stream, stream
from carmajax.models.system import System


class Entries(NamedTuple):
    stream: Stream
    values: Float[Array, " m"]  # less the mean
    noises: Float[Array, " m"]  # one where nothing is seen
    seen: Bool[Array, " m"]
    flat: Float[Array, "k f"]  # the directions of a flat start, each with an effect of order one
    log_volume: Scalar  # of that scaling


def needs_events(system: System, series: Series) -> bool:
    """Whether the plain filters, which go row by row from a proper start, would not do."""
    given = (series.schedule, system.flat, system.delays, system.between, system.start)
    return any(x is not None for x in given) or series.plan.initial != "stationary"


def require_suited(system: System, placed: bool, grouped: bool, initial: str) -> None:
    """For data that have windows or members if `placed`."""
    if placed and not system.continuous:
        raise ValueError("window and group need a model in continuous time")
    if system.delays is not None and (grouped or initial != "stationary"):
        raise ValueError(f"lags cannot be combined with {'group' if grouped else 'initial'}")
    if system.unit_roots and initial != "stationary":
        raise ValueError(
            f"initial={initial!r} is for a stationary model; a unit root has a flat start"
        )
    if system.unit_roots and system.between is not None:
        raise ValueError("random_mean is not identified beside a unit root, which frees each level")
    if system.unit_roots > 1 and grouped:
        raise ValueError("group takes a model with at most one unit root")


def entries(system: System, series: Series) -> Entries:
    events, lengths = series.schedule, None
    if events is None:
        events = row_by_row(series.steps, series.seen.shape)
        if series.steps.ndim:
            lengths = jnp.where(events.columns == 0, jnp.asarray(series.steps)[events.rows], 0.0)
    found = stream(system, events, lengths)
    size, count, at = (
        len(found.initial),
        system.unit_roots,
        (found.events.rows, found.events.columns),
    )
    flat, log_volume = jnp.zeros((size, 0)), jnp.zeros(())
    if series.plan.initial == "free":
        spreads = lax.stop_gradient(found.initial.diagonal())
        flat = jnp.diag(jnp.where(spreads > 0, jnp.sqrt(spreads), 1.0))[:, : len(system.dynamics)]
    elif system.flat is not None and count:
        # Column j gives a polynomial of degree j in the time.
        step = lax.stop_gradient(jnp.ptp(events.times) / len(events.times))
        scales = jnp.where(step > 0, step, 1.0) ** -np.arange(1.0 * count)
        flat = jnp.pad(system.flat * scales[None], ((0, size - len(system.flat)), (0, 0)))
        log_volume = jnp.log(scales).sum()
    seen = jnp.asarray(series.seen)[at] & found.events.sees
    noises = jnp.where(seen, jnp.broadcast_to(series.noise, series.seen.shape)[at], 1.0)
    values = jnp.asarray(series.values - system.mean[None])[at]
    return Entries(found, values, noises, seen, flat, log_volume)
