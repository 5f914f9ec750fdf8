"""How likely each oscillation of a fit is to be the best of many tries in mere red noise."""

import dataclasses
from typing import NamedTuple

import numpy as np

from carmajax.core.tasks import run
from carmajax.core.types import Keywords
from carmajax.data.observations import Observations
from carmajax.estimators.compatibility import has_windows
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel, expect_loglik, system_loglik
from carmajax.estimators.methods import qml
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.remedies import either, remedies_of
from carmajax.estimators.specification import NOTHING_ADDED
from carmajax.estimators.warnings import undamped_warning
from carmajax.inference.red_noise import best_loglik
from carmajax.likelihood.series import make_series
from carmajax.models.base import Structure
from carmajax.models.carma.model import CARMA
from carmajax.models.lines import repeats
from carmajax.models.roots import NARROW, quality
from carmajax.models.system import System
from carmajax.models.times import step_quantiles

# A peak with a higher false-alarm probability is put down to chance.
CHANCE = 0.01
# What the search over frequency and width amounts to, in tries for each cycle; from simulations.
_TRIES = 0.3
# The first rows of a long series are enough if they show this gain.
_HEAD, _PLAIN = 4096, 40.0
# A slower alias that is less than this behind in log-likelihood cannot be told from the peak.
_TIE = 2.0


class Peak(NamedTuple):
    """An oscillation of a fit; see `Fit.peaks`."""

    period: float
    quality: float
    gain: float
    false_alarm: float
    alias: float | None = None


def _other_peaks(poles: np.ndarray, pole: complex) -> np.ndarray:
    others = np.delete(poles, abs(poles - pole).argmin()) + 0j
    return others[(others.imag > 0) & (quality(others) > 1)]


def _slower_alias(fitted: FittedModel, poles: np.ndarray, pole: complex) -> float | None:
    """The period of one that does as well, beside noise for which a low order has no room."""
    data = fitted.data
    if data.step is not None or len(data.times) > _HEAD or not data.has_points:
        return None
    shifts = repeats(data.times, 0.5 / float(step_quantiles(data.times)[1]), 2 * pole.imag)[:5]
    slower = abs(pole.imag - shifts)
    slowest = 2 * np.pi / fitted.estimate.details["periods"][1]
    slower = slower[(slower < pole.imag + 3 * pole.real) & (slower > max(slowest, -pole.real))]
    if not len(slower):
        return None
    columns = [fitted.column(j) for j in range(data.values.shape[1])]

    def loglik(omega: float) -> float:
        both = np.append(_other_peaks(poles, pole), pole.real + 1j * omega)
        return sum(best_loglik(t, y, noise, both) for t, y, noise in columns)

    least = loglik(pole.imag) - _TIE
    return next((float(2 * np.pi / x) for x in np.sort(slower[:2]) if loglik(x) > least), None)


def _one_series(system: System, column: int) -> System:
    """Return the law of one series alone, whose lag then makes no difference."""
    kept, start = slice(column, column + 1), system.start
    return dataclasses.replace(
        system,
        observation=system.observation[kept],
        mean=system.mean[kept],
        delays=None,
        noise=None,
        varying=None,
        between=None if system.between is None else system.between[kept],
        start=None if start is None else (start[0][kept], start[1][kept, kept]),
    )


def _without(system: System, pole: complex) -> System:
    """Return the system with this mode damped: a smooth background, which no CAR(1) can match."""
    poles, vectors = np.linalg.eig(system.dynamics)
    place = abs(poles - pole).argmin()
    projector = 2 * np.outer(vectors[:, place], np.linalg.pinv(vectors)[place]).real
    damping = max(pole.imag / 2, -2 * pole.real)
    return dataclasses.replace(system, dynamics=system.dynamics - damping * projector)


def _gain(fitted: FittedModel, column: int, rows: int, pole: complex) -> float:
    """What the mode adds to the log-likelihood of one column, over the best model without it."""
    system = _one_series(fitted.damped, column)
    if not fitted.data.has_points:
        return _placed_gain(fitted, column, system, pole)
    times, values, noise = fitted.column(column, rows)
    series = make_series(values[:, None], np.diff(times, prepend=times[0]), noise[:, None])
    others = _other_peaks(np.linalg.eigvals(system.dynamics), pole)
    expect_loglik(system, series)
    plain = best_loglik(times, values, noise, others)
    whole, smooth = (float(system_loglik(x, series)) for x in (system, _without(system, pole)))
    gain = whole - max(plain, smooth)
    if gain < _PLAIN and quality(np.array([pole]))[0] > NARROW:
        # A low order may have no room for both the peak and the noise.
        both = best_loglik(times, values, noise, np.append(others, pole))
        gain = max(gain, both - plain) if both > whole - 3 else gain
    return max(gain, 0.0)


