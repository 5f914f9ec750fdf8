"""The process at any times, given the data."""

import dataclasses
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.memory import require_memory
from carmajax.core.types import (
    ArrayLike,
    Key,
    Labels,
    Times,
    Window,
)
from carmajax.core.validation import as_choice, as_count, as_flag, as_key
from carmajax.data.beyond.extension import regressors_at
from carmajax.data.beyond.queries import Query, of_members, query_times, query_windows
from carmajax.data.exogenous.given import GivenInputs
from carmajax.data.exogenous.reading import feed_at
from carmajax.data.observations import Observations
from carmajax.estimators.compatibility import require_compatible
from carmajax.estimators.drivers.kept import driver_of, law_warnings, require_usable, with_law
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.laws import predictive
from carmajax.inference.laws.kernels import Errors
from carmajax.inference.laws.recursion import Recursion, recursion
from carmajax.inference.laws.standard import Laws
from carmajax.inference.propagation import propagate
from carmajax.inference.smoothing import Smoother, smoother, watching
from carmajax.linalg.small import semidefinite_root
from carmajax.models.events.feed import Feed
from carmajax.results.drivers import Driven, as_law
from carmajax.results.predictions.forecast import Forecast
from carmajax.simulation.laws import Brownian

_REMEDY = 'fit or predict with driver="nig", and check it by backtest()'


def with_driver(fitted: FittedModel, driver: Driven | None) -> FittedModel:
    """Return the fit with this driver, or with the law of this family fitted now, for its own."""
    if driver is None:
        return fitted
    spec = dataclasses.replace(fitted.spec, driver=as_law(driver))
    require_compatible(spec, fitted.data, fitted.system)
    plain = dataclasses.replace(spec, method="qml")  # the dynamics stay as they are
    require_usable(plain, fitted.estimate.model)
    own = fitted._with(warnings=[])
    return dataclasses.replace(
        own, estimate=with_law(dataclasses.replace(own, spec=plain)), spec=spec
    )


class _Asking(NamedTuple):
    """What is predicted from a fit. It is no closure, so that a process can return a result."""

    fitted: FittedModel
    query: Query
    design: Float[np.ndarray, "m k"] | None  # None for a component, which has no regression
    part: str | None
    feed: Feed | None  # of the inputs that count

    def smoother(self) -> Smoother:
        fitted = self.fitted
        data = dataclasses.replace(fitted.data, values=fitted.values)
        start, noise = fitted.spec.start, fitted.noise
        return smoother(fitted.system, start, data, self.query, noise, part=self.part)

    def regression(self) -> np.ndarray | float:
        fitted, query = self.fitted, self.query
        # A drift belongs to the part that wanders.
        drifts = self.part in (None, *(x.name for x in fitted.system.parts or () if x.wanders))
        known = fitted.known(query.times[:, None] + query.leads if drifts else None, self.feed)
        if self.design is None:
            return known
        slopes = fitted.estimate.slopes
        delayed_trend = query.leads * slopes[:1] if fitted.spec.trend else 0.0
        return self.design @ slopes + delayed_trend + known

    def mean_at(self, params: np.ndarray) -> np.ndarray:
        other = self._replace(fitted=self.fitted.at(params))
        return other.smoother().moments()[0] + other.regression()


