"""How well a law fits the tails of innovations, increments or forecast errors."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from carmajax.core.types import AxesLike
from carmajax.data.observations import Observations
from carmajax.plots import canvas

# The most points of a quantile plot's middle, and those kept of each tail.
_MIDDLE, _TAIL = 500, 500
_FAR, _BINS = 0.01, 20


def _draw_quantiles(ax: Axes, white: np.ndarray, transforms: np.ndarray) -> None:
    """The points of the normal law are left out if they are the same."""
    count = len(white)
    index = np.arange(count)
    shown = (np.minimum(index, count - index) < _TAIL) | (index % (1 + count // _MIDDLE) == 0)
    expected = ndtri((index + 0.5) / count)[shown]
    scores = np.where(abs(transforms - 0.5) < 0.5 - 1e-13, ndtri(transforms), white)
    if not np.allclose(scores, white, atol=1e-2):
        ax.plot(
            expected, np.sort(white)[shown], ".", color="0.65", markersize=4, label="normal law"
        )
    ax.plot(
        expected, np.sort(scores)[shown], ".", color=canvas.MODEL, markersize=4, label="this law"
    )
    ax.axline((0, 0), slope=1, color=canvas.DATA, linewidth=0.8)
    ax.set(xlabel="expected normal score", ylabel="normal score")
    ax.set_title("Quantiles", loc="left")
    canvas.legend_below(ax)


def plot_quantiles(
    white: Float[np.ndarray, " n"], transforms: Float[np.ndarray, " n"], ax: AxesLike | None
) -> Figure:
    (axes,) = canvas.stacked_axes(ax, 1, 4.5, 4.2)
    _draw_quantiles(axes, white, transforms)
    return canvas.figure_of(axes)


def plot_backtest(
    data: Observations,
    rows: Int[np.ndarray, " q"],
    columns: Int[np.ndarray, " q"],
    errors: Float[np.ndarray, " q"],
    deviations: Float[np.ndarray, " q"],
    transforms: Float[np.ndarray, " q"],
    ax: AxesLike | None,
) -> Figure:
    present = np.unique(columns)
    if ax is None:
        shape = {"figsize": (13, 3.4 * len(present)), "width_ratios": [2.2, 1, 1]}
        ax = plt.subplots(len(present), 3, layout="constrained", **shape)[1]  # type: ignore[call-overload]
    elif len(canvas.listed(ax)) != 3 * len(present):
        raise ValueError(f"ax must be {3 * len(present)} matplotlib Axes, three for each series")
    axes = canvas.given_axes(ax, 3 * len(present))
    for column, in_time, histogram, quantiles in zip(present, axes[::3], axes[1::3], axes[2::3]):
        of_series = columns == column
        x, far = (
            canvas.positions(data, data.times[rows[of_series]]),
            abs(transforms[of_series] - 0.5) > 0.5 - _FAR,
        )
        in_time.plot(x[~far], errors[of_series][~far], ".", color=canvas.DATA, markersize=2)
        label = f"beyond a {_FAR:.0%} point: {far.sum()}, of {2 * _FAR * len(far):.1f} expected"
        in_time.plot(
            x[far], errors[of_series][far], ".", color=canvas.FLAG, markersize=5, label=label
        )
        in_time.set(xlabel=canvas.time_label(data), ylabel=canvas.series_label(data, column))
        in_time.set_title("Errors", loc="left")
        canvas.legend_above(in_time)

        histogram.hist(
            transforms[of_series], _BINS, range=(0, 1), density=True, color=canvas.MODEL, alpha=0.6
        )
        margin = 2 * np.sqrt((_BINS - 1) / of_series.sum())
        histogram.axhspan(
            max(1 - margin, 0), 1 + margin, color=canvas.DATA, alpha=0.15, linewidth=0
        )
        histogram.set(xlabel="probability transform", ylabel="density", xlim=(0, 1))
        histogram.set_title("Calibration", loc="left")
        _draw_quantiles(quantiles, (errors / deviations)[of_series], transforms[of_series])
    return canvas.figure_of(axes[0])
