"""The panels that set a fitted model and its residuals against the data."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from carmajax.core.types import AxesLike
from carmajax.core.validation import as_choice
from carmajax.inference.wald import normal_quantile
from carmajax.plots import canvas

Curve = tuple[np.ndarray, np.ndarray]


def arrange(
    checks: list[str], kind: str | None, columns: int, title: str, ax: AxesLike | None, folded: bool
) -> dict[str, list[Axes]]:
    """For "data" and each of the `checks` that is to be drawn, one axes for each series."""
    kinds = ["data", *checks]
    if kind is not None:
        width = 9 if as_choice(kind, "kind", [*kinds, "folded"]) == "data" else 5
        return {kind: canvas.stacked_axes(ax, columns, width)}
    if ax is None:
        figure = plt.figure(figsize=(12, 6.2 * columns), layout="constrained")
        cells = figure.add_gridspec(2 * columns, len(checks))
        width = len(checks) - folded
        grid = {"data": [figure.add_subplot(cells[2 * j, :width]) for j in range(columns)]}
        if folded:
            grid["folded"] = [figure.add_subplot(cells[2 * j, width]) for j in range(columns)]
        for i, name in enumerate(checks):
            grid[name] = [figure.add_subplot(cells[2 * j + 1, i]) for j in range(columns)]
        figure.suptitle(title)
        return grid
    if len(canvas.listed(ax)) == len(kinds) * columns:
        axes = canvas.given_axes(ax, len(kinds) * columns)
        return {name: axes[i :: len(kinds)] for i, name in enumerate(kinds)}
    return {"data": canvas.given_axes(ax, columns)}


def spectrum(
    ax: Axes,
    grid: Float[np.ndarray, " n"],
    power: Float[np.ndarray, " n"],
    name: str,
    omega: Float[np.ndarray, " m"],
    curves: dict[str, np.ndarray],
    parts: dict[str, np.ndarray],
    unit: str | None,
) -> None:
    """A periodogram of this `name`, and at `omega` the `curves` of the model and its `parts`."""
    ax.loglog(grid, power, color="0.7", linewidth=0.6, label=name)
    for (label, curve), style in zip(curves.items(), ("-", "--")):
        ax.loglog(omega, curve, style, color=canvas.MODEL, label=label)
    for i, (label, curve) in enumerate(parts.items()):
        ax.loglog(omega, curve, ":", color=f"C{i + 1}", label=canvas.literal(label))
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-2 * np.quantile(power, 0.02)))
    ax.set(xlabel=f"radians per {unit or 'unit of time'}", ylabel="spectral density")
    ax.set_title("Spectrum", loc="left")
    canvas.legend_below(ax)


def autocorrelation(ax: Axes, observed: Curve, implied: Curve, unit: str | None) -> None:
    ax.plot(*observed, ".", color=canvas.DATA, label="data")
    ax.plot(*implied, color=canvas.MODEL, label="model")
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.set(xlabel=f"lag ({unit}s)" if unit else "lag", ylabel="autocorrelation")
    ax.set_title("Autocorrelation", loc="left")
    canvas.legend_below(ax)


def residuals(ax: Axes, white: Float[np.ndarray, " n"], level: float) -> None:
    lags = np.arange(1, min(25, len(white) // 3) + 1)
    for shift, x, color, label in (
        (-0.2, white, canvas.MODEL, "residuals"),
        (0.2, white**2, "C1", "squares"),
    ):
        x = x - x.mean()
        ax.bar(
            lags + shift, [x[k:] @ x[:-k] / (x @ x) for k in lags], 0.4, color=color, label=label
        )
    bound = normal_quantile(level) / np.sqrt(len(white))
    ax.axhspan(-bound, bound, color="0.9", zorder=0, label=f"{100 * level:g}% if independent")
    ax.set(xlabel="lag (rows)", ylabel="autocorrelation")
    ax.set_title("Residuals", loc="left")
    canvas.legend_below(ax)


def normality(ax: Axes, white: Float[np.ndarray, " n"]) -> None:
    white = np.sort(white)
    # All of both tails, and a thinned middle.
    ranks = np.unique(np.geomspace(1, (len(white) + 1) // 2, 1000).astype(int)) - 1
    ranks = np.union1d(ranks, len(white) - 1 - ranks)
    normal = [NormalDist().inv_cdf((rank + 0.5) / len(white)) for rank in ranks]
    ax.axline((0, 0), slope=1, color=canvas.MODEL, linewidth=1)
    ax.plot(normal, white[ranks], ".", color=canvas.DATA, markersize=3)
    ax.set(xlabel="normal quantile", ylabel="standardised residual")
    ax.set_title("Normality", loc="left")
