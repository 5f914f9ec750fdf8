"""Figures of the components of a sum, the likelihood of a lag, lagged effects and responses."""

import itertools

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carmajax.core.types import AxesLike
from carmajax.data.observations import Observations
from carmajax.plots import canvas
from carmajax.plots.paths import Band, draw_band


def plot_components(data: Observations, bands: dict[str, Band], ax: AxesLike | None) -> Figure:
    axes = canvas.stacked_axes(ax, len(bands), height=2.4)
    for panel, (name, band) in zip(axes, bands.items()):
        for column in range(data.values.shape[1]):
            draw_band(panel, canvas.positions(data, band.times), band, column, f"C{column}")
        panel.set(xlabel=canvas.time_label(data))
        panel.set_title(canvas.literal(name), loc="left")
    return canvas.figure_of(axes[0])


def draw_lag(
    ax: Axes, name: str, lags: np.ndarray, logliks: np.ndarray, ends: np.ndarray, unit: str | None
) -> None:
    """Falls beyond ten are squeezed, so that both the peak and the whole range show."""
    ax.plot(lags, logliks - logliks.max(), color=canvas.MODEL, linewidth=1)
    ax.axvspan(*ends, color=canvas.MODEL, alpha=0.2, linewidth=0)
    ax.set_yscale("symlog", linthresh=10)
    ax.set(xlabel=name + (f" ({unit}s)" if unit else ""), ylabel="log-likelihood less its maximum")


def _draw_curve(
    ax: Axes,
    data: Observations,
    gaps: np.ndarray,
    curve: np.ndarray,
    bounds: np.ndarray,
    label: str,
) -> None:
    ax.plot(gaps, curve, color=canvas.MODEL)
    ax.fill_between(gaps, *bounds.T, color=canvas.MODEL, alpha=0.25, linewidth=0)
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.set(xlabel=label + (f" ({data.time_unit}s)" if data.time_unit else ""))


def plot_effects(
    data: Observations,
    gaps: Float[np.ndarray, " m"],
    effects: Float[np.ndarray, "m d d"],
    bounds: Float[np.ndarray, "m d d 2"],
    ax: AxesLike | None,
) -> Figure:
    size = effects.shape[1]
    if ax is None:
        ax = plt.subplots(size, size, figsize=(4 * size, 3 * size), layout="constrained")[1]
    axes = canvas.given_axes(ax, size**2)
    for panel, (i, j) in zip(axes, np.ndindex(size, size)):
        _draw_curve(panel, data, gaps, effects[:, i, j], bounds[:, i, j], "time between")
        source, target = (canvas.series_label(data, k) for k in (j, i))
        panel.set_title(f"{source} on later {target}", loc="left")
    return canvas.figure_of(axes[0])


def plot_responses(
    data: Observations,
    gaps: Float[np.ndarray, " m"],
    kinds: dict[str, tuple[Float[np.ndarray, "m d q"], Float[np.ndarray, "m d q 2"]]],
    ax: AxesLike | None,
) -> Figure:
    """There is a row for each input and series, and a column for each kind of response."""
    pairs = list(np.ndindex(len(data.courses), data.values.shape[1]))
    if ax is None:
        size = (4.5 * len(kinds), 2.8 * len(pairs))
        ax = plt.subplots(len(pairs), len(kinds), figsize=size, layout="constrained")[1]
    axes = canvas.given_axes(ax, len(pairs) * len(kinds))
    for panel, ((i, j), kind) in zip(axes, itertools.product(pairs, kinds)):
        curve, bounds = (x[:, j, i] for x in kinds[kind])
        _draw_curve(panel, data, gaps, curve, bounds, "time after")
        panel.set_title(f"{kind} of {canvas.literal(data.courses[i].name)}", loc="left")
        panel.set(ylabel=canvas.series_label(data, j))
    return canvas.figure_of(axes[0])
