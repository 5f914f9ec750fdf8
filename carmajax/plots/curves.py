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
from carmajax.plots.paths import MOST_POINTS, Band, draw_band


def plot_components(
    data: Observations,
    bands: dict[str, Band],
    rest: tuple[str, np.ndarray] | None,
    ax: AxesLike | None,
) -> Figure:
    """`rest` is the title and the values of a last panel."""
    titles, columns = [*bands, *(rest or ())[:1]], range(data.values.shape[1])
    axes = canvas.stacked_axes(ax, len(titles), height=2.0)
    for panel, band in zip(axes, bands.values()):
        for j in columns:
            draw_band(panel, canvas.positions(data, band.times), band, j, f"C{j}")
    shown = slice(None, None, 1 + len(data.times) // MOST_POINTS)
    for j in columns if rest else ():
        x, label = canvas.positions(data, data.times[shown]), canvas.series_label(data, j)
        axes[-1].plot(x, rest[1][shown, j], ".", markersize=2, color=f"C{j}", label=label)  # type: ignore[index]
    for panel, title in zip(axes, titles):
        panel.set_title(canvas.literal(title), loc="left")
        if len(columns) == 1 and (title in bands or title == "residual"):
            canvas.label_values(panel, data, 0)
    axes[-1].set(xlabel=canvas.time_label(data))
    if rest and len(columns) > 1:
        canvas.legend_above(axes[-1])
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
