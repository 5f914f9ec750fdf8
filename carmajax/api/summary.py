"""Results as plain-text tables."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from carmajax.api.estimates import Estimates
from carmajax.estimators.methods import METHODS
from carmajax.models.carma import CARMA, DiagonalCARMA
from carmajax.models.mcarma import MCARMA
from carmajax.models.state_space import DiscreteStateSpace

if TYPE_CHECKING:
    from carmajax.api.result import Fit

WIDTH = 78


class Text(str):
    """A string that shows itself without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def number(value: float, digits: int = 5) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column to the left and the others to the right."""
    cells = [header, *rows]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    spare = max(2, (WIDTH - sum(widths)) // max(len(header) - 1, 1))
    return [
        (
            row[0].ljust(widths[0])
            + "".join(x.rjust(w + spare) for x, w in zip(row[1:], widths[1:]))
        ).rstrip()
        for row in cells
    ]


def report(title: str, sections: Sequence[Sequence[str]], warnings: Sequence[str]) -> Text:
    """A title, sections between rules, and the warnings."""
    lines = [title, "=" * WIDTH]
    for i, section in enumerate(sections):
        lines += ["-" * WIDTH] * (i > 0) + list(section)
    lines.append("=" * WIDTH)
    for warning in warnings:
        lines += textwrap.wrap(f"Warning: {warning}.", WIDTH, subsequent_indent="  ")
    return Text("\n".join(lines))


def facts(result: Estimates, more: Sequence[tuple[str, str]] = ()) -> list[str]:
    """The sample size, criteria and any `more`, in two columns."""
    left = [
        ("Observations", str(result.nobs)),
        *more,
        ("Standard errors", result.cov_type),
        ("Converged", "yes" if result.converged else "NO"),
    ]
    criteria = {
        "Log-likelihood": result.loglik,
        "AIC": result.aic,
        "AICc": result.aicc,
        "BIC": result.bic,
    }
    right = [f"{name:<16}{value:>18.4f}" for name, value in criteria.items()]
    rows = [f"{name:<16}{value:>22}" for name, value in left]
    rows += [""] * (len(right) - len(rows))
    return [f"{a:<44}{b}".rstrip() for a, b in zip(rows, right + [""] * len(rows))]


def parameter_table(result: Estimates, level: float) -> list[str]:
    rows = []
    for name, value, error, interval, free in zip(
        result.param_names,
        result.params,
        result.stderr,
        result.conf_int(level),
        result._estimate.free,
    ):
        ratio = f"{value / error:.2f}" if error > 0 else "-"
        rest = [number(error, 4), ratio, *map(number, interval)] if free else ["fixed", "", "", ""]
        rows.append([name, number(value, 6), *rest])
    tail = 50 * (1 - level)
    return table(["", "estimate", "std err", "z", f"[{tail:.3g}%", f"{100 - tail:.4g}%]"], rows)


def model_title(model: Any) -> str:
    if isinstance(model, CARMA | DiagonalCARMA):
        return f"{type(model).__name__}{model.order}"
    if isinstance(model, MCARMA):
        return f"MCARMA with indices {model.indices}"
    return type(model).__name__


def pole_table(model: Any) -> list[str]:
    """Each pole with the time in which its mode decays by 1/e, and its period."""
    poles = np.asarray(model.poles)
    discrete = isinstance(model._space(), DiscreteStateSpace)
    rows = []
    for pole in poles[poles.imag >= 0]:
        rate = np.log(pole or 1e-300 + 0j) if discrete else pole
        name = number(pole.real) + (f" +/- {number(pole.imag)}i" if pole.imag else "")
        period = number(2 * np.pi / abs(rate.imag)) if rate.imag else "-"
        rows.append([name, number(-1 / rate.real), period])
    return table(["pole", "time scale", "period"], rows)


def fit_summary(fit: "Fit", level: float) -> Text:
    step = fit._data.step
    sampling = "irregular" if step is None else f"step {step:.6g}"
    if fit.time_unit:
        sampling += f", in {fit.time_unit}s"
    more, flags = [("Times", sampling)], fit._estimate.details.get("outliers")
    if flags is not None:
        more.append(("Outliers", str(flags.sum())))
    sections = [
        facts(fit, more),
        parameter_table(fit, level),
        pole_table(fit.model),
    ]
    names = fit._data.names
    if names is not None and len(names) > 1:
        sections[0] += textwrap.wrap(
            "Series: " + ", ".join(f"[{i}] {x}" for i, x in enumerate(names)), WIDTH
        )
    return report(
        f"{model_title(fit.model)} by {METHODS[fit.method].title}", sections, fit.warnings
    )
