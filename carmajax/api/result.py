"""The result of `fit`."""

import os
from typing import TYPE_CHECKING, Any

from carmajax.api.checks import Checks
from carmajax.api.forecasting import Forecasting
from carmajax.api.saving import save_fit
from carmajax.api.summary import Text, fit_summary, model_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Checks, Forecasting):
    """A fitted model, with its data.

    Besides the attributes below it has `model`, `params`, `param_names`, `stderr`, `cov`,
    `cov_type`, `loglik`, `aic`, `aicc`, `bic`, `nobs`, `converged` and `warnings`. `loglik` is the
    exact Gaussian log-likelihood whatever the method, without any values flagged as `outliers`.

    Attributes:
        method: the estimator.
        time_unit: "day", "week", "month", "quarter" or "year" if times came from dates, else None.
    """

    def summary(self, level: float = 0.95) -> Text:
        """A table of estimates, errors, intervals, criteria, time scales and warnings."""
        return fit_summary(self, level)

    def plot(self, kind: str | None = None, *, level: float = 0.95, ax: Any = None) -> "Figure":
        """Draw the fit and its checks, and return the figure.

        Args:
            kind: one panel: "data" (with the smoothed band), "spectrum", "autocorrelation",
                "residuals" or "normality". By default all five, for each series.
            level: of the bands.
            ax: matplotlib axes to draw on: one, one for each series, or five for each series.
                Without `kind`, fewer than five for each series get the "data" panel.
        """
        from carmajax.api.plots.checks import plot_fit

        return plot_fit(self, kind, level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and the data to one file, which `load` reads. It holds no code."""
        save_fit(self, path)

    def __repr__(self) -> str:
        return (
            f"<Fit {model_title(self.model)}: loglik={self.loglik:.4f}, nobs={self.nobs}, "
            f"converged={self.converged}, {len(self.warnings)} warning(s)>"
        )
