"""The result of `fit`."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from carmajax.api.estimates import Estimates
from carmajax.api.summary import Text, fit_summary, model_title
from carmajax.data.observations import Observations
from carmajax.estimators.finish import Estimate
from carmajax.likelihood.kalman import kalman_innovations
from carmajax.likelihood.series import Series, make_series
from carmajax.models.base import system_of

_innovations = jax.jit(kalman_innovations)


class Fit(Estimates):
    """A fitted model, with its data.

    Besides the attributes below it has `model`, `params`, `param_names`, `stderr`, `cov`,
    `cov_type`, `loglik`, `aic`, `aicc`, `bic`, `nobs`, `converged` and `warnings`. `loglik` is the
    exact Gaussian log-likelihood whatever the method.

    Attributes:
        method: the estimator.
        time_unit: "day", "week", "month", "quarter" or "year" if times came from dates, else None.
    """

    def __init__(self, estimate: Estimate, data: Observations, method: str, trend: bool) -> None:
        super().__init__(estimate, data.nobs)
        self._data, self._trend = data, trend
        self.method = method
        self.time_unit = data.calendar.unit if data.calendar else None

    def _series(self) -> Series:
        """The data less the regression, with the jitter added to their noise."""
        data, estimate = self._data, self._estimate
        values = data.values - data.design(self._trend) @ estimate.slopes
        return make_series(values, data.steps, data.errors**2 + estimate.jitter)

    @cached_property
    def _white(self) -> np.ndarray:
        """The standardised innovations in time order, (n, d)."""
        found = _innovations(system_of(self.model), self._series())
        white = (np.asarray(found.errors) / np.sqrt(found.variances))[: len(self._data.values)]
        return np.where(self._data.seen, white, np.nan)

    @property
    def residuals(self) -> Any:
        """Standardised one-step prediction errors, in the shape, order and type of `y`.

        Under the model they are uncorrelated with unit variance. Each entry of a row is predicted
        from earlier rows and from the entries before it in that row. Missing values give NaN.
        """
        return self._data.like_input(self._white.copy())

    def summary(self, level: float = 0.95) -> Text:
        """A table of estimates, errors, intervals, criteria, time scales and warnings."""
        return fit_summary(self, level)

    def __repr__(self) -> str:
        return (
            f"<Fit {model_title(self.model)}: loglik={self.loglik:.4f}, nobs={self.nobs}, "
            f"converged={self.converged}, {len(self.warnings)} warning(s)>"
        )
