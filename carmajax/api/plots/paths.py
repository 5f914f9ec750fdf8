"""Data and predictions against time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carmajax.api.plots import canvas
from carmajax.api.prediction import Forecast
from carmajax.data.observations import Observations
from carmajax.models.base import system_of

if TYPE_CHECKING:
    from carmajax.api.forecasting import Forecasting

_MOST_POINTS = 20_000


def _draw_data(ax: Axes, data: Observations, column: int, rows: np.ndarray, color: str) -> None:
    rows = rows[data.seen[rows, column]]
    rows = rows[:: 1 + len(rows) // _MOST_POINTS]
    errors = np.broadcast_to(data.errors, data.values.shape)[rows, column]
    x, label = canvas.positions(data, data.times[rows]), canvas.series_label(data, column)
    style = {"fmt": ".", "markersize": 3, "elinewidth": 0.6, "color": color, "label": label}
    ax.errorbar(x, data.values[rows, column], errors if errors.any() else None, **style)  # type: ignore[arg-type]
    ax.set(xlabel="time" if data.calendar is None else "date", ylabel=label)


def _draw_band(
    ax: Axes, x: np.ndarray, found: Forecast, column: int, level: float, color: str
) -> None:
    order = np.argsort(x)
    lower, upper = found._bounds(level)[order, column].T
    ax.plot(
        x[order],
        found._mean[order, column],
        color=color,
        linewidth=1,
        marker="o" * (len(x) == 1),
        label="prediction",
    )
    ax.fill_between(
        x[order], lower, upper, color=color, alpha=0.25, linewidth=0, label=f"{100 * level:g}% band"
    )


def _colors(axes: list[Axes], column: int) -> tuple[str, str]:
    """Of the data and of the model. Series that share an axes get one colour each."""
    return (f"C{column}",) * 2 if len(set(axes)) < len(axes) else (canvas.DATA, canvas.MODEL)


def draw_smoothed(fit: "Forecasting", axes: list[Axes], level: float) -> None:
    """The data with the smoothed band, and any flagged outliers."""
    data = fit._data
    times = data.times[:: 1 + len(data.times) // _MOST_POINTS]
    regressors = (
        None if data.regressors is None else data.regressors[:: 1 + len(data.times) // _MOST_POINTS]
    )
    if regressors is None and system_of(fit.model).continuous:
        times = np.union1d(times, np.linspace(data.times[0], data.times[-1], 2000))
    found = fit._predict(times, times, regressors, noise=False)
    flags = fit._estimate.details.get("outliers")
    for column, ax in enumerate(axes):
        point, line = _colors(axes, column)
        _draw_band(ax, canvas.positions(data, times), found, column, level, line)
        _draw_data(ax, data, column, np.arange(len(data.times)), point)
        if flags is not None and flags[:, column].any():
            rows = flags[:, column]
            where = canvas.positions(data, data.times[rows])
            ax.plot(where, data.values[rows, column], "x", color=canvas.FLAG, label="outlier")
        ax.set_title("Data and smoothed process", loc="left")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)


def plot_forecast(found: Forecast, level: float, ax: Any) -> Figure:
    data = found._data
    axes, x = canvas.stacked_axes(ax, data.values.shape[1]), canvas.positions(data, found._times)
    rows = np.arange(len(data.times))
    if found._times.min() > data.times[-1]:
        rows = rows[-max(100, 4 * len(x)) :]
    for column, panel in enumerate(axes):
        point, line = _colors(axes, column)
        _draw_data(panel, data, column, rows, point)
        _draw_band(panel, x, found, column, level, line)
        panel.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0
        )
    return canvas.figure_of(axes[0])
