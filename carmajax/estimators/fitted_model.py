"""An estimate together with its data: what is filtered, smoothed, tested and refitted."""

import dataclasses
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import to_host
from carmajax.core.compiled import compiled
from carmajax.core.sizes import capacity
from carmajax.core.tasks import Call, announce
from carmajax.core.types import Array, Record
from carmajax.data.observations import Observations, require_distinct_times
from carmajax.estimators.compatibility import require_compatible
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods.robust.flags import as_threshold, screen
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.specification import Specification
from carmajax.inference.scores import Residuals, linearise
from carmajax.likelihood.exact import series_loglik
from carmajax.likelihood.general.likelihood import innovations, terms
from carmajax.likelihood.parameters import at_params
from carmajax.likelihood.series import Innovations, Series, make_series
from carmajax.models.base import Model, system_of
from carmajax.models.events.feed import Feed, response
from carmajax.models.roots import time_scale
from carmajax.models.system import Response, System

PROPER = "a proper start"  # see `likelihood_basis`
_innovations, _response = compiled(innovations), compiled(response)


def response_at(system: Response, feed: Feed) -> Float[np.ndarray, "n d"]:
    """Return `response`, by a program that serves many numbers of rows."""
    rows = len(feed.ends)
    return np.asarray(_response(system, feed.taken(slice(None), capacity(rows) - rows)))[:rows]


def expect_loglik(system: System, series: Series) -> None:
    """Let the program of `system_loglik` compile meanwhile."""
    announce(Call(_innovations, (system, series)))


def system_loglik(system: System, series: Series) -> float:
    """By the program that also gives the residuals."""
    deviance = float(_innovations(system, series).deviance) + series.seen.sum() * np.log(2 * np.pi)
    return -0.5 * deviance if np.isfinite(deviance) else -np.inf


def _innovations_at(model: Model, series: Series, params: Array) -> Innovations:
    """At a fit's `params`, which end with any slopes and jitter."""
    return innovations(*at_params(model, series, params)[:2])


@compiled
def _residuals(model: Model, series: Series, params: Array, directions: Array) -> Residuals:
    return linearise(lambda x: _innovations_at(model, series, x), params, directions, series)[1]


@compiled
def _loglik(model: Model, series: Series, params: Array) -> Float[Array, ""]:
    return _innovations_at(model, series, params).loglik(series.seen)


@partial(compiled, static_argnums=3)
def _restricted(model: Model, series: Series, params: Array, flat: tuple[bool, ...]) -> Array:
    return terms(*at_params(model, series, params)[:2], flat).restricted()


