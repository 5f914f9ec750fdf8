"""The result of `backtest`."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from carmajax.core.types import AxesLike, Figure, Frame, Index
from carmajax.core.validation import as_level
from carmajax.data.observations import Observations
from carmajax.estimators.refits.origins import Targets
from carmajax.inference.laws.exceedances import p_values
from carmajax.results.text import Text, number, report, table

_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_POINTS = (0.001, 0.01, 0.05, 0.95, 0.99, 0.999)
# A test fails below this p-value, which allows for their number.
_FAILS = 0.002


class Backtest:
    """Forecasts of past values, each made from earlier rows, and how well they did.

    Attributes:
        horizon: how many rows each looked ahead.
        fits: how many times the model was fitted for them.
        rmse, mae, crps: the root mean square error, the mean absolute error, and the mean of the
            continuous ranked probability score E|Y - y| - E|Y - Y'| / 2. Each is a number, or (d,).
    """

    def __init__(
        self,
        data: Observations,
        targets: Targets,
        scores: Float[np.ndarray, "q 4"],
        horizon: int,
        fits: int,
        title: str,
        notes: list[str],
    ) -> None:
        self._data, self._targets, self._title, self._notes = data, targets, title, notes
        self._mean, self._std, self._transforms, self._scores = scores.T
        self._observed = data.values[targets.rows, targets.columns]
        self.horizon, self.fits, errors = horizon, fits, self._observed - self._mean
        self.rmse, self.mae = self._averages(errors**2) ** 0.5, self._averages(abs(errors))
        self.crps = self._averages(self._scores)

    def _series(self) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Yield the name of each series that was forecast, and which forecasts are its own."""
        for j, name in enumerate(self._data.names or range(self._data.values.shape[1])):
            if (is_its := self._targets.columns == j).any():
                yield name, is_its

    def _averages(self, x: np.ndarray) -> np.ndarray:
        columns, size = self._targets.columns, self._data.values.shape[1]
        counts = np.bincount(columns, minlength=size)
        means = np.bincount(columns, x, size) / np.where(counts > 0, counts, np.nan)
        return means[0] if self._data.vector else means

    def _by_series(self, frames: dict[Hashable, Frame]) -> Frame:
        import pandas as pd

        return (
            next(iter(frames.values()))
            if self._data.vector
            else pd.concat(frames, names=["series"])
        )

    def _labels(self) -> Index:
        import pandas as pd

        data, rows = self._data, self._targets.rows
        labels = data.clock.dates if data.calendar else data.index if data.index_ignored else None
        times = pd.Index(data.times) if labels is None else data.in_time_order(labels)
        times = times.get_level_values(-1)[rows]
        times = times.rename(times.name or "time")
        return times if data.members is None else data.members.taken(rows).by_time(times)

    def to_frame(self) -> Frame:
        """A pandas table of each forecast, indexed by time, and by any series and member.

        Its columns are observed, mean, std, error (observed less mean), pit (the forecast's
        distribution function at the observed value, which is uniform if its law is right) and crps.
        """
        import pandas as pd

        columns = {"observed": self._observed, "mean": self._mean, "std": self._std}
        columns |= {"error": self._observed - self._mean, "pit": self._transforms}
        whole = pd.DataFrame(columns | {"crps": self._scores}, self._labels())
        return self._by_series({name: whole[is_its] for name, is_its in self._series()})

    def coverage(self, levels: Sequence[float] = _LEVELS) -> Frame:
        """A pandas table of the share of the values inside the central interval of each level."""
        import pandas as pd

        index = pd.Index(list(map(as_level, np.ravel(levels))), name="level")
        inside = abs(self._transforms[:, None] - 0.5) <= np.asarray(index)[None] / 2
        shares = {
            name: {"coverage": inside[is_its].mean(axis=0)} for name, is_its in self._series()
        }
        return self._by_series({name: pd.DataFrame(x, index) for name, x in shares.items()})

    def _exceedances(self, selected: np.ndarray, p: float) -> tuple[int, float, float, float]:
        transforms, targets = self._transforms[selected], self._targets.taken(selected)
        hits, share = (transforms < p, p) if p <= 0.5 else (transforms > p, 1 - p)
        tests = p_values(hits, share, targets.ranks % self.horizon, targets.members)
        return int(hits.sum()), share * len(hits), *tests

    def exceedances(self, p: Sequence[float] = _POINTS) -> Frame:
        """A pandas table of the values beyond each quantile: below it if p ≤ ½, or else above it.

        Its columns are their count, the expected one, and the p-values of two exact tests: that
        the count is binomial, and that one exceedance makes the next no more likely.
        """
        import pandas as pd

        index = pd.Index(list(map(as_level, np.ravel(p))), name="p")
        columns = ["count", "expected", "number_pvalue", "clustering_pvalue"]
        rows = {
            name: [self._exceedances(is_its, x) for x in index] for name, is_its in self._series()
        }
        return self._by_series({name: pd.DataFrame(x, index, columns) for name, x in rows.items()})

    @property
    def warnings(self) -> list[str]:
        """What was doubtful in making the forecasts, and the tests that they fail."""
        tests = np.array([self._exceedances(x, p) for _, x in self._series() for p in _POINTS])
        fails = tests[:, 2:] < _FAILS * len(_POINTS) / len(tests)
        notes = {
            "a quantile is passed too often or too seldom, so the predictive law does not fit; "
            "compare another driver": fails[:, 0].any(),
            "the exceedances come in runs: the volatility changes, which no driver allows for, or "
            "the data show only part of the state, so one jump spoils several forecasts": fails[
                :, 1
            ].any(),
        }
        return self._notes + [text for text, applies in notes.items() if applies]

    def summary(self) -> Text:
        """Tables of the errors, the coverage and the exceedances of each series, with warnings."""
        sections = [
            [f"{len(self._mean)} forecasts, {self.horizon} row(s) ahead, from {self.fits} fit(s)"]
        ]
        for name, is_its in self._series():
            errors, transforms = (self._observed - self._mean)[is_its], self._transforms[is_its]
            sizes = (
                errors.mean(),
                np.mean(errors**2) ** 0.5,
                abs(errors).mean(),
                self._scores[is_its].mean(),
            )
            lines = [f"Series: {name}"] * (not self._data.vector)
            lines += table(["", "bias", "RMSE", "MAE", "CRPS"], [["errors", *map(number, sizes)]])
            shares = [f"{np.mean(abs(transforms - 0.5) <= x / 2):.1%}" for x in _LEVELS]
            lines += [
                "",
                *table(["interval", *(f"{x:.0%}" for x in _LEVELS)], [["covers", *shares]]),
            ]
            rows = [
                [f"{'below' if p <= 0.5 else 'above'} {100 * p:g}%", str(count), f"{expected:.1f}"]
                + [number(x, 2) for x in tests]
                for p in _POINTS
                for count, expected, *tests in [self._exceedances(is_its, p)]
            ]
            header = ["values", "count", "expected", "p, number", "p, clustering"]
            sections.append([*lines, "", *table(header, rows)])
        return report(f"Backtest of {self._title}", sections, self.warnings)

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Draw the errors in time, a histogram of the transforms, and their quantile plot.

        `ax` holds three axes for each series.
        """
        from carmajax.plots.tails import plot_backtest

        entries = (self._targets.rows, self._targets.columns, self._observed - self._mean)
        return plot_backtest(self._data, *entries, self._std, self._transforms, ax)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        return f"<Backtest of {self._title}: {len(self._mean)} forecasts>"
