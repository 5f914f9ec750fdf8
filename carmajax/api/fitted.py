"""Estimates together with the data that they came from."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from carmajax.api.estimates import Estimates
from carmajax.api.specification import Specification
from carmajax.data.observations import Observations
from carmajax.estimators.finish import Estimate
from carmajax.estimators.methods import METHODS
from carmajax.estimators.robust.flags import as_threshold, screen, skipping_filter
from carmajax.estimators.tasks import Call, run
from carmajax.likelihood.kalman import kalman_innovations
from carmajax.likelihood.series import Series, make_series
from carmajax.linalg.compiled import compiled
from carmajax.models.base import system_of

_innovations = compiled(kalman_innovations)


class Fitted(Estimates):
    """The state on which the methods of `Fit` work."""

    def __init__(self, estimate: Estimate, data: Observations, spec: Specification) -> None:
        super().__init__(estimate, data.nobs)
        self._data, self._spec = data, spec
        self.method = spec.method
        self.time_unit = data.calendar.unit if data.calendar and data.calendar.scale == 1 else None
        if METHODS[spec.method].robust and "outliers" not in estimate.details:
            # Data that the estimator has not seen are screened by the fitted model.
            call = Call(skipping_filter, (system_of(self.model), self._series()))
            found = run(screen(call, data.seen, as_threshold(spec.options.get("threshold"))))
            self._estimate = dataclasses.replace(estimate, details={"outliers": found.flags})

    @property
    def _kept(self) -> np.ndarray:
        """The entries that were seen and are not flagged as outliers, (n, d)."""
        return self._data.seen & ~self._estimate.details.get("outliers", np.False_)

    @property
    def outliers(self) -> Any:
        """True for each value that a robust method flagged, in the shape, order and type of `y`.

        `loglik`, the residuals and all predictions treat those values as missing. It is None for a
        method that looks for no outliers.
        """
        flags = self._estimate.details.get("outliers")
        return None if flags is None else self._data.like_input(flags.copy())

    def _adjusted(self) -> tuple[np.ndarray, np.ndarray]:
        """The values less the regression, NaN for outliers, and their noise with the jitter."""
        data, estimate = self._data, self._estimate
        values = data.values - data.design(self._spec.trend) @ estimate.slopes
        return np.where(self._kept, values, np.nan), data.errors**2 + estimate.jitter

    def _series(self) -> Series:
        values, noise = self._adjusted()
        return make_series(values, self._data.steps, noise)

    @cached_property
    def _white(self) -> np.ndarray:
        """The standardised innovations in time order, (n, d)."""
        found = _innovations(system_of(self.model), self._series())
        white = (np.asarray(found.errors) / np.sqrt(found.variances))[: len(self._data.values)]
        return np.where(self._kept, white, np.nan)

    @property
    def residuals(self) -> Any:
        """Standardised one-step prediction errors, in the shape, order and type of `y`.

        Under the model they are uncorrelated with unit variance. Each entry of a row is predicted
        from earlier rows and from the entries before it in that row. Missing values and
        `outliers` give NaN.
        """
        return self._data.like_input(self._white.copy())
