"""Predicted values, each with its law."""

import html
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from carmajax.core.runtime import caller_level
from carmajax.core.types import ArrayLike, AxesLike, Figure, Frame, Labelled
from carmajax.core.validation import as_finite, as_flag, as_level, as_real
from carmajax.data.beyond.queries import Query
from carmajax.data.observations import Observations
from carmajax.inference.laws.standard import Laws, Standard
from carmajax.inference.propagation import EstimationError
from carmajax.inference.whiteness import normality

if TYPE_CHECKING:
    from carmajax.plots.paths import Band

# A forecast says so if the error of the estimates would widen its band by more than this.
_NOTICEABLE = 0.1
# A tail of less probability is far. There a normal law fails residuals of this excess kurtosis or
# skewness, if the test of normality is that sure of them.
_FAR, _KURTOSIS, _SKEWNESS, _SURE = 0.02, 0.5, 0.3, 1e-3
# A payoff has no expectation if the law's outermost points give this share of it.
_UNRESOLVED = 1e-3


def _tail_warning(white: Float[np.ndarray, "n d"], remedy: str) -> str | None:
    for column in white.T:
        seen = column[~np.isnan(column)]
        if len(seen) < 20 or normality(seen[:, None], np.ones((len(seen), 1), bool)).pvalue > _SURE:
            continue
        skewness, kurtosis = (np.mean(((seen - seen.mean()) / seen.std()) ** k) for k in (3, 4))
        if abs(kurtosis - 3) > _KURTOSIS or abs(skewness) > _SKEWNESS:
            return (
                f"the residuals are not Gaussian (skewness {skewness:.2f}, excess kurtosis "
                f"{kurtosis - 3:.2f}), so a far Gaussian quantile may be passed many times as "
                f"often as it should be; {remedy}"
            )
    return None


def _expectation(function: Callable, law: Standard, mean: float, std: float) -> float:
    x, masses = law.points()
    with np.errstate(all="ignore"):
        values = np.asarray(function(mean + std * x), dtype=float)
    if values.shape != x.shape:
        raise ValueError("function must take an array of values, and give one payoff for each")
    is_lost = ~np.isfinite(values)
    terms, edge = np.where(is_lost, 0.0, values) * masses, len(x) // 20
    outermost = abs(terms[:edge]).sum() + abs(terms[-edge:]).sum()
    if masses[is_lost].sum() > 1e-12 or outermost > _UNRESOLVED * abs(terms).sum() + 1e-9 * std:
        return np.nan
    return terms.sum()


