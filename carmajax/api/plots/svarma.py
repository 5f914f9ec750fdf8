"""Figures of a structural VARMA fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from carmajax.api.plots import canvas
from carmajax.api.specification import as_choice
from carmajax.api.svarma.tables import shock_names
from carmajax.data.observations import Observations

if TYPE_CHECKING:
    from carmajax.api.svarma.bands import SVARMABootstrap
    from carmajax.api.svarma.history import History
    from carmajax.api.svarma.result import SVARMAFit

_TITLES = {
    "irf": "Responses to shocks of one standard deviation",
    "cumulative": "Cumulative responses to shocks of one standard deviation",
    "fevd": "Shares of the forecast error variance",
}


def _panels(ax: Any, rows: int, columns: int = 1) -> list[Axes]:
    if ax is None:
        size = (9.0, 2.4 * rows) if columns == 1 else (3.2 * columns, 2.3 * rows + 0.5)
        ax = plt.subplots(rows, columns, figsize=size, sharex=True, layout="constrained")[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} matplotlib Axes, got {np.size(ax)}")
    return canvas.given_axes(ax, rows * columns)


def _legend(axes: list[Axes]) -> Figure:
    axes[0].legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0
    )
    return canvas.figure_of(axes[0])


def _grid(
    data: Observations, values: Float[np.ndarray, "h d d"], bands: Any, title: str, ax: Any
) -> Figure:
    size, steps = values.shape[1], np.arange(len(values))
    axes = _panels(ax, size, size)
    for (i, j), panel in zip(np.ndindex(size, size), axes):
        panel.axhline(0, color=canvas.DATA, linewidth=0.6)
        if bands is not None:
            panel.fill_between(
                steps, *bands[:, i, j].T, color=canvas.MODEL, alpha=0.25, linewidth=0
            )
        panel.plot(steps, values[:, i, j], color=canvas.MODEL, marker="o" * (len(steps) == 1))
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.set(
            title=shock_names(data)[j] * (i == 0),
            xlabel="horizon" * (i == size - 1),
            ylabel=canvas.series_label(data, i) * (j == 0),
        )
    if ax is None:
        canvas.figure_of(axes[0]).suptitle(title)
    return canvas.figure_of(axes[0])


def plot_bands(found: "SVARMABootstrap", kind: str, horizon: int, level: float, ax: Any) -> Figure:
    fit, summed = found._fit, as_choice(kind, "kind", _TITLES) == "cumulative"
    if kind == "fevd":
        values, bands = fit.fevd(horizon), found.fevd_bands(horizon, level)
    else:
        values = fit.irf(horizon, cumulative=summed)
        bands = found.irf_bands(horizon, level, cumulative=summed)
    return _grid(fit._data, values, bands, f"{_TITLES[kind]}, with {100 * level:g}% bands", ax)


def _stack(panel: Axes, data: Observations, x: np.ndarray, parts: Float[np.ndarray, "m d"]) -> None:
    """Positive parts upwards from zero, and negative ones downwards."""
    for side, labels in ((np.maximum, shock_names(data)), (np.minimum, ())):
        colours = [f"C{j}" for j in range(parts.shape[1])]
        panel.stackplot(x, side(parts, 0).T, colors=colours, labels=labels, step="mid", linewidth=0)
    panel.margins(x=0)


def plot_history(history: "History", ax: Any) -> Figure:
    data, parts = history._data, history.contributions
    axes, x = _panels(ax, parts.shape[1]), canvas.positions(data, data.times[-len(parts) :])
    for i, panel in enumerate(axes):
        _stack(panel, data, x, parts[:, i])
        panel.plot(
            x, parts[:, i].sum(axis=1), color="black", linewidth=0.8, label="data - baseline"
        )
        panel.set_ylabel(canvas.series_label(data, i))
    return _legend(axes)


def plot_fit(fit: "SVARMAFit", kind: str, horizon: int, ax: Any) -> Figure:
    data = fit._data
    if as_choice(kind, "kind", [*_TITLES, "history", "shocks"]) == "history":
        return plot_history(fit.historical_decomposition(), ax)
    if kind in ("irf", "cumulative"):
        return _grid(data, fit.irf(horizon, cumulative=kind != "irf"), None, _TITLES[kind], ax)
    shares, axes = fit.fevd(horizon), _panels(ax, data.values.shape[1])
    if kind == "shocks":
        x = canvas.positions(data, data.times[-fit.nobs :])
        for panel, values, name in zip(axes, fit._shocks.T, shock_names(data)):
            panel.vlines(x, 0, values, color=canvas.MODEL, linewidth=1.0)
            panel.set_ylabel(name)
        return canvas.figure_of(axes[0])
    for i, panel in enumerate(axes):
        _stack(panel, data, np.arange(len(shares)), shares[:, i])
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set(ylim=(0, 1), ylabel=f"share of {canvas.series_label(data, i)}")
    axes[-1].set_xlabel("horizon")
    return _legend(axes)
