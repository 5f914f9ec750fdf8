"""The numbers in the figure of a fit. Importing this file imports matplotlib."""

import numpy as np

from carmajax.core.arrays import to_host
from carmajax.core.types import Array, Axes, AxesLike, Figure
from carmajax.core.validation import as_choice, as_key, as_level
from carmajax.data.beyond.queries import Query
from carmajax.data.observations import Observations
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.refits.bootstrap import planned
from carmajax.inference.uneven import binned_autocorrelation, lomb_scargle
from carmajax.models import host
from carmajax.models.cadence import Band
from carmajax.models.lines import best_lines
from carmajax.models.moments import process_spectrum
from carmajax.models.roots import NARROW, quality
from carmajax.models.times import visit_step
from carmajax.plots import canvas, curves, paths
from carmajax.plots import fit as panels
from carmajax.results.predictions.components import chosen, own_names
from carmajax.results.predictions.prediction import Prediction, Request
from carmajax.results.views.inputs import response_of
from carmajax.results.views.lags import named_profiles
from carmajax.results.views.members import effects_of
from carmajax.simulation.experiment import draw_many

_MOST_ROWS = 5000  # for the estimates that take every pair of a row and a frequency or lag


def _diagonal(matrices: Array, column: int) -> np.ndarray:
    matrices = np.asarray(matrices).real
    return matrices if matrices.ndim == 1 else matrices[:, column, column]


