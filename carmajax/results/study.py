"""The results of `monte_carlo`."""

import sys
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import to_host
from carmajax.core.types import AxesLike, Figure, Frame, Record
from carmajax.core.validation import as_level
from carmajax.data.observations import Observations
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.refits.many import Outcomes
from carmajax.inference.theory.bounds import CramerRao
from carmajax.inference.wald import normal_quantile
from carmajax.models.base import system_of
from carmajax.models.features import features_of
from carmajax.plots.study import plot_studies
from carmajax.results.features import feature_coverage
from carmajax.results.text import WIDTH, Text, number, report, table, tally
from carmajax.simulation.driver import Driver
from carmajax.simulation.outliers import Outliers


def _average(values: np.ndarray, spare: int = 0) -> np.ndarray:
    """Column sums over the number of values less `spare`, ignoring NaN and without warnings."""
    counts = (~np.isnan(values)).sum(axis=0) - spare
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


class Study:
    """The estimates from R replications, with k parameters.

    A replication fails if its fit raises or does not converge. The mean, bias and spreads are
    those of the others. In `coverage` a failure, or a missing standard error, counts as a miss.

    Attributes:
        param_names, truth: the k names, and the values that are estimated.
        estimates, stderr: (R, k); NaN where the fit raised.
        loglik, converged: (R,).
        method: the estimator.
    """

    _bound_key = "Cramér-Rao, for clean Gaussian data"
    _columns = ("truth", "mean", "bias", "std", "mean_stderr", "bound", "coverage")
    _headings = dict(zip(_columns, ("true", "mean", "bias", "sd", "mean se", "bound", "coverage")))

    def __init__(
        self,
        cramer_rao: CramerRao,
        method: str,
        fixed: Collection[str],
        correct: bool,
        names: list[str],
        truth: np.ndarray,
        count: int,
        notices: list[str],
        driver: Driver | None,
        outliers: Outliers | None,
    ) -> None:
        self._cramer_rao = cramer_rao.at(dict(zip(names, truth))) if correct else cramer_rao
        self._correct, self._notices, self._noise = correct, notices, (driver, outliers)
        self.method, self.param_names, self.truth = method, names, truth
        self._free = np.array([name not in fixed for name in names])
        self.estimates, self.stderr = np.full((2, count, len(names)), np.nan)
        self.loglik, self.converged = np.full(count, np.nan), np.zeros(count, dtype=bool)
        self._failures: dict[int, str] = {}
        self._warned: dict[int, list[str]] = {}
        self._unworded: list[tuple[Outcomes, Observations]] = []
        # From a level to the features of each replication, by its number.
        self._features: Callable[[float], dict[int, Record]] | None = None

    def _enter_block(self, block: Outcomes, design: Observations) -> None:
        members = block.members
        self.estimates[members], self.stderr[members] = block.params, block.stderr
        self.loglik[members], self.converged[members] = block.stacked.loglik, True
        if np.any(block.stacked.status):
            self._unworded.append((block.doubtful(), design))

    def _enter(self, index: int, record: Record) -> None:
        if "failure" not in record:
            self.estimates[index], self.stderr[index] = record["params"], record["stderr"]
            self.loglik[index], self.converged[index] = record["loglik"], record["converged"]
        if not self.converged[index]:
            self._failures[index] = record.get("failure", "the optimiser did not converge")
        elif record["warnings"]:
            self._warned[index] = [sys.intern(x) for x in record["warnings"]]

    @property
    def failures(self) -> dict[int, str]:
        """The reason for each replication that failed, by its number."""
        return dict(sorted(self._failures.items()))

    @property
    def mean(self) -> Float[np.ndarray, " k"]:
        """The average estimate."""
        return _average(self.estimates[self.converged])

    @property
    def bias(self) -> Float[np.ndarray, " k"]:
        """`mean` less `truth`."""
        return self.mean - self.truth

    @property
    def std(self) -> Float[np.ndarray, " k"]:
        """The sample standard deviation of the estimates."""
        return np.sqrt(_average((self.estimates[self.converged] - self.mean) ** 2, spare=1))

    @property
    def mean_stderr(self) -> Float[np.ndarray, " k"]:
        """The mean of the estimated standard errors."""
        return _average(self.stderr[self.converged])

    @property
    def coverage(self) -> Float[np.ndarray, " k"]:
        """The share of all replications whose 95% interval holds the truth; NaN where fixed."""
        return self._covered(self.estimates, self.stderr, self.truth, np.ones_like(self.converged))

    def _covered(
        self, estimates: np.ndarray, stderr: np.ndarray, truth: np.ndarray, counted: np.ndarray
    ) -> np.ndarray:
        inside = abs(estimates - truth) <= normal_quantile(0.95) * stderr
        share = _average(1.0 * (inside & self.converged[:, None])[counted])
        return np.where(self._free & ~np.isnan(truth), share, np.nan)

    def features(self, level: float = 0.95) -> Frame:
        """How well `Fit.features` does, for each feature of the true model.

        The columns are the truth; the medians of the estimates and of the lower and upper ends;
        the shares of intervals that are unbounded, and of fits that report the feature; and the
        coverage among those, in which a failure counts as a miss. Each call fits all paths again.
        """
        if self._features is None:
            raise ValueError("a study of a structural VARMA has no features")
        truth = features_of(to_host(system_of(self._cramer_rao.model)))
        return feature_coverage(self._features(as_level(level)), truth)

    @cached_property
    def _bounds(self) -> tuple[dict[str, float], list[str]]:
        if not self._correct:
            return {}, []
        free = [x for x, free in zip(self.param_names, self._free) if free]
        bounds, problems = self._cramer_rao.bounds(free)
        # Beside a fitted trend the level is less certain than the model's own information says.
        if any(x.startswith("trend") and x not in self._cramer_rao.model.param_names for x in free):
            bounds = {x: sd for x, sd in bounds.items() if not x.startswith("mean")}
        return bounds, problems

    @property
    def bound(self) -> Float[np.ndarray, " k"]:
        """The Cramér-Rao standard deviations for clean Gaussian data; NaN where there is none."""
        return np.array([self._bounds[0].get(name, np.nan) for name in self.param_names])

    def _unidentified(self) -> list[str]:
        problems = "; ".join(self._bounds[1])
        return [f"the model is not identified, so these figures mislead: {problems}"] * bool(
            problems
        )

    def _other_warnings(self) -> list[str]:
        while self._unworded:
            block, design = self._unworded.pop()
            for place, index in enumerate(block.members.tolist()):
                self._warned[index] = [
                    sys.intern(x) for x in block.estimate(place, design).warnings
                ]
        failed = tally(self.failures.items(), "failed")
        warned = ((i, x) for i in sorted(self._warned) for x in self._warned[i])
        bare = int(np.isnan(self.stderr[self.converged]).any(axis=1).sum())
        lacking = f"{bare} converged fits lack a standard error, which counts against the coverage"
        return [*self._notices, *failed, *[lacking] * (bare > 0), *tally(warned, "warned")]

    @property
    def warnings(self) -> list[str]:
        """What is doubtful: first an unidentified model, then failures and the fits' warnings."""
        return self._unidentified() + self._other_warnings()

    def _title(self) -> str:
        return METHODS[self.method].title.capitalize()

    def _source(self) -> str:
        return f"Driver: {self._noise[0] or 'Brownian motion'}"

    def _heading(self) -> list[str]:
        """The lines about the design, which compared studies share."""
        data, outliers = self._cramer_rao.design, self._noise[1]
        times = "at irregular times" if data.step is None else f"with step {data.step:.6g}"
        lines = [
            f"{len(self.converged)} replications of {len(data.times)} rows {times}",
            self._source(),
            *[str(outliers)] * (outliers is not None),
        ]
        return [part for line in lines for part in textwrap.wrap(line, WIDTH)]

    def _notes(self) -> list[str]:
        return [f"bound: {self._bound_key}; coverage: of 95% intervals"]

    def _table(self, label: str) -> list[str]:
        columns = [getattr(self, name) for name in self._headings]
        rows = []
        for name, free, (true, mean, *rest) in zip(self.param_names, self._free, zip(*columns)):
            shown = [number(x, 3) for x in rest] if free else ["fixed", "", "", "", ""]
            rows.append([name, number(true, 4), number(mean, 4), *shown])
        counts = f"{label}: {self.converged.sum()} converged, {len(self._failures)} failed"
        return [counts, *table(["", *self._headings.values()], rows)]

    def summary(self) -> Text:
        """Mean, bias, standard deviation, mean error, bound, coverage, failures and warnings."""
        return _summary({self._title(): self})

    def to_frame(self) -> Frame:
        """The table of `summary` in pandas, indexed by parameter."""
        import pandas as pd

        columns = {name: getattr(self, name) for name in self._columns}
        index = pd.Index(self.param_names, name="parameter")
        return pd.DataFrame(columns | {"failures": len(self._failures)}, index)

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """A histogram of each free parameter, with the truth and the normal law at the bound.

        `ax` holds one matplotlib Axes for each free parameter. Returns the figure.
        """
        return _plot({self.method: self}, ax)

    def __repr__(self) -> str:
        return (
            f"<Study of {self._cramer_rao.model._title()} by {self.method}: "
            f"{len(self.converged)} replications, {len(self._failures)} failed>"
        )


