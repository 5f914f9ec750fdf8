"""The process at any times, given the data."""

import dataclasses
import html
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.memory import require_memory
from carmajax.core.types import (
    ArrayLike,
    AxesLike,
    Figure,
    Frame,
    Key,
    Labelled,
    Labels,
    Times,
    Window,
)
from carmajax.core.validation import as_choice, as_count, as_flag, as_key
from carmajax.data.beyond.extension import regressors_at
from carmajax.data.beyond.queries import Query, of_members, query_times, query_windows
from carmajax.data.observations import Observations
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.propagation import EstimationError, propagate
from carmajax.inference.smoothing import Smoother, smoother
from carmajax.inference.wald import normal_interval

if TYPE_CHECKING:
    from carmajax.plots.paths import Band

# A forecast says so if the error of the estimates would widen its band by more than this.
_NOTICEABLE = 0.1


class Forecast:
    """Predicted values with their standard deviations.

    Attributes:
        t: (m,), the times or dates, in the order asked for.
        mean, std: (m,) or (m, d), as pandas objects if the data were.
        cov: (m, d, d), the covariance between the series at each time.
    """

    def __init__(
        self,
        data: Observations,
        query: Query,
        mean: np.ndarray,
        cov: np.ndarray,
        error: Callable[[], EstimationError] | None = None,
        estimation_error: bool = False,
    ) -> None:
        t, times, self._notes = query.labels, query.times, list(query.warnings)
        self._included, self._left_out = None, error
        if as_flag(estimation_error, "estimation_error") and error is not None:
            self._included, self._left_out = error(), None
            cov = cov + self._included.cov
        self._data, self._times, self._mean, self.t, self.cov = data, times, mean, t, cov
        self._members = query.members
        self._std = np.sqrt(np.maximum(cov.diagonal(axis1=1, axis2=2), 0.0))
        self.mean, self.std = data.labelled(mean, t), data.labelled(self._std, t)

    @cached_property
    def warnings(self) -> list[str]:
        """What is doubtful about the times or the band; empty if nothing is."""
        notes = list(self._notes)
        if self._included is not None and self._included.unknown:
            notes.append(
                f"the band leaves out the error of {', '.join(self._included.unknown)}, which the "
                "fit does not determine"
            )
        if self._left_out is not None:
            extra = self._left_out().cov.diagonal(axis1=1, axis2=2)
            ratios = np.divide(extra, self._std**2, out=np.zeros(extra.shape), where=self._std > 0)
            if (widening := np.sqrt(1 + np.nan_to_num(ratios).max()) - 1) > _NOTICEABLE:
                notes.append(
                    "the band takes the parameters as known; the error of their estimates would "
                    f"widen it by up to {widening:.0%}: use estimation_error=True"
                )
        return notes

    def _bounds(self, level: float) -> Float[np.ndarray, "m d 2"]:
        return normal_interval(self._mean, self._std, level)

    def conf_int(self, level: float = 0.95) -> Labelled:
        """Gaussian intervals, mean ± z std, of shape (m, 2) or (m, d, 2).

        For pandas data the result is a table with columns lower and upper, under each series'
        name if there are several.
        """
        bounds = self._bounds(level)
        if self._data.names is None:
            return bounds[:, 0] if self._data.vector else bounds
        return self._table(bounds, ["lower", "upper"])

    def to_frame(self, level: float = 0.95) -> Frame:
        """A pandas table with the columns mean, std, lower and upper, indexed by time."""
        columns = np.concatenate([np.stack([self._mean, self._std], -1), self._bounds(level)], -1)
        return self._table(columns, ["mean", "std", "lower", "upper"])

    def _table(self, columns: Float[np.ndarray, "m d k"], titles: list[str]) -> Frame:
        import pandas as pd

        if not self._data.vector:
            names = self._data.names or range(columns.shape[1])
            titles = pd.MultiIndex.from_tuples([(name, x) for name in names for x in titles])
        return pd.DataFrame(columns.reshape(len(columns), -1), index=self.t, columns=titles)

    def plot(self, *, level: float = 0.95, ax: AxesLike | None = None) -> Figure:
        """Draw the band beside the data, on `ax` (one axes, or one for each series) if given."""
        from carmajax.plots.paths import plot_forecast, plot_members

        if self._data.members is not None:
            return plot_members(self._data, self._band(level), self._members, ax)
        return plot_forecast(self._data, self._band(level), ax)

    def _band(self, level: float) -> "Band":
        from carmajax.plots.paths import Band

        return Band(self._times, self._mean, self._bounds(level), level)

    def __repr__(self) -> str:
        rows = self.to_frame().to_string(max_rows=20, line_width=100, float_format="{:.6g}".format)
        return "\n".join([rows, *(f"Warning: {x}" for x in self.warnings)])

    def _repr_html_(self) -> str:
        notes = (f"<p>Warning: {html.escape(x)}</p>" for x in self.warnings)
        return self.to_frame().to_html(max_rows=20, escape=True) + "".join(notes)


