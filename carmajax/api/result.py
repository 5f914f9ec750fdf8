"""The result of `fit`."""

from carmajax.api.checks import Checks
from carmajax.api.summary import Text, fit_summary, model_title


class Fit(Checks):
    """A fitted model, with its data.

    Besides the attributes below it has `model`, `params`, `param_names`, `stderr`, `cov`,
    `cov_type`, `loglik`, `aic`, `aicc`, `bic`, `nobs`, `converged` and `warnings`. `loglik` is the
    exact Gaussian log-likelihood whatever the method.

    Attributes:
        method: the estimator.
        time_unit: "day", "week", "month", "quarter" or "year" if times came from dates, else None.
    """

    def summary(self, level: float = 0.95) -> Text:
        """A table of estimates, errors, intervals, criteria, time scales and warnings."""
        return fit_summary(self, level)

    def __repr__(self) -> str:
        return (
            f"<Fit {model_title(self.model)}: loglik={self.loglik:.4f}, nobs={self.nobs}, "
            f"converged={self.converged}, {len(self.warnings)} warning(s)>"
        )