class Prediction(Forecast):
    """The best linear predictions of a fit, with the laws of their errors; see `Fit.predict`.

    Attributes:
        t: (m,), the times or dates, in the order asked for.
        mean, std: (m,) or (m, d), as pandas objects if the data were.
        cov: (m, d, d), the covariance between the series at each time.
        driver: the one that gives the errors their laws, or None if they are taken as Gaussian.
    """

    def __init__(
        self,
        fitted: FittedModel,
        query: Query,
        regressors: np.ndarray | None,
        noise: bool,
        part: str | None = None,
        inputs: GivenInputs | None = None,
        estimation_error: bool = False,
        checked: bool = False,
    ) -> None:
        """If it is `checked`, its warnings say when the estimation error would matter."""
        data, estimate, spec = fitted.data, fitted.estimate, fitted.spec
        if as_flag(estimation_error, "estimation_error"):
            fitted.require_build("estimation_error")
        self._jitter = fitted.jitter * as_flag(noise, "noise")
        names = [x.name for x in data.courses]
        feed = feed_at(data, query, inputs) if part is None or part in names else None
        if feed is not None and part is not None:
            # Given the parameters an input's effect is known, so their error is all that it has.
            feed, estimation_error = feed.only(names.index(part)), True
        design = data.design_at(query.times, regressors, spec.trend) if part is None else None
        asking = _Asking(fitted, query, design, part, feed)
        self._smoother = asking.smoother()
        mean, cov = self._smoother.moments()
        mean, cov = mean + asking.regression(), cov + self._jitter
        error = partial(propagate, asking.mean_at, estimate.params, estimate.cov, estimate.names)
        is_wanted = estimation_error or (checked and fitted.unbuilt is None)
        driver = driver_of(fitted)
        query = query._replace(warnings=(*query.warnings, *law_warnings(estimate)))
        residuals = (partial(getattr, fitted, "white"), _REMEDY) if driver is None else None
        own = (error if is_wanted else None, estimation_error, residuals)
        super().__init__(data, query, mean, cov, *own)
        self.driver, self._model = None if isinstance(driver, Brownian) else driver, estimate.model

    @cached_property
    def _errors(self) -> tuple[Recursion, Errors]:
        """The filter of the data and the query, and the entries' errors in it."""
        system, series = watching(self._smoother.system, self._smoother.series, self._smoother.part)
        filtered = recursion(self._model, system, series, wide=True)
        steps = filtered.places[self._smoother.rows, -self._std.shape[1] :]
        # What is left of an exact value's variance is rounding.
        floor = 1e-10 * np.median(filtered.variances[filtered.seen])
        variances = np.where(self._std**2 > floor, self._std**2, 0.0)
        return filtered, Errors(steps.ravel(), variances.ravel())

    @cached_property
    def _laws(self) -> Laws:
        if self.driver is None:
            return Laws.normal(self._mean.shape)
        found = predictive.error_laws(*self._errors, self.driver, smoothed=True)
        return found._replace(kinds=found.kinds.reshape(self._mean.shape))

    def _drawn_errors(self, paths: int, key: jax.Array) -> Float[np.ndarray, "paths m d"]:
        if self.driver is None:
            rows = len(self._data.times) + len(self._times)
            require_memory(16 * rows * paths, f"drawing {paths:,} path(s) through {rows:,} times")
            return self._smoother.errors(paths, key)
        filtered, errors = self._errors
        span, states = predictive.window(filtered, errors), len(filtered.dynamics)
        require_memory(8 * (states + 3) * len(span) * paths, f"drawing {paths:,} path(s)")
        drawn = predictive.error_draws(filtered, errors.steps, span, self.driver, paths, key)
        return drawn.reshape(paths, *self._mean.shape)

    def sample(self, paths: int, *, key: Key) -> Float[np.ndarray, "paths m *d"]:
        """Joint draws at these times, of shape (paths, m) or (paths, m, d).

        Each is the mean plus the smoothing error of a simulated path, so the cost is linear. That
        path has the `driver`, or else is Gaussian.
        """
        process_key, jitter_key = jax.random.split(as_key(key))
        count = as_count(paths, "paths")
        draws = self._mean + self._drawn_errors(count, process_key)
        if self._jitter.any():
            normal = np.asarray(jax.random.normal(jitter_key, draws.shape))
            draws += normal @ semidefinite_root(self._jitter).T
        if self._included is not None:
            factor, own_key = self._included.factor, jax.random.fold_in(jitter_key, 1)
            normal = np.asarray(jax.random.normal(own_key, (count, factor.shape[2])))
            draws += np.einsum("mdr,pr->pmd", factor, normal)
        return draws[:, :, 0] if self._data.vector else draws


class Request(NamedTuple):
    """The arguments of a `Prediction` after the first."""

    query: Query
    regressors: np.ndarray | None  # as numbers; NaN in the data's own rows without values
    noise: bool
    part: str | None = None


def own_rows(data: Observations) -> Query:
    """The data's own times, windows and members, in the caller's order."""
    caller = slice(None) if data.order is None else data.order.argsort()
    times, windows = data.times[caller], None if data.windows is None else data.windows[:, caller]
    members = None if data.members is None else data.members.codes[caller]
    return Query(
        times if data.index is None else data.index, times, (), windows, members, data.index
    )


def component_names(fitted: FittedModel) -> list[str]:
    """Return those of a sum's parts, and then of the inputs."""
    return [x.name for x in fitted.system.parts or ()] + [x.name for x in fitted.data.courses]


def _part(fitted: FittedModel, component: str | None, extras: bool) -> str | None:
    if component is None:
        return None
    if not (names := component_names(fitted)):
        raise ValueError("component is for a fit of a sum, or with inputs; fit with components=")
    if extras:
        raise ValueError("a component has neither noise nor regressors; leave them out")
    return as_choice(component, "component", names)


def asked(
    fitted: FittedModel,
    t: Times | None,
    window: Window | None,
    group: Labels | None,
    component: str | None,
    regressors: ArrayLike | None,
    noise: bool,
) -> Request:
    """See `Fit.predict`."""
    data, part = fitted.data, _part(fitted, component, regressors is not None or noise is True)
    if window is not None and (t is not None or not fitted.system.continuous):
        raise ValueError("window takes the place of t, and needs a model in continuous time")
    if t is not None or window is not None:
        query = query_times(data, t) if window is None else query_windows(data, window)
        query = of_members(data, query, group)
    elif group is not None:
        raise ValueError("group needs t or window; without all three, the rows are the data's own")
    else:
        query = own_rows(data)
        if regressors is None and data.regressors is not None:
            caller = slice(None) if data.order is None else data.order.argsort()
            return Request(query, data.regressors[caller], noise, part)
    return Request(query, None if part else regressors_at(data, query, regressors), noise, part)
