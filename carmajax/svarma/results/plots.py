"""Figures of a structural VARMA fit."""

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from carmajax.core.types import AxesLike
from carmajax.core.validation import as_choice
from carmajax.data.observations import Observations
from carmajax.plots import canvas
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.model import SVARMA
from carmajax.svarma.results.tables import shock_names
from carmajax.svarma.simulation import contributions

TITLES = {
    "irf": "Responses to shocks of one standard deviation",
    "cumulative": "Cumulative responses to shocks of one standard deviation",
    "fevd": "Shares of the forecast error variance",
}


def _panels(ax: AxesLike | None, rows: int, columns: int = 1) -> list[Axes]:
    if ax is None:
        size = (9.0, 2.4 * rows) if columns == 1 else (3.2 * columns, 2.3 * rows + 0.5)
        ax = plt.subplots(rows, columns, figsize=size, sharex=True, layout="constrained")[1]
    if (count := len(canvas.listed(ax))) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} matplotlib Axes, got {count}")
    return canvas.given_axes(ax, rows * columns)


def _legend(axes: list[Axes]) -> Figure:
    canvas.legend_above(axes[0])
    return canvas.figure_of(axes[0])


def _grid(
    data: Observations,
    values: Float[np.ndarray, "h d d"],
    bands: np.ndarray | None,
    title: str,
    ax: AxesLike | None,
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


def _responses(model: SVARMA, kind: str, horizon: int) -> Float[np.ndarray, "h d d"]:
    summed = kind == "cumulative"
    return np.asarray(
        model.fevd(horizon) if kind == "fevd" else model.irf(horizon, cumulative=summed)
    )


def plot_bands(
    model: SVARMA,
    data: Observations,
    kind: str,
    bands: Float[np.ndarray, "h d d 2"],
    level: float,
    ax: AxesLike | None,
) -> Figure:
    title = f"{TITLES[kind]}, with {100 * level:g}% bands"
    return _grid(data, _responses(model, kind, len(bands) - 1), bands, title, ax)


def _stack(panel: Axes, data: Observations, x: np.ndarray, parts: Float[np.ndarray, "m d"]) -> None:
    """Positive parts upwards from zero, and negative ones downwards."""
    for side, labels in ((np.maximum, shock_names(data)), (np.minimum, ())):
        colours = [f"C{j}" for j in range(parts.shape[1])]
        panel.stackplot(x, side(parts, 0).T, colors=colours, labels=labels, step="mid", linewidth=0)
    panel.margins(x=0)


def plot_history(
    data: Observations, parts: Float[np.ndarray, "m d d"], ax: AxesLike | None
) -> Figure:
    axes, x = _panels(ax, parts.shape[1]), canvas.positions(data, data.times[-len(parts) :])
    for i, panel in enumerate(axes):
        _stack(panel, data, x, parts[:, i])
        panel.plot(
            x, parts[:, i].sum(axis=1), color="black", linewidth=0.8, label="data - baseline"
        )
        panel.set_ylabel(canvas.series_label(data, i))
    return _legend(axes)


def plot_fit(fitted: FittedSVARMA, kind: str, horizon: int, ax: AxesLike | None) -> Figure:
    model, data, shocks = fitted.model, fitted.data, fitted.shocks
    if as_choice(kind, "kind", [*TITLES, "history", "shocks"]) == "history":
        return plot_history(data, contributions(model, shocks), ax)
    if kind in ("irf", "cumulative"):
        return _grid(data, _responses(model, kind, horizon), None, TITLES[kind], ax)
    shares, axes = _responses(model, "fevd", horizon), _panels(ax, data.values.shape[1])
    if kind == "shocks":
        x = canvas.positions(data, data.times[-len(shocks) :])
        for panel, values, name in zip(axes, shocks.T, shock_names(data)):
            panel.vlines(x, 0, values, color=canvas.MODEL, linewidth=1.0)
            panel.set_ylabel(name)
        return canvas.figure_of(axes[0])
    for i, panel in enumerate(axes):
        _stack(panel, data, np.arange(len(shares)), shares[:, i])
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set(ylim=(0, 1), ylabel=f"share of {canvas.series_label(data, i)}")
    axes[-1].set_xlabel("horizon")
    return _legend(axes)
