"""The figure of a fit: its data, and the model and residuals against them."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carmajax.api.estimates import normal_quantile
from carmajax.api.plots import canvas
from carmajax.api.plots.paths import draw_smoothed
from carmajax.api.simulate import simulate
from carmajax.api.specification import as_choice
from carmajax.api.summary import model_title
from carmajax.estimators.problem import step_quantiles
from carmajax.inference.uneven import binned_autocorrelation, lomb_scargle
from carmajax.models.base import system_of

if TYPE_CHECKING:
    from carmajax.api.forecasting import Forecasting

_MOST_ROWS = 5000  # for the estimates that take every pair of a row and a frequency or lag


def _column(fit: "Forecasting", column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, centred values and noise variances of one series, without outliers."""
    values, noise = fit._adjusted()
    seen = fit._data.seen & ~fit._estimate.details.get("outliers", np.False_)
    seen = seen[:, column]
    noise = np.broadcast_to(noise, values.shape)[seen, column]
    return fit._data.times[seen], values[seen, column] - values[seen, column].mean(), noise


def _own(matrices: Any, column: int) -> np.ndarray:
    matrices = np.asarray(matrices).real
    return matrices if matrices.ndim == 1 else matrices[:, column, column]


def _per_unit(fit: "Forecasting") -> str:
    return fit.time_unit or "unit of time"


def _spectrum(fit: "Forecasting", ax: Axes, column: int, level: float) -> None:
    (times, values, noise), step = _column(fit, column), fit._data.step
    span, continuous = times[-1] - times[0], system_of(fit.model).continuous
    omega = np.geomspace(2 * np.pi / span, np.pi / step_quantiles(times)[1], 400)
    if step and len(times) == len(fit._data.times):
        power = abs(np.fft.rfft(values)[1:]) ** 2 * step / (2 * np.pi * len(values))
        shown = np.unique(np.geomspace(1, len(power), 3000).astype(int))
        grid, power, name = (
            2 * np.pi * shown / (len(values) * step),
            power[shown - 1],
            "periodogram",
        )
        density = _own(fit.model.spectral_density(omega * step, dt=step), column)
        curves = {"model": step * (density + noise.mean() / (2 * np.pi))}
    else:
        times, values, noise = (x[:_MOST_ROWS] for x in (times, values, noise))
        # Uneven sampling spreads power about, so the fair comparison is with the model's own
        # periodogram at these times.
        errors = np.sqrt(noise)[:, None] * np.ones(fit._data.values.shape[1])
        paths = np.asarray(simulate(fit.model, key=0, t=times, yerr=errors, paths=40))
        paths = paths.reshape(40, len(times), -1)[:, :, column].T
        spectra = lomb_scargle(times, np.column_stack([values, paths - paths.mean(axis=0)]), omega)
        grid, power, name = omega, spectra[:, 0], "Lomb-Scargle"
        curves = {"model at these times": spectra[:, 1:].mean(axis=1)}
        if continuous:
            curves["model"] = _own(fit.model.spectral_density(omega), column)
    ax.loglog(grid, power, color="0.7", linewidth=0.6, label=name)
    for (label, curve), style in zip(curves.items(), ("-", "--")):
        ax.loglog(omega, curve, style, color=canvas.MODEL, label=label)
    ax.set(xlabel=f"radians per {_per_unit(fit)}", ylabel="spectral density")
    ax.set_title("Spectrum", loc="left")
    ax.legend(fontsize="x-small", frameon=False)


def _autocorrelation(fit: "Forecasting", ax: Axes, column: int, level: float) -> None:
    times, values, noise = (x[: 20 * _MOST_ROWS] for x in _column(fit, column))
    continuous, poles = system_of(fit.model).continuous, np.asarray(fit.model.poles)
    rate = -poles.real.max() if continuous else -np.log(abs(poles).max() + 1e-300)
    step = step_quantiles(times)[1]
    reach = min(max(4 / rate, 10 * step), (times[-1] - times[0]) / 3, 1000 * step)
    width = step * max(1, round(reach / 40 / step))
    ax.plot(
        *binned_autocorrelation(times, values, width, int(reach / width)),
        ".",
        color=canvas.DATA,
        label="data",
    )
    lags = np.linspace(0, reach, 400)
    lags = lags if continuous else np.round(lags)
    covariance = _own(fit.model.autocovariance(lags), column)
    ax.plot(lags, covariance / (covariance[0] + noise.mean()), color=canvas.MODEL, label="model")
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.set(xlabel=f"lag ({fit.time_unit}s)" if fit.time_unit else "lag", ylabel="autocorrelation")
    ax.set_title("Autocorrelation", loc="left")
    ax.legend(fontsize="x-small", frameon=False)


def _white(fit: "Forecasting", column: int) -> np.ndarray:
    return fit._white[~np.isnan(fit._white[:, column]), column]


def _residuals(fit: "Forecasting", ax: Axes, column: int, level: float) -> None:
    white = _white(fit, column)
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
    ax.margins(y=0.3)
    ax.set_title("Residuals", loc="left")
    ax.legend(fontsize="x-small", frameon=False)


def _quantiles(fit: "Forecasting", ax: Axes, column: int, level: float) -> None:
    white = np.sort(_white(fit, column))
    # All of both tails, and a thinned middle.
    ranks = np.unique(np.geomspace(1, (len(white) + 1) // 2, 1000).astype(int)) - 1
    ranks = np.union1d(ranks, len(white) - 1 - ranks)
    normal = [NormalDist().inv_cdf((rank + 0.5) / len(white)) for rank in ranks]
    ax.axline((0, 0), slope=1, color=canvas.MODEL, linewidth=1)
    ax.plot(normal, white[ranks], ".", color=canvas.DATA, markersize=3)
    ax.set(xlabel="normal quantile", ylabel="standardised residual")
    ax.set_title("Normality", loc="left")


_PANELS = {
    "spectrum": _spectrum,
    "autocorrelation": _autocorrelation,
    "residuals": _residuals,
    "normality": _quantiles,
}
KINDS = ("data", *_PANELS)


def plot_fit(fit: "Forecasting", kind: str | None, level: float, ax: Any) -> Figure:
    columns = fit._data.values.shape[1]
    normal_quantile(level)
    if kind is not None:
        grid = {
            as_choice(kind, "kind", KINDS): canvas.stacked_axes(
                ax, columns, 9 if kind == "data" else 5
            )
        }
    elif ax is None:
        figure = plt.figure(figsize=(12, 5.8 * columns), layout="constrained")
        cells = figure.add_gridspec(2 * columns, len(_PANELS))
        grid = {"data": [figure.add_subplot(cells[2 * j, :]) for j in range(columns)]}
        for i, name in enumerate(_PANELS):
            grid[name] = [figure.add_subplot(cells[2 * j + 1, i]) for j in range(columns)]
        figure.suptitle(model_title(fit.model))
    elif np.size(ax) == len(KINDS) * columns:
        axes = canvas.given_axes(ax, len(KINDS) * columns)
        grid = {name: axes[i :: len(KINDS)] for i, name in enumerate(KINDS)}
    else:
        grid = {"data": canvas.given_axes(ax, columns)}
    for name, axes in grid.items():
        if name == "data":
            draw_smoothed(fit, axes, level)
            continue
        for column, panel in enumerate(axes):
            _PANELS[name](fit, panel, column, level)
            if columns > 1:
                title = f"{panel.get_title('left')}\n{canvas.series_label(fit._data, column)}"
                panel.set_title(title, loc="left")
    return canvas.figure_of(axes[0])