class _Asking(NamedTuple):
    """What is predicted from a fit. It is no closure, so that a process can return a result."""

    fitted: FittedModel
    query: Query
    design: Float[np.ndarray, "m k"] | None  # None for a component, which has no regression
    part: str | None

    def smoother(self) -> Smoother:
        fitted = self.fitted
        data = dataclasses.replace(fitted.data, values=fitted.values)
        start, noise = fitted.spec.start, fitted.noise
        return smoother(fitted.system, start, data, self.query, noise, part=self.part)

    def regression(self) -> np.ndarray | float:
        if self.design is None:
            return 0.0
        slopes = self.fitted.estimate.slopes
        delayed_trend = self.query.leads * slopes[:1] if self.fitted.spec.trend else 0.0
        return self.design @ slopes + delayed_trend

    def mean_at(self, params: np.ndarray) -> np.ndarray:
        other = self._replace(fitted=self.fitted.at(params))
        return other.smoother().moments()[0] + other.regression()


class Prediction(Forecast):
    """The conditional law of a fitted process; see `Fit.predict`.

    Attributes:
        t: (m,), the times or dates, in the order asked for.
        mean, std: (m,) or (m, d), as pandas objects if the data were.
        cov: (m, d, d), the covariance between the series at each time.
    """

    def __init__(
        self,
        fitted: FittedModel,
        query: Query,
        regressors: np.ndarray | None,
        noise: bool,
        part: str | None = None,
        estimation_error: bool = False,
        checked: bool = False,
    ) -> None:
        """If it is `checked`, its warnings say when the estimation error would matter."""
        data, estimate, spec = fitted.data, fitted.estimate, fitted.spec
        if as_flag(estimation_error, "estimation_error"):
            fitted.require_build("estimation_error")
        self._jitter = estimate.jitter * as_flag(noise, "noise")
        design = data.design_at(query.times, regressors, spec.trend) if part is None else None
        asking = _Asking(fitted, query, design, part)
        self._smoother = asking.smoother()
        mean, cov = self._smoother.moments()
        mean, cov = mean + asking.regression(), cov + np.diag(self._jitter)
        error = partial(propagate, asking.mean_at, estimate.params, estimate.cov, estimate.names)
        is_wanted = estimation_error or (checked and fitted.unbuilt is None)
        super().__init__(data, query, mean, cov, error if is_wanted else None, estimation_error)

    def sample(self, paths: int, *, key: Key) -> Float[np.ndarray, "paths m *d"]:
        """Joint Gaussian draws at these times given the data, of shape (paths, m) or (paths, m, d).

        Each is the mean plus the smoothing error of a simulated path, so the cost is linear.
        """
        process_key, jitter_key = jax.random.split(as_key(key))
        rows, count = len(self._data.times) + len(self._times), as_count(paths, "paths")
        require_memory(16 * rows * count, f"drawing {count:,} path(s) through {rows:,} times")
        draws = self._mean + self._smoother.errors(count, process_key)
        if self._jitter.any():
            draws += np.sqrt(self._jitter) * np.asarray(jax.random.normal(jitter_key, draws.shape))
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


def _part(fitted: FittedModel, component: str | None, extras: bool) -> str | None:
    if component is None:
        return None
    if not (names := [x.name for x in fitted.system.parts or ()]):
        raise ValueError("component is for a fit of a sum; fit with components=")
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
