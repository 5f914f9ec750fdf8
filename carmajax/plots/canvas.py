"""What all figures share."""

import re

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

from carmajax.core.types import AxesLike, Index, Keywords
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.observations import Observations

DATA, MODEL, FLAG = "0.25", "C0", "C3"
# Such as mag, Vmag, mag_r, psfMag and magnitude, but not image or magnetic.
_MAGNITUDE = re.compile(r"mag(nitudes?|s)?(?![a-z])|^(mag|magnitude)[ugrizy]?$", re.I)


def literal(text: object) -> str:
    """The user's text, safe from being read as mathtext or hidden from a legend."""
    return str(text).replace("$", r"\$").replace("_", "\u200b_", str(text).startswith("_"))


def series_label(data: Observations, column: int) -> str:
    if data.names is not None and data.names[column] is not None:
        return literal(data.names[column])
    name = literal(data.captions.value or "y")
    return name if data.values.shape[1] == 1 else f"{name}[{column}]"


def label_values(ax: Axes, data: Observations, column: int) -> None:
    """With the series' name and unit. Magnitudes run upside down."""
    label = series_label(data, column)
    name, unit = (data.captions.value, data.captions.unit(column))
    if name and data.names is not None and not data.vector:
        label = f"{literal(name)}, {label}"
    ax.set_ylabel(f"{label} ({literal(unit)})" if unit else label)
    if _MAGNITUDE.search(unit or label):
        ax.yaxis.set_inverted(True)


def time_label(data: Observations) -> str:
    name = data.captions.time or (data.index.name if data.index_ignored else None)
    if data.calendar is not None:
        return literal(name or "date")
    unit = None if data.index_ignored else data.time_unit
    return literal(name or "time") + (f" ({unit}s)" if unit else "")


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
        labels = np.asarray(data.in_time_order(data.index), float) if data.index_ignored else None
        rising = labels is not None and np.all(np.diff(labels) > 0)
        return _carried(times, data.times, labels) if labels is not None and rising else times
    if data.index is None:
        return times
    if not data.has_points:  # the rows' dates are not in order, or are not those of their middles
        return plottable(data.calendar.dates(times))
    dates = plottable(data.in_time_order(data.clock.dates))
    ticks = dates.astype("M8[us]").astype(float)
    return _carried(times, data.times, ticks).astype("int64").astype("M8[us]")


def _carried(times: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, continued beyond the ends at the average slope."""
    slope = (values[-1] - values[0]) / (known[-1] - known[0] or 1.0)
    return np.interp(times, known, values) + slope * (times - np.clip(times, known[0], known[-1]))


def legend_above(ax: Axes) -> None:
    """For a wide panel, beside its title."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0)


def legend_below(ax: Axes, *entries: list) -> Legend:
    """For a narrow panel, beneath the label of its axis. It then covers no data."""
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    place: Keywords = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    return ax.legend(*entries, **place, ncols=2, fontsize="x-small", frameon=False, borderaxespad=0)
