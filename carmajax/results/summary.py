"""The tables that every kind of fit prints."""

import textwrap
from collections.abc import Sequence

import numpy as np

from carmajax.core.types import Frame
from carmajax.estimators.checks.peaks import peaks_of
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.lags.profile import with_lag_intervals
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.refits.rivals import rivals_of
from carmajax.inference.criteria import information_criteria
from carmajax.inference.wald import normal_interval
from carmajax.models.base import Model
from carmajax.results.drivers import driver_fit
from carmajax.results.text import WIDTH, Text, number, report, table
from carmajax.results.views.inputs import response_times


def facts(result: Estimate, nobs: int, count: int, more: Sequence[tuple[str, str]]) -> list[str]:
    """The sample size, the criteria for `count` parameters and `more`, in two columns."""
    left = [
        ("Observations", str(nobs)),
        *more,
        ("Standard errors", result.cov_type),
        ("Converged", "yes" if result.converged else "NO"),
    ]
    scores = information_criteria(result.loglik, count, nobs)
    criteria = {
        "Log-likelihood": result.loglik,
        "AIC": scores["aic"],
        "AICc": scores["aicc"],
        "BIC": scores["bic"],
    }
    right = [f"{name:<16}{value:>18.4f}" for name, value in criteria.items()]
    rows = [f"{name:<16}{value:>22}" for name, value in left]
    rows += [""] * (len(right) - len(rows))
    return [f"{a:<44}{b}".rstrip() for a, b in zip(rows, right + [""] * len(rows))]


def usual_intervals(estimate: Estimate, level: float) -> np.ndarray:
    """Wald's, but for a lag, which has no Hessian."""
    ends = normal_interval(estimate.params, estimate.stderr, level)
    return with_lag_intervals(ends, estimate, level)


def parameter_table(result: Estimate, level: float) -> list[str]:
    rows = []
    for name, value, error, interval, free in zip(
        result.names,
        result.params,
        result.stderr,
        usual_intervals(result, level),
        result.free,
    ):
        ratio = f"{value / error:.2f}" if error > 0 else "-"
        rest = [number(error, 4), ratio, *map(number, interval)] if free else ["fixed", "", "", ""]
        rows.append([name, number(value, 6), *rest])
    tail = 50 * (1 - level)
    return table(["", "estimate", "std err", "z", f"[{tail:.3g}%", f"{100 - tail:.4g}%]"], rows)


def pole_table(model: Model) -> list[str]:
    """Each pole with the time in which its mode decays by 1/e, and its period."""
    poles = np.asarray(model.poles)
    discrete = not model._space()._continuous
    rows = []
    for pole in poles[poles.imag >= 0]:
        rate = np.log(pole or 1e-300 + 0j) if discrete else pole
        name = number(pole.real) + (f" +/- {number(pole.imag)}i" if pole.imag else "")
        period = number(2 * np.pi / abs(rate.imag)) if rate.imag else "-"
        rows.append([name, number(-1 / rate.real if rate.real else np.inf), period])
    return table(["pole", "time scale", "period"], rows)


def parameter_frame(estimate: Estimate, level: float) -> Frame:
    import pandas as pd

    params, stderr = estimate.params, estimate.stderr
    values = np.column_stack([params, stderr, usual_intervals(estimate, level)])
    index = pd.Index(estimate.names, name="parameter")
    return pd.DataFrame(values, index=index, columns=["estimate", "stderr", "lower", "upper"])


def fit_line(title: str, estimate: Estimate, nobs: int) -> str:
    return (
        f"<{title}: loglik={estimate.loglik:.4f}, nobs={nobs}, "
        f"converged={estimate.converged}, {len(estimate.warnings)} warning(s)>"
    )


def _periods(model: Model) -> np.ndarray:
    poles = np.asarray(model.poles)
    return 2 * np.pi / poles.imag[poles.imag > 0]


