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
from carmajax.core.validation import as_count, as_flag, as_key
from carmajax.data.beyond.extension import regressors_at
from carmajax.data.beyond.inputs import feed_at
from carmajax.data.beyond.queries import Query, is_one, of_members, query_times, query_windows
from carmajax.data.classes import classes_of, numbered
from carmajax.data.exogenous.given import GivenInputs
from carmajax.data.observations import Observations
from carmajax.estimators.compatibility import require_compatible
from carmajax.estimators.drivers.kept import driver_of, law_warnings, require_usable, with_law
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.laws import predictive
from carmajax.inference.laws.kernels import Errors
from carmajax.inference.laws.recursion import Recursion, recursion
from carmajax.inference.laws.standard import Laws
from carmajax.inference.propagation import propagate
from carmajax.inference.smoothing import Parts, Smoother, smoother, watching
from carmajax.linalg.small import semidefinite_root
from carmajax.models.events.feed import Feed
from carmajax.results.drivers import Driven, as_law
from carmajax.results.predictions.components import Chosen, Component, chosen
from carmajax.results.predictions.forecast import Forecast
from carmajax.simulation.laws import Brownian

# Whether a prediction includes the jitter, or the labels of the classes whose jitter it does.
Noise = bool | Labels

_REMEDY = 'fit or predict with driver="nig", and check it by backtest()'


def with_driver(fitted: FittedModel, driver: Driven | None) -> FittedModel:
    """Return the fit with this driver, or with the law of this family fitted now, for its own."""
    if driver is None:
        return fitted
    spec = dataclasses.replace(fitted.spec, driver=as_law(driver))
    require_compatible(spec, fitted.data, fitted.system)
    plain = dataclasses.replace(spec, method="qml")  # the dynamics stay as they are
    require_usable(plain, fitted.estimate.model)
    quiet = fitted._with(warnings=[])
    return dataclasses.replace(
        quiet, estimate=with_law(dataclasses.replace(quiet, spec=plain)), spec=spec
    )


class Request(NamedTuple):
    """What is asked of a fit."""

    query: Query
    regressors: np.ndarray | None  # as numbers; NaN in the data's own rows without values
    noise: Noise
    chosen: Chosen | None = None  # by default the whole
    inputs: GivenInputs | None = None

    def posed(self, fitted: FittedModel) -> tuple[Query, Chosen]:
        """Return the query with the design of the members' own slopes that count."""
        data, parts = fitted.data, self.chosen or Chosen.whole(fitted)
        design = data.slope_design(self.query.times, self.regressors)
        if design is None or self.query.design is not None:
            return self.query, parts
        counted = parts.slopes(data.varying, data.regressor_labels)
        return self.query._replace(design=design * counted), parts

    def design(self, fitted: FittedModel) -> Float[np.ndarray, "m d k"]:
        """Return each entry's powers of the trend and its regressors; zero if they do not count."""
        data, parts = fitted.data, self.chosen or Chosen.whole(fitted)
        extents = self.query.extents(data.values.shape[1])
        powers = data.powers(extents, fitted.spec.trend) * parts.trend
        rest = np.zeros((*powers.shape[:2], len(data.regressor_labels)))
        if parts.regression and self.regressors is not None:
            rest += self.regressors[:, None]
        return np.concatenate([powers, rest], axis=2)


class _Asking(NamedTuple):
    """What is predicted from a fit. It is no closure, so that a process can return a result."""

    fitted: FittedModel
    query: Query
    design: Float[np.ndarray, "m d k"]
    parts: Parts
    feed: Feed | None  # of the inputs that count

    def smoother(self) -> Smoother:
        fitted = self.fitted
        data = dataclasses.replace(fitted.data, values=fitted.values)
        start, noise = fitted.spec.start, fitted.noise
        return smoother(fitted.system, start, data, self.query, noise, part=self.parts)

    def regression(self) -> np.ndarray:
        fitted, middles = self.fitted, self.query.extents(self.design.shape[1]).mean(axis=0)
        # A drift belongs to the part that wanders.
        wandering = {x.name for x in fitted.system.parts or () if x.wanders} or {"process"}
        drifts = self.parts is None or bool(wandering & set(self.parts))
        known = fitted.known(middles if drifts else None, self.feed)
        return np.einsum("mdk,kd->md", self.design, fitted.estimate.slopes) + known

    def mean_at(self, params: np.ndarray) -> np.ndarray:
        other = self._replace(fitted=self.fitted.at(params))
        return other.smoother().moments()[0] + other.regression()