def _summary(studies: Mapping[str, Study]) -> Text:
    first = next(iter(studies.values()))
    alarms = dict.fromkeys(x for study in studies.values() for x in study._unidentified())
    lines = [x for alarm in alarms for x in textwrap.wrap(f"Warning: {alarm}.", WIDTH)]
    title = "\n".join([*lines, f"Monte Carlo study of {first._cramer_rao.model._title()}"])
    key = list(dict.fromkeys(x for study in studies.values() for x in study._notes()))
    tables = [study._table(label) for label, study in studies.items()]
    warnings = [
        f"{label}: " * (len(studies) > 1) + x
        for label, study in studies.items()
        for x in study._other_warnings()
    ]
    return report(title, [first._heading(), *tables, key], warnings)


def _plot(studies: Mapping[str, Study], ax: AxesLike | None) -> Figure:
    from carmajax.plots.study import Distribution

    distributions = {
        label: Distribution(
            x.param_names, x._free, x.estimates[x.converged], x.truth, x.bound, len(x.failures)
        )
        for label, x in studies.items()
    }
    first = next(iter(studies.values()))
    return plot_studies(
        distributions, f"{first._cramer_rao.model._title()}: {first._heading()[0]}", ax
    )


class Comparison(Mapping[str, Study]):
    """Studies of several methods on the same paths: `comparison["qml"]` is a `Study`."""

    def __init__(self, studies: dict[str, Study]) -> None:
        self._studies = studies

    def __getitem__(self, label: str) -> Study:
        return self._studies[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def summary(self) -> Text:
        """The table of `Study.summary` for each method."""
        return _summary(self)

    def to_frame(self) -> Frame:
        """The tables in pandas, indexed by method and parameter."""
        import pandas as pd

        return pd.concat({label: x.to_frame() for label, x in self.items()}, names=["method"])

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """`Study.plot`, with the methods overlaid."""
        return _plot(self, ax)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self)}>"