def search_notes(fitted: FittedModel) -> list[str]:
    """The periods that were searched, and what else would fit."""
    notes, details = [], fitted.estimate.details
    if fitted.system.unit_roots or fitted.spec.start != "stationary":
        notes.append(f"The criteria compare only with those of fits with {fitted.basis}.")
    if times := response_times(fitted):
        notes.append(f"Time scale of the response: {', '.join(f'{x:.5g}' for x in times)}.")
    if fitted.spec.lags:
        low, high = fitted.spec.lags
        notes.append(
            f"Lags searched: from {low:.5g} to {high:.5g}. Their intervals come from the profile "
            "likelihood, and the other errors take them as known."
        )
    if "periods" in details:
        shortest, longest, grid = details["periods"]
        end = "up" if np.isinf(longest) else f"to {longest:.5g}"
        notes.append(f"Periods searched: from {shortest:.5g} {end}.")
        for period in _periods(fitted.estimate.model) if grid else ():
            folded = abs((1 / period + 0.5 / grid) % (1 / grid) - 0.5 / grid) + 1e-300
            aliases = 1 / (np.array([0, 1, 1, 2]) / grid + folded * np.array([1, -1, 1, -1]))
            others = ", ".join(f"{x:.5g}" for x in aliases[abs(aliases / period - 1) > 1e-9][:3])
            notes.append(f"The times cannot tell {period:.5g} from its aliases {others}, ...")
    for peak in peaks_of(fitted):
        notes.append(
            f"Peak at period {peak.period:.6g}: quality {peak.quality:.3g}, false-alarm "
            f"probability {peak.false_alarm:.2g}."
        )
    for rival in rivals_of(fitted) if fitted.unbuilt is None else ():
        periods = (
            ", ".join(f"{x:.6g}" for x in _periods(rival.model)) if "periods" in details else ""
        )
        notes.append(
            f"Rival optimum: log-likelihood {rival.loglik:.4f}"
            + (f", period {periods}" if periods else "")
            + " (see rivals)."
        )
    return [line for note in notes for line in textwrap.wrap(note, WIDTH)]


def _driver_lines(fitted: FittedModel) -> list[str]:
    asked, law = fitted.spec.driver, driver_fit(fitted)
    if isinstance(asked, str) and law is not None:
        return law._lines(f"driver: {asked}")
    return [] if asked is None else textwrap.wrap(f"Driver, as given: {asked}", WIDTH)


def fit_summary(fitted: FittedModel, level: float, features: list[str]) -> Text:
    estimate, data = fitted.estimate, fitted.data
    sampling = "irregular" if data.step is None else f"step {data.step:.6g}"
    if data.time_unit:
        sampling += f", in {data.time_unit}s"
    more = [("Times", sampling)]
    if data.windows is not None:
        more.append(("Values", "averages"))
    if data.members is not None:
        more.append(("Members", str(len(data.members.labels))))
    if fitted.spec.initial != "stationary" or fitted.system.unit_roots:
        start = "diffuse" if fitted.system.unit_roots else fitted.spec.initial
        more.append(("Start", "conditional" if fitted.system.conditioned else start))
    if fitted.flags is not None:
        more.append(("Outliers", str(fitted.flags.sum())))
    head = facts(estimate, data.nobs, int(estimate.free.sum()), more)
    if data.names is not None and len(data.names) > 1:
        names = ", ".join(f"[{i}] {x}" for i, x in enumerate(data.names))
        head += textwrap.wrap(f"Series: {names}", WIDTH)
    sections = [head, parameter_table(estimate, level), pole_table(estimate.model)]
    sections += [x for x in (_driver_lines(fitted), features, search_notes(fitted)) if x]
    steady = "steady-state " * ("steady_state" in fitted.spec.options)
    title = f"{estimate.model._title()} by {steady}{METHODS[fitted.spec.method].title}"
    return report(title, sections, estimate.warnings)