def _class_noise(fitted: FittedModel, noise: Noise, rows: int) -> Float[np.ndarray, "m d"]:
    """Return the variances of these labels, or for True their average over the data."""
    data, columns = fitted.data, fitted.data.values.shape[1]
    if data.classes is None or noise is False:
        return np.zeros((rows, columns))
    variances = np.asarray(fitted.whole_system.classes)
    if noise is True:
        sums = (variances[data.classes.codes] * data.seen).sum(axis=0)
        return np.tile(sums / np.maximum(data.seen.sum(axis=0), 1), (rows, 1))
    every = np.ones((rows, columns), dtype=bool)
    classes = classes_of(*numbered([noise] * rows if is_one(noise) else noise, rows), every)
    return variances[classes.like(data.classes, every).codes]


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
        request: Request,
        estimation_error: bool = False,
        checked: bool = False,
    ) -> None:
        """If it is `checked`, its warnings say when the estimation error would matter."""
        data, estimate, (query, parts) = fitted.data, fitted.estimate, request.posed(fitted)
        if as_flag(estimation_error, "estimation_error"):
            fitted.require_build("estimation_error")
        noise = request.noise
        if data.classes is None or isinstance(noise, bool | np.bool_):
            noise = as_flag(noise, "noise")
        self._jitter = fitted.jitter * (noise is True)
        self._class_noise = _class_noise(fitted, noise, len(query.times))
        is_fed = parts.inputs or request.inputs is not None
        feed = feed_at(data, query, request.inputs) if is_fed else None
        feed = feed and feed.only([x.name in parts.inputs for x in data.courses])
        asking = _Asking(fitted, query, request.design(fitted), parts.parts, feed)
        self._smoother = asking.smoother()
        mean, cov = self._smoother.moments()
        mean = mean + asking.regression()
        cov = cov + self._jitter + self._class_noise[:, None] * np.eye(len(self._jitter))
        error = partial(propagate, asking.mean_at, estimate.params, estimate.cov, estimate.names)
        is_wanted = estimation_error or (checked and fitted.unbuilt is None)
        driver = driver_of(fitted)
        query = query._replace(warnings=(*query.warnings, *law_warnings(estimate)))
        residuals = (partial(getattr, fitted, "white"), _REMEDY) if driver is None else None
        wanted = error if is_wanted else None
        super().__init__(data, query, mean, cov, wanted, estimation_error, residuals)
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
        laws = predictive.error_laws(*self._errors, self.driver, smoothed=True)
        return laws._replace(kinds=laws.kinds.reshape(self._mean.shape))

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
        if self._class_noise.any():  # there is then no other jitter
            draws += np.sqrt(self._class_noise) * np.asarray(
                jax.random.normal(jitter_key, draws.shape)
            )
        if self._included is not None:
            factor, own_key = self._included.factor, jax.random.fold_in(jitter_key, 1)
            normal = np.asarray(jax.random.normal(own_key, (count, factor.shape[2])))
            draws += np.einsum("mdr,pr->pmd", factor, normal)
        return draws[:, :, 0] if self._data.vector else draws


def own_rows(data: Observations) -> Query:
    """The data's own times, windows and members, in the caller's order."""
    caller = slice(None) if data.order is None else data.order.argsort()
    times, windows = data.times[caller], None if data.windows is None else data.windows[:, caller]
    members = None if data.members is None else data.members.codes[caller]
    return Query(
        times if data.index is None else data.index, times, (), windows, members, data.index
    )


def asked(
    fitted: FittedModel,
    t: Times | None,
    window: Window | None,
    group: Labels | None,
    component: Component | None,
    regressors: ArrayLike | None,
    noise: Noise,
) -> Request:
    """See `Fit.predict`."""
    data, parts = fitted.data, chosen(fitted, component)
    is_noisy = not isinstance(noise, bool | np.bool_) or bool(noise)  # labels ask for noise too
    if component is not None and (is_noisy or (regressors is not None and not parts.regression)):
        raise ValueError('a component has no noise, and only "regression" has regressors')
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
            return Request(query, data.regressors[caller], noise, parts)
    given = regressors_at(data, query, regressors) if parts.regression else None
    return Request(query, given, noise, parts)