def _placed_gain(fitted: FittedModel, column: int, system: System, pole: complex) -> float:
    """Return `_gain` for averages or a panel, whose red noise is fitted with the same options."""
    data, kept = fitted.data, slice(column, column + 1)
    # The noise of any classes counts as known.
    variances = np.broadcast_to(fitted.noise - fitted.estimate.jitter, data.values.shape)
    errors = np.sqrt(variances[:, kept])
    windows = None if data.windows is None else data.windows[:, :, kept]
    alone = Observations(
        fitted.values[:, kept], data.times, errors, None, windows=windows, members=data.members
    )
    # A single series' free start leaves out a number of values that depends on the model.
    initial = fitted.spec.initial if fitted.spec.grouped else "stationary"
    options: Keywords = {"mean": True, "trend": False, "jitter": True, "fixed": {}, "options": {}}
    options |= {"method": "qml", "starts": None, "optimizer": None, "periods": None, "lags": None}
    options |= NOTHING_ADDED
    red = Structure(CARMA, (1, 0))
    spec = dataclasses.replace(fitted.spec, structure=red, model=None, initial=initial, **options)
    try:
        plain = run(qml.estimate(make_problem(spec, alone))).loglik
    except ValueError:  # a series that is too short for red noise shows no peak either
        return 0.0
    series = alone.series(spec.start).adjusted(np.zeros((0, 1)), fitted.jitter.diagonal()[kept])
    whole, smooth = (float(system_loglik(x, series)) for x in (system, _without(system, pole)))
    return max(whole - max(plain, smooth), 0.0)


def _span(data: Observations) -> float:
    """Return the longest time over which a phase is followed: in a panel, one member's."""
    if data.members is None:
        return float(np.ptp(data.times))
    firsts = np.flatnonzero(data.members.first)
    lasts = np.append(firsts[1:], len(data.times)) - 1
    return float((data.times[lasts] - data.times[firsts]).max())


def peaks_of(fitted: FittedModel, least: float = NARROW) -> list[Peak]:
    """Those of a higher quality than `least`, the longest period first."""
    from scipy.special import chdtrc

    searched, data = fitted.estimate.details.get("periods"), fitted.data
    if searched is None:
        return []
    if (system := fitted.damped).initial is not None:
        return []
    poles, columns = np.linalg.eigvals(system.dynamics) + 0j, range(data.values.shape[1])
    undamped = np.asarray(fitted.system.poles())
    # The periods of a season were given, and so were not found by chance.
    seasons = zip(fitted.system.parts or (), fitted.system.seasons or ())
    known = [x for part, is_season in seasons if is_season for x in undamped[part.states].imag]
    cycles = max(_span(data) * (1 / searched[0] - 1 / searched[1]), 1.0)
    peaks = []
    for pole, sharpness in zip(poles, quality(poles)):
        if pole.imag <= 0 or sharpness <= least or np.isclose(pole.imag, known, 1e-9, 0).any():
            continue
        # Averages and panels are weighed whole, in one turn.
        gain, rows = 0.0, (_HEAD if data.has_points else max(len(data.times), _HEAD) + 15) // 16
        while gain < _PLAIN and (rows < _HEAD or rows < len(data.times)):
            rows *= 16
            gain = max(_gain(fitted, j, rows, pole) for j in columns)
        # A broad bump has few places to be, but three more parameters than red noise.
        expected = 2 * chdtrc(3, 2 * gain)
        expected += (sharpness > NARROW) * _TRIES * cycles * np.exp(-gain) / np.sqrt(1 + gain)
        chance = -np.expm1(-len(columns) * expected)
        alias = _slower_alias(fitted, poles, pole) if chance < 0.5 else None
        period = float(2 * np.pi / pole.imag)
        if fitted.system.flat is not None:
            true = undamped[abs(undamped - pole).argmin()]
            sharpness = abs(true) / (-2 * true.real) if true.real else np.inf
        peaks.append(Peak(period, float(sharpness), float(gain), float(chance), alias))
    return sorted(peaks, key=lambda x: -x.period)


def checked(fitted: FittedModel) -> Estimate:
    """The estimate with its warnings about narrow peaks."""
    if not fitted.estimate.unchecked:
        return fitted.estimate
    warnings, lasting = [], []
    remedies = remedies_of(fitted.spec, fitted.whole_system, has_windows(fitted.data))
    for period, sharpness, _, chance, alias in peaks_of(fitted):
        if alias:
            warnings.append(
                f"the data hardly tell the period {period:.5g} from its slower alias {alias:.5g}, "
                "which fits as well beside red and white noise"
                + either(remedies.richer, "periods=")
            )
        if chance > CHANCE:
            warnings.append(
                f"the oscillation of period {period:.5g} may be due to chance: red noise gives as "
                f"good a peak, at one of the periods searched, with probability {chance:.2g} (its "
                "false-alarm probability)" + either(remedies.selection or remedies.simpler)
            )
        elif np.inf > sharpness * period / np.pi > np.ptp(fitted.data.axis):
            lasting.append(undamped_warning(period, remedies))
    return dataclasses.replace(fitted.estimate, unchecked=False).warned(warnings + lasting[:1])
