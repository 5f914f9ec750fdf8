"""The process at any times, given the data."""

import html

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.memory import require_memory
from carmajax.core.types import ArrayLike, AxesLike, Figure, Frame, Key, Labelled, Times
from carmajax.core.validation import as_count, as_flag, as_key
from carmajax.data.extension import design_at
from carmajax.data.observations import Observations
from carmajax.data.queries import Query, query_times
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.smoothing import Smoother
from carmajax.inference.wald import normal_interval


class Forecast:
    """Predicted values with their standard deviations.

    Attributes:
        t: (m,), the times or dates, in the order asked for.
        mean, std: (m,) or (m, d), as pandas objects if the data were.
        cov: (m, d, d), the covariance between the series at each time.
        warnings: what is doubtful about the times.
    """

    def __init__(
        self,
        data: Observations,
        query: Query,
        mean: np.ndarray,
        cov: np.ndarray,
    ) -> None:
        t, times, self.warnings = query.labels, query.times, list(query.warnings)
        self._data, self._times, self._mean, self.t, self.cov = data, times, mean, t, cov
        self._std = np.sqrt(np.maximum(cov.diagonal(axis1=1, axis2=2), 0.0))
        self.mean, self.std = data.labelled(mean, t), data.labelled(self._std, t)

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
        from carmajax.plots.paths import Band, plot_forecast

        return plot_forecast(
            self._data, Band(self._times, self._mean, self._bounds(level), level), ax
        )

    def __repr__(self) -> str:
        rows = self.to_frame().to_string(max_rows=20, line_width=100, float_format="{:.6g}".format)
        return "\n".join([rows, *(f"Warning: {x}" for x in self.warnings)])

    def _repr_html_(self) -> str:
        notes = (f"<p>Warning: {html.escape(x)}</p>" for x in self.warnings)
        return self.to_frame().to_html(max_rows=20, escape=True) + "".join(notes)


class Prediction(Forecast):
    """The conditional law of a fitted process; see `Fit.predict`.

    Attributes:
        t: (m,), the times or dates, in the order asked for.
        mean, std: (m,) or (m, d), as pandas objects if the data were.
        cov: (m, d, d), the covariance between the series at each time.
        warnings: what is doubtful about the times.
    """

    def __init__(
        self,
        fitted: FittedModel,
        query: Query,
        regressors: ArrayLike | None,
        noise: bool,
        gaps: bool = False,
    ) -> None:
        data, estimate, times = fitted.data, fitted.estimate, query.times
        self._jitter = estimate.jitter * as_flag(noise, "noise")
        self._smoother = Smoother(fitted.system, data.times, fitted.values, fitted.noise, times)
        regression = design_at(data, times, regressors, fitted.spec.trend, gaps) @ estimate.slopes
        mean, cov = self._smoother.moments()
        super().__init__(data, query, mean + regression, cov + np.diag(self._jitter))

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
        return draws[:, :, 0] if self._data.vector else draws


def asked(
    fitted: FittedModel, t: Times | None, regressors: ArrayLike | None
) -> tuple[Query, ArrayLike | None, bool]:
    """The times, by default the data's own; the regressors there; and whether those may be NaN."""
    data = fitted.data
    if t is not None:
        return query_times(data, t), regressors, False
    caller = slice(None) if data.order is None else data.order.argsort()
    own = regressors is None and data.regressors is not None
    if regressors is None and data.regressors is not None:
        regressors = data.regressors[caller]
    times = data.times[caller]
    query = Query(times if data.index is None else data.index, times)
    return query, regressors, own