def likelihood_basis(spec: Specification, model: Model) -> str:
    """In words, what the likelihood is of. Only likelihoods of the same thing compare."""
    system = model._system()
    if system.conditioned:
        return "a conditional start"
    if system.unit_roots:
        return f"{len(system.flat_labels)} unit root(s)"
    if spec.start == "free":
        return f"a free start of {len(system.dynamics)} state(s)"
    return "a conditional start" if spec.start == "conditional" else PROPER


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    estimate: Estimate
    data: Observations
    spec: Specification
    # The saved record of a model that was loaded without the user's function.
    unbuilt: Record | None = None

    def require_build(self, user: str) -> None:
        if self.unbuilt is not None:
            raise ValueError(
                f"{user} needs the function of this fit's Parametric model, which is never saved; "
                "use load(path, build=function)"
            )

    @cached_property
    def whole_system(self) -> System:
        return system_of(self.estimate.model)

    @property
    def system(self) -> System:
        """That of `values`, from which any drift and response are taken as a regression is."""
        return self.whole_system.stochastic()

    @property
    def jitter(self) -> Float[np.ndarray, "d d"]:
        """The covariance of the estimated noise, but for that of any classes."""
        shared = self.system.noise
        return np.diag(self.estimate.jitter) + (0.0 if shared is None else np.asarray(shared))

    def column(self, column: int, rows: int | None = None) -> tuple[np.ndarray, ...]:
        """The times, values and noise variances of one series, without outliers."""
        kept = np.flatnonzero(self.kept[:, column])[:rows]
        shared = self.jitter[column, column] - self.estimate.jitter[column]
        noise = np.broadcast_to(self.noise, self.kept.shape)[kept, column] + shared
        return self.data.times[kept], self.values[kept, column], noise

    @property
    def time_scale(self) -> float:
        system = self.system
        poles = np.linalg.eigvals(system.dynamics)
        if system.unit_roots and not len(poles := poles[poles != 0]):
            return float(np.ptp(self.data.times)) / 10
        return time_scale(poles, system.continuous)

    @property
    def damped(self) -> System:
        """The system on the host; if it never forgets, one that does so long after the data end."""
        return to_host(self.system).damped(0.1 / float(np.ptp(self.data.axis)))

    @property
    def basis(self) -> str:
        return likelihood_basis(self.spec, self.estimate.model)

    @property
    def flags(self) -> Bool[np.ndarray, "n d"] | None:
        """The outliers, if the method looks for any."""
        return self.estimate.details.get("outliers")

    @property
    def kept(self) -> Bool[np.ndarray, "n d"]:
        """The entries that were seen and are not flagged."""
        return self.data.seen if self.flags is None else self.data.seen & ~self.flags

    def known(
        self, middles: Float[np.ndarray, "m #d"] | None, feed: Feed | None
    ) -> np.ndarray | float:
        """Return the drift at these times, plus the response to the inputs of those rows."""
        system, drift = self.whole_system, 0.0
        if system.slope is not None and middles is not None:
            drift = (middles - self.data.trend_origin) * np.asarray(system.slope)
        if system.response is None or feed is None:
            return drift
        return drift + response_at(system.response, feed)

    @cached_property
    def regression(self) -> Float[np.ndarray, "n d"]:
        """All that no driver changes, but for the mean."""
        data = self.data
        middles = data.times[:, None] if data.windows is None else data.windows.mean(axis=0)
        return data.design(self.spec.trend) @ self.estimate.slopes + self.known(middles, data.feed)

    @property
    def values(self) -> Float[np.ndarray, "n d"]:
        """Less the regression, and NaN for outliers."""
        return np.where(self.kept, self.data.values - self.regression, np.nan)

    @property
    def noise(self) -> Float[np.ndarray, "*n d"]:
        """The variances of the measurement errors, with the jitter."""
        measured, variances = self.data.errors**2 + self.estimate.jitter, self.whole_system.classes
        if variances is None:
            return measured
        return measured + np.asarray(variances)[self.data.class_codes]

    def _series(self, values: np.ndarray, noise: np.ndarray, design: np.ndarray | None) -> Series:
        data = self.data
        return make_series(values, data.filter_steps, noise, design, data.exposure, self.spec.start)

    def series(self) -> Series:
        return self._series(self.values, self.noise, None)

    @cached_property
    def white(self) -> Float[np.ndarray, "n d"]:
        """The standardised innovations in time order."""
        if (known := self.estimate.white) is not None:
            return np.where(self.kept, known[: len(self.data.values)], np.nan)
        filtered = _innovations(self.system, self.series())
        white = (np.asarray(filtered.errors) / np.sqrt(filtered.variances))[: len(self.data.values)]
        counted = (
            self.kept if filtered.counted is None else np.asarray(filtered.counted)[: len(white)]
        )
        return np.where(counted, white, np.nan)

    @cached_property
    def _unadjusted(self) -> Series:
        data, design = self.data, self.data.design(self.spec.trend)
        values = np.where(self.kept, data.values, np.nan)
        return self._series(values, data.errors**2, design if design.size else None).fed(
            data.feed, data.class_codes
        )

    def loglik_at(self, params: Float[np.ndarray, " m"]) -> float:
        return float(_loglik(self.estimate.model, self._unadjusted, params))

    def restricted_loglik(self) -> float:
        estimate, columns = self.estimate, self.data.values.shape[1]
        first = len(estimate.model.param_names) - columns * self.spec.mean
        last = len(estimate.model.param_names) + estimate.slopes.size
        flat = (False,) * (columns * (not self.spec.mean)) + tuple(
            estimate.free[first:last].tolist()
        )
        return float(_restricted(estimate.model, self._unadjusted, estimate.params, flat))

    def linearised(self) -> Residuals:
        """The standardised innovations with their derivatives in each free parameter."""
        params = self.estimate.params
        directions = np.eye(len(params))[:, self.estimate.free]
        return to_host(_residuals(self.estimate.model, self._unadjusted, params, directions))

    def at(self, params: Float[np.ndarray, " m"]) -> "FittedModel":
        """Return the same data with other parameters, which must be valid."""
        old, size = self.estimate, len(self.estimate.model.param_names)
        slopes, jitter = np.split(params[size:], [old.slopes.size])
        if np.any(jitter < 0):
            raise ValueError("jitter is a variance, and cannot be negative")
        model, slopes = old.model.with_params(params[:size]), slopes.reshape(old.slopes.shape)
        jitter = jitter if len(jitter) else old.jitter
        return self._with(model=model, params=params, slopes=slopes, jitter=jitter, white=None)

    def applied(self, data: Observations) -> "FittedModel":
        """The same estimates, with the log-likelihood and any outliers of other data."""
        require_compatible(self.spec, data, self.whole_system)
        if not self.jitter.diagonal().all() and data.classes is None:
            require_distinct_times(data)
        # An estimator's own details describe the rows that it was given.
        kept = ("lags", "cumulant", "driver", "driver_stderr")
        details = {name: x for name, x in self.estimate.details.items() if name in kept}
        new = dataclasses.replace(self._with(details=details, white=None), data=data)
        if METHODS[self.spec.method].robust:
            threshold = as_threshold(self.spec.options.get("threshold"))
            flags = screen(self.system, new.series(), threshold).flags
            new = new._with(details={"outliers": np.array(flags)[: len(data.values)]})
        return new._with(loglik=float(series_loglik(self.system, new.series())))

    def without_driver(self) -> "FittedModel":
        if self.spec.driver is None:
            return self
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, driver=None))

    def _with(self, **changes: Any) -> "FittedModel":
        return dataclasses.replace(self, estimate=dataclasses.replace(self.estimate, **changes))
