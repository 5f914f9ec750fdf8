"""The result of `Fit.diagnostics`."""

import dataclasses

import numpy as np

from carmajax.core.types import Frame, Key
from carmajax.core.validation import as_count, as_seed
from carmajax.estimators.fitted_model import PROPER, FittedModel
from carmajax.inference import whiteness
from carmajax.inference.whiteness import Verdict
from carmajax.results.text import Text, number, report, table

_SPECTRUM = "spectrum is right"
_TESTS = {
    "portmanteau": ("Portmanteau", "uncorrelated"),
    "grenander_rosenblatt": ("Grenander-Rosenblatt", _SPECTRUM),
    "cramer_von_mises": ("Cramer-von Mises", _SPECTRUM),
    "squares": ("Portmanteau of squares", "independent"),
    "normality": ("Jarque-Bera", "Gaussian"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnostics:
    """Tests of a fit's residuals, each with `statistic`, `pvalue` and `df`.

    The first three test the model's order and form. They allow for the estimated parameters and
    for a driver with jumps, and their p-values, from 1999 draws, are at least 0.0005. The last two
    do not allow for jumps: they reject a correct model whose driver is not Brownian.

    Attributes:
        portmanteau: that the residuals have no auto- or cross-correlation up to `lags`.
        grenander_rosenblatt: that their integrated periodogram is nowhere far from a line.
        cramer_von_mises: that it is not far from one in mean square.
        squares: that their squares have no correlation up to `lags`.
        normality: that they have the skewness and kurtosis of a normal law.
        lags: the number of lags in the portmanteau tests.
    """

    portmanteau: Verdict
    grenander_rosenblatt: Verdict
    cramer_von_mises: Verdict
    squares: Verdict
    normality: Verdict
    lags: int

    def summary(self) -> Text:
        """A table of the tests."""
        rows = [
            [
                *words,
                number(getattr(self, name).statistic, 4),
                number(getattr(self, name).pvalue, 3),
            ]
            for name, words in _TESTS.items()
        ]
        notes = [
            "The first three allow for estimated parameters and for jumps in the driver.",
            "The last two also reject a correct model whose driver is not Brownian.",
        ]
        sections = [table(["test", "null hypothesis", "statistic", "p-value"], rows), notes]
        return report(f"Residual diagnostics, {self.lags} lags", sections, [])

    def to_frame(self) -> Frame:
        """A pandas table with one row for each test."""
        import pandas as pd

        index = pd.Index(list(_TESTS), name="test")
        return pd.DataFrame([getattr(self, name) for name in _TESTS], index=index)

    def __repr__(self) -> str:
        return self.summary()


def diagnose(fitted: FittedModel, lags: int | None, key: Key | None) -> Diagnostics:
    """See `Fit.diagnostics`."""
    fitted.require_build("diagnostics")
    counted = ~np.isnan(fitted.white) if fitted.basis != PROPER else fitted.kept
    rows = np.flatnonzero(counted.any(axis=1))
    lags = max(min(20, len(rows) // 5), 1) if lags is None else as_count(lags, "lags")
    if lags > len(rows) // 2:
        raise ValueError(f"lags must be at most half of the {len(rows)} rows, got {lags}")
    residuals, seen = fitted.linearised().rows(rows), counted[rows]
    if not all(np.isfinite(x).all() for x in residuals):
        raise ValueError("the fitted model has no finite residuals to test; see its warnings")
    draws = whiteness.correlation_draws(residuals, seen, lags, as_seed(key))
    return Diagnostics(
        whiteness.portmanteau(draws, lags),
        whiteness.grenander_rosenblatt(draws),
        whiteness.cramer_von_mises(draws),
        whiteness.squares_portmanteau(residuals.white, seen, lags),
        whiteness.normality(residuals.white, seen),
        lags,
    )
