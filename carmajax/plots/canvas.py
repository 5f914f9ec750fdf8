"""What all figures share."""

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carmajax.core.types import AxesLike, Index
from carmajax.data.calendar import is_pandas
from carmajax.data.observations import Observations

DATA, MODEL, FLAG = "0.25", "C0", "C3"


def literal(text: object) -> str:
    """The user's text, safe from being read as mathtext or hidden from a legend."""
    return str(text).replace("$", r"\$").replace("_", "\u200b_", str(text).startswith("_"))


def series_label(data: Observations, column: int) -> str:
    if data.names is not None and data.names[column] is not None:
        return literal(data.names[column])
    return "y" if data.values.shape[1] == 1 else f"y[{column}]"


def listed(ax: AxesLike | None) -> list[Axes]:
    return list(np.asarray(ax, dtype=object).ravel())


def given_axes(ax: AxesLike | None, count: int) -> list[Axes]:
    """The user's axes, one for each of `count` panels; a single one takes them all."""
    axes = listed(ax)
    if len(axes) not in (1, count) or not all(isinstance(x, Axes) for x in axes):
        raise ValueError(f"ax must be one matplotlib Axes or {count} of them, got {ax!r}")
    return axes * (count // len(axes))


def stacked_axes(
    ax: AxesLike | None, count: int, width: float = 9.0, height: float = 3.2
) -> list[Axes]:
    """`given_axes`, or a new figure with the panels one above another."""
    if ax is not None:
        return given_axes(ax, count)
    size = (width, height * count)
    return list(plt.subplots(count, 1, figsize=size, layout="constrained", squeeze=False)[1][:, 0])


def figure_of(axes: Axes) -> Figure:
    return axes.figure.figure  # the whole figure, also from within a subfigure


def plottable(t: Index) -> np.ndarray:
    """Times or dates as an array for the horizontal axis."""
    if is_pandas(t, "PeriodIndex"):
        t = t.to_timestamp()
    if is_pandas(t, "TimedeltaIndex"):
        t = t / np.timedelta64(1, "D")
    return np.asarray(t.tz_localize(None) if is_pandas(t, "DatetimeIndex") else t)


def positions(data: Observations, times: np.ndarray) -> np.ndarray:
    """Where times on the data's clock lie on the horizontal axis: at dates, if it has any."""
    if data.calendar is None:
        if data.index_ignored and np.all(np.diff(np.asarray(data.index)) > 0):
            return _carried(times, data.times, np.asarray(data.index, dtype=float))
        return times
    if data.index is None:
        return times
    dates = plottable(data.index)[slice(None) if data.order is None else data.order]
    ticks = dates.astype("M8[us]").astype(float)
    return _carried(times, data.times, ticks).astype("int64").astype("M8[us]")


def _carried(times: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, continued beyond the ends at the average slope."""
    slope = (values[-1] - values[0]) / (known[-1] - known[0] or 1.0)
    return np.interp(times, known, values) + slope * (times - np.clip(times, known[0], known[-1]))
