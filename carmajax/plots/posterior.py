"""The corner plot and the spectrum of a posterior."""

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from carmajax.plots.canvas import DATA, MODEL, legend_below, literal


def _edges(x: np.ndarray) -> tuple[np.ndarray, str]:
    low, high = np.nanquantile(x, [0.002, 0.998])
    if low > 0 and high > 8 * low:
        return np.geomspace(low, high, 31), "log"
    return np.linspace(low, high + 1e-12 * abs(high) + 1e-300, 31), "linear"


def _ticks(axis: Axis, edges: np.ndarray, scale: str) -> None:
    """Few enough for a small panel, and never only one."""
    if scale == "linear":
        axis.set_major_locator(MaxNLocator(3))
    elif edges[-1] < 300 * edges[0]:
        axis.set_major_locator(LogLocator(subs=(1.0, 3.0)))
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def plot_corner(names: list[str], draws: Float[np.ndarray, "s k"], level: float) -> Figure:
    """Each quantity's histogram with its median and interval, and below them each pair."""
    size, bins = len(names), [_edges(x) for x in draws.T]
    figure, axes = plt.subplots(
        size, size, figsize=(1 + 2 * size,) * 2, layout="constrained", squeeze=False
    )
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.remove()
            continue
        if i == j:
            ax.hist(draws[np.isfinite(draws[:, j]), j], bins[j][0], color=MODEL, alpha=0.7)
            marks = np.nanquantile(draws[:, j], [(1 - level) / 2, 0.5, (1 + level) / 2])
            for x, style in zip(marks, ":-:"):
                ax.axvline(x, color=DATA, linestyle=style, linewidth=1)
            ax.set_yticks([])
        else:
            ax.scatter(
                draws[:, j], draws[:, i], 3, MODEL, alpha=0.25, linewidths=0, rasterized=True
            )
            ax.set(yscale=bins[i][1], ylim=bins[i][0][[0, -1]])
            ax.set_ylabel(literal(names[i]) * (j == 0))
            _ticks(ax.yaxis, *bins[i])
        ax.set(xscale=bins[j][1], xlim=bins[j][0][[0, -1]])
        _ticks(ax.xaxis, *bins[j])
        ax.set_xlabel(literal(names[j]) * (i == size - 1))
        ax.tick_params(labelbottom=i == size - 1, labelleft=j == 0 and i > 0)
    return figure


def draw_spectrum(
    ax: Axes,
    omega: np.ndarray,
    curves: Float[np.ndarray, "s m"],
    level: float,
    name: str,
    unit: str | None,
) -> None:
    lower, median, upper = np.quantile(curves, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    ax.fill_between(omega, lower, upper, color=MODEL, alpha=0.25, label=f"{100 * level:g}% band")
    ax.loglog(omega, median, color=MODEL, label="median")
    ax.set_xlabel("angular frequency" + f" (per {unit})" * bool(unit))
    ax.set_ylabel(f"spectral density of {name}")
    legend_below(ax)
