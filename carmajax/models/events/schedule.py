"""The order in which values are seen and windows open."""

import dataclasses
import heapq
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.compiled import static
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array, Scalar

# Each window that is open takes a state.
_MOST_OPEN = 60
# With at most so many different steps, each one's flow is worked out once.
_FEW_STEPS = (4, 32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    """An event sees one entry, at its time or at the end of its window, or opens a window.

    A window is read from a slot: a state that integrates one series since it was last cleared.
    """

    rows: Int[Array, " m"]
    columns: Int[Array, " m"]
    sees: Bool[Array, " m"]
    times: Float[Array, " m"]
    first: Bool[Array, " m"]  # whether the process begins here, for a new member
    slots: Int[Array, " m"] | None = None  # -1 for none; the slot is cleared after the event
    widths: Float[Array, " m"] | None = None  # zero for a point
    distinct: Float[Array, " u"] | None = None  # the steps, if there are few
    which: Int[Array, " m"] | None = None
    design: Float[Array, "m s"] | None = None  # the columns whose slopes vary between members
    owners: tuple[int, ...] = static(default=())  # the series of each slot
    delayed: bool = static(default=False)  # whether the order allows for the model's delays

    def replace(self, **changes: Any) -> "Schedule":
        return dataclasses.replace(self, **changes)

    def scaled(self, unit: Scalar) -> "Schedule":
        """With times counted in this unit."""
        durations = {name: getattr(self, name) for name in ("times", "widths", "distinct")}
        return self.replace(**{name: x / unit for name, x in durations.items() if x is not None})

    def in_order(self, delays: Float[Array, " d"]) -> "Schedule":
        """As the process itself meets the events, if each series shows it this much later."""
        if self.delayed:
            return self
        keys = jax.lax.stop_gradient(self.times - jnp.asarray(delays)[self.columns])
        order, unsorted = jnp.argsort(keys, stable=True), self.replace(distinct=None, which=None)
        ordered = jax.tree.map(lambda x: jnp.asarray(x)[order], unsorted)
        return ordered.replace(first=self.first, delayed=True)


def row_by_row(steps: Float[Array, "*n"], shape: tuple[int, ...]) -> Schedule:
    """Of points in time order, which may be traced."""
    index = jnp.arange(shape[0] * shape[1])
    rows, columns = index // shape[1], index % shape[1]
    times = jnp.cumsum(steps)[rows] if steps.ndim else steps * rows
    schedule = Schedule(rows, columns, index >= 0, times, index == 0)
    if steps.ndim:
        return schedule
    return schedule.replace(
        distinct=steps * np.arange(2.0), which=1 * ((columns == 0) & (rows > 0))
    )


def _slots(starts: np.ndarray, ends: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The fewest, for windows in the order of their starts; `new` marks each member's first."""
    slots = np.zeros(len(starts), dtype=int)
    if np.all(new[1:] | (starts[1:] >= ends[:-1])):
        return slots
    busy: list[tuple[float, int]] = []
    for i, (start, end, fresh) in enumerate(zip(starts.tolist(), ends.tolist(), new.tolist())):
        busy = [] if fresh else busy
        slots[i] = slot = heapq.heappop(busy)[1] if busy and busy[0][0] <= start else len(busy)
        heapq.heappush(busy, (end, slot))
    return slots


def _windows(
    starts: np.ndarray, ends: np.ndarray, columns: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Each entry's slot, whether an event must open its window, and the series of each slot."""
    slots, opens, owners = np.full(len(starts), -1), ends > starts, list[int]()
    # A window that begins within rounding of another's end follows it.
    margin = np.minimum(4 * np.finfo(float).eps * abs(starts), 1e-6 * (ends - starts))
    for column in np.unique(columns[opens]).tolist():
        windows = np.flatnonzero((ends > starts) & (columns == column))
        windows = windows[np.lexsort((starts[windows], members[windows]))]
        new = np.diff(members[windows], prepend=-1) != 0
        slots[windows] = len(owners) + _slots((starts + margin)[windows], ends[windows], new)
        owners += [column] * (slots[windows].max() + 1 - len(owners))
        windows = windows[np.argsort(slots[windows], kind="stable")]
        before, after = windows[:-1], windows[1:]
        alike = (slots[before] == slots[after]) & (members[before] == members[after])
        opens[after] = ~alike | (starts[after] - ends[before] > margin[after])
    if len(owners) > _MOST_OPEN:
        raise ValueError(
            f"window has up to {len(owners)} windows open at once, over the limit of "
            f"{_MOST_OPEN}; for running totals, give their differences"
        )
    return slots, opens, tuple(owners)


def make_schedule(
    starts: Float[np.ndarray, "n d"],
    ends: Float[np.ndarray, "n d"],
    wanted: Bool[np.ndarray, "n d"],
    members: Int[np.ndarray, " n"] | None = None,
    ranks: Int[np.ndarray, " n"] | None = None,
    design: Float[np.ndarray, "n s"] | None = None,
) -> Schedule:
    """For the `wanted` entries, member by member. At one time, rows of lower rank come first."""
    rows, columns = np.nonzero(wanted)
    starts, ends = starts[wanted], ends[wanted]
    members = np.zeros(len(rows), dtype=int) if members is None else members[rows]
    slots, opens, owners = _windows(starts, ends, columns, members)
    entries = np.concatenate([np.arange(len(rows)), np.flatnonzero(opens)])
    sees, times = np.arange(len(entries)) < len(rows), np.concatenate([ends, starts[opens]])
    keys = (~sees, times, members[entries])
    order = np.lexsort(keys if ranks is None else (ranks[rows[entries]], *keys))
    extra = padded_length(len(order)) - len(order)
    sees, order = np.pad(sees[order], (0, extra)), np.pad(order, (0, extra), mode="edge")
    entries, times = entries[order], times[order]
    first = np.diff(members[entries], prepend=-1) != 0
    schedule = Schedule(rows[entries], columns[entries], sees, times - times.min(), first)
    schedule = schedule if design is None else schedule.replace(design=design[schedule.rows])
    if owners:
        widths = (ends - starts)[entries] * sees
        schedule = schedule.replace(slots=slots[entries], widths=widths, owners=owners)
    steps = np.diff(times, prepend=times[0]) * ~first
    for size in _FEW_STEPS:
        if len(np.unique(steps[:256])) <= size >= len(distinct := np.unique(steps)):
            which = np.searchsorted(distinct, steps)
            return schedule.replace(
                distinct=np.pad(distinct, (0, size - len(distinct))), which=which
            )
    return schedule