class Forecast:
    """Predicted values with their standard deviations, and the law of each.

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
        residuals: tuple[Callable[[], np.ndarray], str] | None = None,
    ) -> None:
        """`residuals` gives those that a Gaussian law is checked by, and the remedy if it fails."""
        t, times, self._notes = query.labels, query.times, list(query.warnings)
        self._included, self._left_out, self._residuals = None, error, residuals
        if as_flag(estimation_error, "estimation_error") and error is not None:
            self._included, self._left_out = error(), None
            cov = cov + self._included.cov
        self._data, self._times, self._mean, self.t, self.cov = data, times, mean, t, cov
        self._members, self._asked = query.members, list[str]()
        self._std = np.sqrt(np.maximum(cov.diagonal(axis1=1, axis2=2), 0.0))
        self.mean, self.std = data.labelled(mean, t), data.labelled(self._std, t)

    @property
    def warnings(self) -> list[str]:
        """What is doubtful about the times, the band, or what has been asked of the law."""
        return self._of_the_band + self._asked

    @cached_property
    def _of_the_band(self) -> list[str]:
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

    def _warn(self, text: str) -> None:
        self._asked += [text] * (text not in self._asked)
        warnings.warn(text, stacklevel=caller_level())

    @cached_property
    def _laws(self) -> Laws:
        return Laws.normal(self._mean.shape)

    def _check_tails(self, p: np.ndarray) -> None:
        if self._residuals is None or not np.any(np.minimum(p, 1 - p) < _FAR):
            return
        if text := _tail_warning(self._residuals[0](), self._residuals[1]):
            self._warn(text)

    def _points(self, method: str, p: Float[np.ndarray, " k"]) -> Float[np.ndarray, "m d k"]:
        """Return each entry's quantiles or shortfalls."""

        def standard(law: Standard, entries: np.ndarray) -> np.ndarray:
            if np.minimum(p, 1 - p).min() < law.least * (1 - 1e-6):
                raise ValueError(f"under a driver, p must be at least {law.least:g} from 0 and 1")
            return np.tile(getattr(law, method)(p), (len(entries), 1))

        return self._mean[..., None] + self._std[..., None] * self._laws.each(standard, self._mean)

    def _at_probabilities(self, method: str, p: ArrayLike) -> Labelled:
        given = np.asarray(as_finite(p, "p"))
        if given.ndim > 1 or not given.size or not np.all((given > 0) & (given < 1)):
            raise ValueError(f"p must be one or several probabilities inside (0, 1), got {p!r}")
        self._check_tails(given)
        points = self._points(method, given.ravel())
        if not given.ndim:
            return self._data.labelled(points[..., 0], self.t)
        return self._columns(points, given.tolist())

    def quantile(self, p: ArrayLike) -> Labelled:
        """The value that each entry stays below with probability `p`, in the form of `mean`.

        Several probabilities give a last axis, or columns. A Gaussian law warns if a tail under 2%
        is asked of it, and the fit's residuals are clearly not Gaussian.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).forecast(3).quantile([0.01, 0.99]).shape
        (3, 2)
        """
        return self._at_probabilities("quantile", p)

    def expected_shortfall(self, p: ArrayLike) -> Labelled:
        """The mean beyond `quantile(p)`: E[Y | Y ≤ q] for p ≤ ½, and E[Y | Y > q] for p > ½.

        It is a value of the series, and no loss with the sign turned.
        """
        return self._at_probabilities("shortfall", p)

    def cdf(self, x: ArrayLike) -> Labelled:
        """P(Y ≤ x) for each entry. `x` is a number, or an array that broadcasts against `mean`."""
        values, shape = np.asarray(as_real(x, "x")), np.shape(self.mean)
        try:
            values = np.broadcast_to(values, np.broadcast_shapes(values.shape, shape))
        except ValueError:
            raise ValueError(f"x of shape {values.shape} does not suit a mean of {shape}") from None
        gaps = (values[..., None] if self._data.vector else values) - self._mean
        scores = gaps / np.where(self._std > 0, self._std, 1.0)
        shares = self._laws.each(lambda law, score: law.cdf(score), scores)
        shares = np.where((self._std > 0) | np.isnan(gaps), shares, gaps >= 0)
        self._check_tails(shares[np.isfinite(scores) & (self._std > 0)])
        if values.shape == shape:
            return self._data.labelled(shares, self.t)
        return shares.reshape(values.shape)

    def expect(self, function: Callable[[np.ndarray], np.ndarray]) -> Labelled:
        """E f(Y) for each entry, in the form of `mean`. `function` acts on an array of values.

        The result is NaN, with a warning, where the farthest tails would decide it.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> ahead = cj.fit(y, order=(2, 1)).forecast(3)
        >>> bool(np.allclose(ahead.expect(np.exp), np.exp(ahead.mean + ahead.std**2 / 2)))
        True
        """
        if not callable(function):
            raise TypeError(f"function must be one such as np.exp, got {function!r}")
        means, stds = self._mean.ravel(), self._std.ravel()

        def of_entries(law: Standard, entries: np.ndarray) -> np.ndarray:
            return np.array([_expectation(function, law, means[i], stds[i]) for i in entries])

        expectations = self._laws.each(of_entries, np.arange(means.size).reshape(self._mean.shape))
        if np.any(np.isnan(expectations) & ~np.isnan(self._mean)):
            self._warn(
                "the function is not finite wherever the law has mass, or grows as fast as its "
                "tails fall, so its expectation may not exist and is given as NaN"
            )
        return self._data.labelled(expectations, self.t)

    def _bounds(self, level: float) -> Float[np.ndarray, "m d 2"]:
        return self._points("quantile", 0.5 + as_level(level) * np.array([-0.5, 0.5]))

    def conf_int(self, level: float = 0.95) -> Labelled:
        """Intervals with equal tails, of shape (m, 2) or (m, d, 2). Gaussian ones are mean ± z std.

        For pandas data the result is a table with columns lower and upper, under each series'
        name if there are several.
        """
        self._check_tails(np.array(0.5 + as_level(level) / 2))
        return self._columns(self._bounds(level), ["lower", "upper"])

    def to_frame(self, level: float = 0.95) -> Frame:
        """A pandas table with the columns mean, std, lower and upper, indexed by time."""
        self._check_tails(np.array(0.5 + as_level(level) / 2))
        columns = np.concatenate([np.stack([self._mean, self._std], -1), self._bounds(level)], -1)
        return self._table(columns, ["mean", "std", "lower", "upper"])

    def _columns(self, columns: Float[np.ndarray, "m d k"], titles: list) -> Labelled:
        if self._data.names is None:
            return columns[:, 0] if self._data.vector else columns
        return self._table(columns, titles)

    def _table(self, columns: Float[np.ndarray, "m d k"], titles: list) -> Frame:
        import pandas as pd

        if not self._data.vector:
            names = self._data.names or range(columns.shape[1])
            titles = pd.MultiIndex.from_tuples([(name, x) for name in names for x in titles])
        return pd.DataFrame(columns.reshape(len(columns), -1), index=self.t, columns=titles)

    def plot(self, *, level: float | Sequence[float] = 0.95, ax: AxesLike | None = None) -> Figure:
        """Draw the band beside the data, on `ax` (one axes, or one for each series) if given.

        Several levels, such as `level=(0.5, 0.9, 0.99)`, give a fan chart.
        """
        from carmajax.plots.paths import plot_forecast, plot_members

        if not (levels := sorted(map(as_level, np.ravel(level)), reverse=True)):
            raise ValueError("level is empty; give at least one")
        self._check_tails(0.5 + np.array(levels) / 2)
        bands = list(map(self._band, levels))
        if self._data.members is not None:
            return plot_members(self._data, bands, self._members, ax)
        return plot_forecast(self._data, bands, ax)

    def _band(self, level: float) -> "Band":
        from carmajax.plots.paths import Band

        return Band(self._times, self._mean, self._bounds(level), level)

    def __repr__(self) -> str:
        rows = self.to_frame().to_string(max_rows=20, line_width=100, float_format="{:.6g}".format)
        return "\n".join([rows, *(f"Warning: {x}" for x in self.warnings)])

    def _repr_html_(self) -> str:
        notes = (f"<p>Warning: {html.escape(x)}</p>" for x in self.warnings)
        return self.to_frame().to_html(max_rows=20, escape=True) + "".join(notes)
