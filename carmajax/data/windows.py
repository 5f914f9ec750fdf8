"""The windows over which values are averages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import is_traced
from carmajax.data.clock import Clock, dates_in, read_clock, spans
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.labelled.matching import aligned, index_of

Windows = Float[np.ndarray, "2 n d"]


def window_sides(window: Any) -> tuple:
    if is_traced(window):
        raise TypeError("window must be concrete, for it settles the order of the filter's steps")
    if is_pandas(window, "IntervalIndex"):
        return window.left, window.right
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise TypeError(f"window must be a pair (start, end), got {type(window).__name__}")
    return tuple(x if isinstance(x, list | tuple | Mapping) or np.ndim(x) else [x] for x in window)


def window_rows(window: object) -> int:
    return len(window_sides(window)[0])


def _flat(side: Any) -> tuple[Any, np.ndarray]:
    """The entries that are given, row by row, and the mask of those."""
    import pandas as pd

    if foreign.library(side) == "astropy":
        return side.ravel(), np.ones(side.shape, dtype=bool)
    side = foreign.native(side)
    flat = pd.Index(
        np.asarray(side).ravel() if np.ndim(side) > 1 or hasattr(side, "devices") else side
    )
    return flat[~flat.isna()], ~flat.isna().reshape(np.shape(side))


def read_windows(
    window: Any, y: Any, seen: Bool[np.ndarray, "n d"], unit: str | None, like: Clock | None
) -> tuple[Clock, Windows]:
    """The clock has the middle of each row as its time, and its latest start as its date."""
    (rows, columns), sides = seen.shape, window_sides(window)
    borrowed = index_of(sides[0]) if index_of(y) is None else None
    sides = tuple(aligned(x, y, "window", borrowed) for x in sides)
    for side in sides:
        if np.shape(side) not in ((rows,), (rows, 1), (rows, columns)):
            raise ValueError(
                f"the start and end of window must have shape ({rows},), or ({rows}, {columns}) "
                f"with a column for each series; got {np.shape(side)}"
            )
    flats, masks = zip(*map(_flat, sides))
    start, end = (dates_in(x, "window", like and like.scale) for x in flats)
    if (start is None) != (end is None):
        raise ValueError("the start and end of window must both be dates, or both be numbers")
    if start is None or end is None:
        first, unit = spans(flats[0], unit, "window")
        both = np.concatenate([first, spans(flats[1], unit, "window")[0]])
    else:
        zones = [getattr(x, "tz", None) for x in (start, end)]
        if zones.count(None) == 1:
            raise ValueError("the start and end of window must both have a time zone, or neither")
        both = start.append(end.tz_convert(zones[0]) if zones[0] else end)
    clock = read_clock(None, len(both), None, both, unit, like)
    assert clock.times is not None
    places = np.full((2, rows, columns), -1)
    for side_places, mask, offset in zip(places, masks, (0, masks[0].sum())):
        side_places[:] = np.where(mask, offset + mask.cumsum().reshape(mask.shape) - 1, -1).reshape(
            rows, -1
        )
    given, windows = np.asarray((places >= 0).all(axis=0)), np.asarray(clock.times)[places]
    if (wrong := (seen & ~given).any(axis=1) | ~given.any(axis=1)).any():
        raise ValueError(
            f"window is missing in row {wrong.argmax()}; drop that row, or give it one"
        )
    if (wrong := (given & (windows[1] < windows[0])).any(axis=1)).any():
        raise ValueError(
            f"window ends before it starts in row {wrong.argmax()}; give (start, end), which are "
            "equal for a point"
        )
    used = np.where(seen.any(axis=1, keepdims=True), seen, given)
    latest = np.arange(rows), np.where(used, windows[0], -np.inf).argmax(axis=1)
    windows = np.where(given[None], windows, windows[:, *latest][..., None])
    dates = None if clock.dates is None else clock.dates[places[0][latest]]
    return clock._replace(times=windows[:, *latest].mean(axis=0), dates=dates, name=None), windows


def require_independent(windows: Float[np.ndarray, "2 m"], members: np.ndarray, label: str) -> None:
    """Exact averages are differences of one integral, and must not close a loop among its times."""
    from scipy.sparse import coo_array, csgraph

    times, owners = windows.ravel(), np.tile(members, 2)
    order = np.lexsort((times, owners))
    margin = 1e-9 * np.diff(windows, axis=0).min()
    apart = (np.diff(times[order]) > margin) | (np.diff(owners[order]) != 0)
    nodes = np.append(0, apart.cumsum())[order.argsort()].reshape(2, -1)
    graph = coo_array((np.ones(nodes.shape[1]), tuple(nodes)), shape=(nodes.max() + 1,) * 2)
    if nodes.shape[1] > graph.shape[0] - csgraph.connected_components(graph)[0]:
        raise ValueError(
            f"some averages in {label} follow from others, as a year does from its months, and "
            "have no measurement error; drop them, give yerr, or fit with jitter=True"
        )