def _centred(fitted: FittedModel, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times, values, noise = fitted.column(column)
    return times, values - values.mean(), noise


def _band(
    fitted: FittedModel, times: np.ndarray, level: float, names: list[str] | None = None
) -> paths.Band:
    parts = chosen(fitted, names)
    request = Request(Query(times, times), _between(fitted.data, times), False, parts)
    return Prediction(fitted, request, parts.is_known and fitted.unbuilt is None)._band(level)


def _between(
    data: Observations, times: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray | None:
    """Return the regressors of these rows at other times, by straight lines."""
    if data.regressors is None:
        return None
    known = np.isfinite(data.regressors).all(axis=1) & (True if rows is None else rows)
    return np.column_stack(
        [np.interp(times, data.times[known], x[known]) for x in data.regressors.T]
    )


def _filled(times: np.ndarray, count: int = 2000) -> np.ndarray:
    """Return some of these times, and a grid that crosses their gaps."""
    shown = times[:: 1 + len(times) // paths.MOST_POINTS]
    return np.union1d(shown, np.linspace(times[0], times[-1], count))


def _covered(fitted: FittedModel) -> np.ndarray:
    """Return the data's times, but for empty rows that any inputs need not reach."""
    data = fitted.data
    return data.times[data.seen.any(axis=1)] if data.courses else data.times


def _response(fitted: FittedModel, level: float, ax: AxesLike | None) -> Figure:
    if (response := fitted.whole_system.response) is None:
        raise ValueError('kind="response" needs a fit with inputs')
    decays = -np.linalg.eigvals(response.dynamics).real
    span = float(np.ptp(fitted.data.times))
    gaps = np.linspace(0, min(5 / decays[decays > 0].min(initial=np.inf) or span / 10, span), 161)
    derived = {kind: response_of(fitted, gaps, kind) for kind in ("step", "impulse")}
    curves_of = {kind: (x.estimate, x.conf_int(level)) for kind, x in derived.items()}
    return curves.plot_responses(fitted.data, gaps, curves_of, ax)


def _components(fitted: FittedModel, level: float, ax: AxesLike | None) -> Figure:
    data, parts = fitted.data, own_names(fitted)
    panels = {"mean and trend": ["mean", "trend"]} if fitted.spec.trend else {}
    panels |= {name: [name] for name in parts if not (fitted.spec.trend and name == "trend")}
    panels |= {"regression": ["regression"]} if data.variables else {}
    if fitted.spec.grouped or not (fitted.system.parts or len(panels) > 1):
        raise ValueError(
            'kind="components" needs a sum, a trend, regressors or inputs, and takes no panel'
        )
    # Axes for the parts of a sum alone get those alone.
    is_bare = ax is not None and len(canvas.listed(ax)) == len(parts)
    panels = {name: [name] for name in parts} if is_bare else panels
    times = _filled(_covered(fitted)) if fitted.system.continuous else _covered(fitted)
    bands = {title: _band(fitted, times, level, names) for title, names in panels.items()}
    return curves.plot_components(data, bands, None if is_bare else _rest(fitted), ax)


def _rest(fitted: FittedModel) -> tuple[str, np.ndarray]:
    """Return what the parts leave of each value. Exact values show their surprise instead."""
    data = fitted.data
    if not (fitted.noise.any() or fitted.jitter.any()):
        return "residual (standardised error of one step)", fitted.white
    rows = data.seen.any(axis=1)
    query = Query(
        data.times[rows],
        data.times[rows],
        windows=None if data.windows is None else data.windows[:, rows],
    )
    regressors = None if data.regressors is None else data.regressors[rows]
    rest = data.values.copy()
    rest[rows] -= Prediction(fitted, Request(query, regressors, False))._mean
    return "residual", rest


def _lags(fitted: FittedModel, level: float, ax: AxesLike | None) -> Figure:
    profiles = named_profiles(fitted.estimate)
    axes = canvas.stacked_axes(ax, len(profiles), 7.0)
    for panel, (name, x) in zip(axes, profiles.items()):
        curves.draw_lag(panel, name, x.lags, x.logliks, x.interval(level), fitted.data.time_unit)
    return canvas.figure_of(axes[0])


def _effects(fitted: FittedModel, level: float, ax: AxesLike | None) -> Figure:
    gaps = np.linspace(0, 4 * fitted.time_scale, 81)
    effects = effects_of(
        fitted, gaps := gaps if fitted.system.continuous else np.unique(gaps.round())
    )
    return curves.plot_effects(fitted.data, gaps, effects.estimate, effects.conf_int(level), ax)


def _members(fitted: FittedModel, level: float, axes: list[Axes]) -> None:
    """Fitted lines, for members from the lowest values to the highest."""
    data, used = fitted.data, fitted.data.seen.any(axis=1)
    assert data.members is not None
    codes, size = data.members.codes, len(data.members.labels)
    counts = np.bincount(codes, used, size)
    sums = np.bincount(codes, np.nansum(data.values, axis=1), size)
    averages = sums / np.maximum(np.bincount(codes, data.seen.sum(axis=1), size), 1)
    able = np.flatnonzero(counts >= min(counts.max(), 2))
    shown = paths.spread(able[averages[able].argsort()])
    times = [_filled(data.times[used & (codes == x)], 60) for x in shown]
    designs = [_between(data, t, codes == x) for x, t in zip(shown, times)]
    members, whole = np.repeat(shown, list(map(len, times))), np.concatenate(times)
    regressors = None if data.regressors is None else np.vstack(designs)  # type: ignore[arg-type]
    request = Request(Query(whole, whole, members=members), regressors, False)
    Prediction(fitted, request).plot(level=level, ax=axes)


def _smoothed(fitted: FittedModel, level: float) -> paths.Band:
    times = _covered(fitted)
    if not fitted.system.continuous:
        return _band(fitted, times[:: 1 + len(times) // paths.MOST_POINTS], level)
    grid = np.linspace(times[0], times[-1], 2000)
    period = 2 * np.pi / _oscillators(fitted, NARROW).imag.max(initial=1e-300)
    if period >= 4 * (grid[1] - grid[0]) or fitted.data.courses:
        return _band(fitted, _filled(times), level)
    # A line would show only its beat with the grid.
    bounds = _band(fitted, np.add.outer(grid[::3], period * np.arange(8) / 8).ravel(), level).bounds
    lower, upper = np.moveaxis(bounds.reshape(-1, 8, *bounds.shape[1:]), -1, 0)
    bounds = np.stack([lower.min(axis=1), upper.max(axis=1)], axis=-1)
    return paths.Band(grid[::3], np.full(bounds.shape[:2], np.nan), bounds, level)


def _oscillators(fitted: FittedModel, least: float) -> np.ndarray:
    """The poles above this quality, as rates in continuous time."""
    poles = np.asarray(fitted.estimate.model.poles)
    if fitted.system.flat is not None:
        poles = np.asarray(fitted.damped.poles())
    poles = poles if fitted.system.continuous else np.log(poles + 1e-300)
    return poles[(poles.imag > 0) & (quality(poles) > least)]


def _period(fitted: FittedModel, column: int) -> float:
    """Of the oscillation with the most variance, or of a slower one whose overtone that is."""
    poles = _oscillators(fitted, NARROW)
    if not len(poles := poles if len(poles) else _oscillators(fitted, 0.5)):
        raise ValueError('kind="folded" needs a fit that oscillates, and this one has real poles')
    heights = _diagonal(fitted.estimate.model.spectral_density(poles.imag), column)
    if fitted.system.flat is not None:
        heights = _diagonal(process_spectrum(fitted.damped, poles.imag), column)
    ratios = poles.imag[(heights * -poles.real).argmax()] / poles.imag
    pole = min(poles[abs(ratios - ratios.round()) < 1e-3 * ratios], key=np.imag)
    # Over many cycles, the fold needs the best frequency within the peak's width.
    times, values, _ = _centred(fitted, column)
    width = min(-pole.real + 1 / (times[-1] - times[0]), pole.imag / 10)
    best = best_lines(times, values[:, None], Band(pole.imag - width, pole.imag + width, np.inf), 1)
    return 2 * np.pi / (best[0].omega if best else pole.imag)


def _folded(fitted: FittedModel, ax: Axes, column: int, level: float) -> None:
    paths.draw_folded(ax, fitted.data, column, fitted.values[:, column], _period(fitted, column))


def _spectrum(fitted: FittedModel, ax: Axes, column: int, level: float) -> None:
    data, model = fitted.data, fitted.estimate.model._shown()
    (times, values, noise), step = _centred(fitted, column), data.step
    span, continuous = times[-1] - times[0], fitted.system.continuous
    narrow, highest = _oscillators(fitted, NARROW), np.pi / visit_step(times, fitted.time_scale)
    highest = highest if step else max(highest, 2 * narrow.imag.max(initial=0.0))
    # A narrow peak would fall between the frequencies.
    beside = (
        np.outer(1 / span - narrow.real, np.sinh(np.linspace(-4, 4, 21))) + narrow.imag[:, None]
    )
    omega = np.geomspace(2 * np.pi / span, highest, 400)
    omega = np.union1d(omega, beside[(beside > omega[0]) & (beside < highest)])
    plain = data.has_points and fitted.system.initial is None and fitted.system.delays is None
    parts = {
        name: _diagonal(x.spectral_density(omega), column)
        for name, x in model._components().items()
    }
    if step and plain and len(times) == len(data.times):
        power = abs(np.fft.rfft(values)[1:]) ** 2 * step / (2 * np.pi * len(values))
        shown = np.unique(np.geomspace(1, len(power), 3000).astype(int))
        grid = 2 * np.pi * shown / (len(values) * step)
        power = power[shown - 1]
        name = "periodogram"
        density = _diagonal(
            host.sampled_spectrum(to_host(fitted.system), omega * step, step), column
        )
        lines = {"model": step * (density + noise.mean() / (2 * np.pi))}
    else:
        times, values, noise = (x[:_MOST_ROWS] for x in (times, values, noise))
        # Uneven sampling spreads power about, so the fair comparison is with the model's own
        # periodogram at these times.
        errors = np.sqrt(noise)[:, None] * np.ones(data.values.shape[1])
        windows = None
        if data.windows is not None:
            rows = np.flatnonzero(fitted.kept[:, column])[:_MOST_ROWS]
            windows = data.windows[:, rows]
        plan = planned(model, Observations(errors, times, errors, None, windows=windows), errors)
        drawn = (
            np.asarray(draw_many(plan, as_key(0), 40)).reshape(40, len(times), -1)[:, :, column].T
        )
        spectra = lomb_scargle(times, np.column_stack([values, drawn - drawn.mean(axis=0)]), omega)
        grid, power, name = omega, spectra[:, 0], "Lomb-Scargle"
        lines = {"model at these times": spectra[:, 1:].mean(axis=1)}
        if continuous:
            lines["model"] = _diagonal(model.spectral_density(omega), column)
    panels.spectrum(ax, grid, power, name, omega, lines, parts, data.time_unit)


def _autocorrelation(fitted: FittedModel, ax: Axes, column: int, level: float) -> None:
    times, values, noise = (x[: 20 * _MOST_ROWS] for x in _centred(fitted, column))
    continuous = fitted.system.continuous
    scale, span = fitted.time_scale, times[-1] - times[0]
    step = visit_step(times, scale)
    reach = min(max(4 * scale, 10 * step), span / 3, 1000 * step)
    width = step * max(1, round(reach / 40 / step))
    if fitted.data.step is None and len(_oscillators(fitted, NARROW)) and scale < 8 * step:
        # Irregular times have pairs at every phase of a short period.
        reach, width = min(reach, 12 * scale), scale / 8
    observed = binned_autocorrelation(times, values, width, int(reach / width))
    lags = np.linspace(0, reach, 400)
    lags = lags if continuous else np.round(lags)
    covariance = _diagonal(host.autocovariances(to_host(fitted.system), lags), column)
    implied = covariance / (covariance[0] + noise.mean())
    panels.autocorrelation(ax, observed, (lags, implied), fitted.data.time_unit)


def _white(fitted: FittedModel, column: int) -> np.ndarray:
    return fitted.white[~np.isnan(fitted.white[:, column]), column]


def _residuals(fitted: FittedModel, ax: Axes, column: int, level: float) -> None:
    panels.residuals(ax, _white(fitted, column), level)


def _normality(fitted: FittedModel, ax: Axes, column: int, level: float) -> None:
    panels.normality(ax, _white(fitted, column))


_PANELS = {
    "spectrum": _spectrum,
    "autocorrelation": _autocorrelation,
    "residuals": _residuals,
    "normality": _normality,
}


_FIGURES = {"components": _components, "response": _response, "lag": _lags, "effects": _effects}


def plot_fit(fitted: FittedModel, kind: str | None, level: float, ax: AxesLike | None) -> Figure:
    """See `Fit.plot`."""
    data, columns = fitted.data, fitted.data.values.shape[1]
    as_level(level)
    if (
        kind is not None
        and as_choice(kind, "kind", ["data", *_PANELS, "folded", *_FIGURES]) in _FIGURES
    ):
        return _FIGURES[kind](fitted, level, ax)
    # Members share no axis of time, and a unit root has no autocorrelation.
    lacking = ["spectrum", "autocorrelation", "folded"] * (data.members is not None)
    custom = fitted.system.initial is not None and fitted.system.flat is None
    lacking += ["autocorrelation"] * bool(fitted.system.unit_roots) + [
        "spectrum",
        "autocorrelation",
    ] * custom
    if kind in lacking:
        raise ValueError(f"kind={kind!r} does not exist for a panel, or without a stationary law")
    if kind == "folded":
        _period(fitted, 0)  # refused before a figure is made
    narrow = bool(len(_oscillators(fitted, NARROW))) and "folded" not in lacking
    checks = [name for name in _PANELS if name not in lacking]
    grid = panels.arrange(checks, kind, columns, fitted.estimate.model._title(), ax, narrow)
    for name, axes in grid.items():
        if name == "data" and data.members is not None:
            _members(fitted, level, axes)
            continue
        if name == "data":
            paths.draw_smoothed(data, _smoothed(fitted, level), fitted.flags, axes)
            continue
        for column, panel in enumerate(axes):
            _PANELS.get(name, _folded)(fitted, panel, column, level)
            if columns > 1:
                title = f"{panel.get_title('left')}\n{canvas.series_label(data, column)}"
                panel.set_title(title, loc="left")
    return canvas.figure_of(axes[0])
