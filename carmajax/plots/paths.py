"""Data and predictions against time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carmajax.core.types import AxesLike
from carmajax.data.observations import Observations
from carmajax.plots import canvas

MOST_POINTS, MOST_MEMBERS = 20_000, 8


class Band(NamedTuple):
    """Predictions with their intervals."""

    times: Float[np.ndarray, " m"]
    mean: Float[np.ndarray, "m d"]
    bounds: Float[np.ndarray, "m d 2"]
    level: float


def _draw_data(ax: Axes, data: Observations, column: int, rows: np.ndarray, color: str) -> None:
    rows = rows[data.seen[rows, column]]
    rows = rows[:: 1 + len(rows) // MOST_POINTS]
    errors = np.broadcast_to(data.errors, data.values.shape)[rows, column]
    x, label = canvas.positions(data, data.times[rows]), canvas.series_label(data, column)
    style = {"fmt": ".", "markersize": 3, "elinewidth": 0.6, "color": color, "label": label}
    ax.errorbar(x, data.values[rows, column], errors if errors.any() else None, **style)  # type: ignore[arg-type]
    ax.set_xlabel(canvas.time_label(data))
    canvas.label_values(ax, data, column)


def draw_band(
    ax: Axes, x: np.ndarray, outer: Band, column: int, color: str, inner: Sequence[Band] = ()
) -> None:
    """With `inner` bands, from the widest to the narrowest, it is a fan."""
    order = np.argsort(x)
    ax.plot(
        x[order],
        outer.mean[order, column],
        color=color,
        linewidth=1,
        marker="o" * (len(x) == 1),
        label="prediction" if np.isfinite(outer.mean).any() else None,
    )
    for depth, band in enumerate([outer, *inner]):
        # The shades do not overlap, so that each looks as it does in the legend.
        alpha, label = 1 - 0.8 ** (depth + 1) if inner else 0.25, f"{100 * band.level:g}% band"
        lower, upper = band.bounds[order, column].T
        narrower = inner[depth].bounds[order, column].T if depth < len(inner) else None
        for edges in [(lower, upper)] if narrower is None else zip((lower, upper), narrower):
            ax.fill_between(x[order], *edges, color=color, alpha=alpha, linewidth=0, label=label)
            label = "_"


def _colors(axes: list[Axes], column: int) -> tuple[str, str]:
    """Of the data and of the model. Series that share an axes get one colour each."""
    return (f"C{column}",) * 2 if len(set(axes)) < len(axes) else (canvas.DATA, canvas.MODEL)


def draw_smoothed(
    data: Observations, band: Band, flags: np.ndarray | None, axes: list[Axes]
) -> None:
    """The data with the smoothed band, and any flagged outliers."""
    for column, ax in enumerate(axes):
        point, line = _colors(axes, column)
        draw_band(ax, canvas.positions(data, band.times), band, column, line)
        _draw_data(ax, data, column, np.arange(len(data.times)), point)
        if flags is not None and flags[:, column].any():
            rows = flags[:, column]
            where = canvas.positions(data, data.times[rows])
            ax.plot(where, data.values[rows, column], "x", color=canvas.FLAG, label="outlier")
        ax.set_title("Data and smoothed process", loc="left")
        canvas.legend_above(ax)


def draw_folded(
    ax: Axes, data: Observations, column: int, values: np.ndarray, period: float
) -> None:
    """Two cycles of the values against phase, coloured by time so that any drift shows."""
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: 1 + len(rows) // MOST_POINTS]
    times = data.times[rows] - data.times[0]
    phases = np.add.outer([0, 1], times / period % 1).ravel()
    ax.scatter(phases, np.tile(values[rows], 2), 6, np.tile(times, 2), linewidths=0)
    ax.set(xlabel="phase (dark points are early)", xlim=(0, 2))
    canvas.label_values(ax, data, column)
    unit = f" {data.time_unit}s" if data.time_unit else ""
    ax.set_title(f"Folded at {period:.6g}{unit}", loc="left")


def plot_forecast(data: Observations, bands: Sequence[Band], ax: AxesLike | None) -> Figure:
    outer, *inner = bands
    axes, x = canvas.stacked_axes(ax, data.values.shape[1]), canvas.positions(data, outer.times)
    rows = np.arange(len(data.times))
    if outer.times.min() > data.times[-1]:
        rows = rows[-max(100, 4 * len(x)) :]
    for column, panel in enumerate(axes):
        point, line = _colors(axes, column)
        _draw_data(panel, data, column, rows, point)
        draw_band(panel, x, outer, column, line, inner)
        canvas.legend_above(panel)
    return canvas.figure_of(axes[0])


def spread(members: np.ndarray) -> np.ndarray:
    """Return as many as a figure has room for, evenly from the first to the last."""
    return members[np.unique(np.linspace(0, len(members) - 1, MOST_MEMBERS).round().astype(int))]


def plot_members(
    data: Observations, bands: Sequence[Band], members: np.ndarray | None, ax: AxesLike | None
) -> Figure:
    """The bands of a few of a panel's `members`, each beside its own rows."""
    assert data.members is not None and members is not None
    axes = canvas.stacked_axes(ax, data.values.shape[1])
    shown = spread(np.unique(members))
    for i, code in enumerate(shown):
        outer, *inner = (Band._make((*(x[members == code] for x in y[:3]), y.level)) for y in bands)
        for column, panel in enumerate(axes):
            draw_band(panel, canvas.positions(data, outer.times), outer, column, f"C{i}", inner)
            _draw_data(panel, data, column, np.flatnonzero(data.members.codes == code), f"C{i}")
            panel.set_title(
                f"{len(shown)} member(s); the data have {len(data.members.labels)}", loc="left"
            )
    return canvas.figure_of(axes[0])
