"""The result of `fit_many`."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property, partial
from numbers import Integral
from typing import NamedTuple

import numpy as np

from carmajax.batch.engine import Execution, run_batch
from carmajax.core.types import Frame, Record
from carmajax.core.validation import as_level
from carmajax.data.many.catalogue import Catalogue
from carmajax.estimators.fit import recorded_estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.profiles.intervals import feature_intervals
from carmajax.estimators.refits.many import Outcomes
from carmajax.estimators.specification import Specification
from carmajax.inference.criteria import information_criteria
from carmajax.inference.wald import standard_errors
from carmajax.results.features import feature_columns
from carmajax.results.fit import Fit
from carmajax.results.text import Text, number, report, table, tally


class _Part(NamedTuple):
    members: np.ndarray
    names: tuple[str, ...]
    facts: Record  # by the attribute of `Fits` that holds each


def _of_record(index: int, record: Record, data: Catalogue) -> _Part:
    facts = information_criteria(record["loglik"], record["free"].sum(), data[index].nobs)
    facts |= {name: record[name] for name in ("params", "loglik", "converged")}
    return _Part(
        np.array([index]),
        tuple(record["names"]),
        facts | {"stderr": standard_errors(record["cov"])},
    )


def block_facts(block: Outcomes) -> Record:
    """By the attribute of `Fits` that holds each."""
    stacked, naming = block.stacked, block.naming
    free = sum(name not in naming.fixed for name in filter(None, naming.names))
    facts = {"params": block.params, "stderr": block.stderr, "loglik": stacked.loglik}
    return (
        facts
        | {"converged": True}
        | information_criteria(stacked.loglik, free, stacked.evidence.nobs)
    )


def _of_block(block: Outcomes) -> _Part:
    return _Part(block.members, tuple(filter(None, block.naming.names)), block_facts(block))


def spread_summary(
    spec: Specification,
    names: list[str],
    params: np.ndarray,
    converged: np.ndarray,
    failures: dict[Hashable, str],
    time_unit: str | None,
    warned: Iterable[tuple[Hashable, str]],
    notes: Iterable[str] = (),
) -> Text:
    shares = [0, 0.25, 0.5, 0.75, 1]
    rows = [
        [name, *map(number, np.quantile(x[~np.isnan(x)], shares))]
        for name, x in zip(names, params.T)
    ]
    stalled = len(params) - len(failures) - converged.sum()
    counts = f"{converged.sum()} converged, {stalled} did not, {len(failures)} failed"
    counts += f"; times in {time_unit}s" if time_unit else ""
    return report(
        f"{len(params)} series by {METHODS[spec.method].title}",
        [[counts], table(["", "least", "25%", "median", "75%", "greatest"], rows)],
        tally(failures.items(), "failed") + tally(warned, "warned") + list(notes),
    )


class Fits:
    """The fits of k series. `batch[i]` is the `Fit` of series i, or raises if that one failed.

    If the series have labels, `batch[label]` gives a fit too. Labels that are integers take the
    place of positions.

    Attributes:
        param_names: the m names of the parameters.
        params, stderr: (k, m); NaN for a series that failed.
        loglik, aic, aicc, bic: (k,); NaN for a series that failed.
        converged: (k,); False for a series that failed.
        failures: the reason for each series that has no fit, by its label.
        warnings: for each series, the list of its fit's warnings.
        labels: the keys or column names of `ys`, or else the positions.
        time_unit: the unit of time of all the series, if they have one.
    """

    def __init__(
        self,
        spec: Specification,
        data: Catalogue,
        records: dict[int, Record],
        blocks: list[Outcomes],
        labels: list[Hashable] | None,
    ) -> None:
        """Each member has a record, or a place in one of the blocks."""
        self._spec, self._data, self._records, self._blocks = spec, data, records, blocks
        self.time_unit = data.time_unit
        self.labels = list(range(len(data))) if labels is None else labels
        self._failed = {i: x["failure"] for i, x in records.items() if "failure" in x}
        if len(self._failed) == len(data):
            raise ValueError(f"every series failed; the first because {self._failed[0]}")
        self._places = np.zeros((len(data), 2), dtype=int)
        for number_, block in enumerate(blocks):
            self._places[block.members, 0] = number_
            self._places[block.members, 1] = range(len(block.members))
        fitted = [_of_record(i, x, data) for i, x in sorted(records.items()) if "failure" not in x]
        parts, names = fitted + [_of_block(x) for x in blocks], Counter[tuple[str, ...]]()
        for part in parts:
            names[part.names] += len(part.members)
        self.param_names = list(names.most_common(1)[0][0])
        self.params, self.stderr = np.full((2, len(data), len(self.param_names)), np.nan)
        self.loglik, self.aic, self.aicc, self.bic = np.full((4, len(data)), np.nan)
        self.converged = np.zeros(len(data), dtype=bool)
        for part in parts:
            if list(part.names) != self.param_names:
                reason = f"its parameters, {list(part.names)}, are not those of the others"
                self._failed |= dict.fromkeys(part.members.tolist(), reason)
                continue
            for name, value in part.facts.items():
                getattr(self, name)[part.members] = value
        self.failures = {self.labels[i]: self._failed[i] for i in sorted(self._failed)}
        self._positions = {label: i for i, label in enumerate(self.labels)}
        self._numbered = labels is not None and any(isinstance(x, Integral) for x in labels)

    def __len__(self) -> int:
        return len(self._data)

    @cached_property
    def warnings(self) -> list[list[str]]:
        """They are put into words on first use."""
        texts: list[list[str]] = [[] for _ in range(len(self))]
        for i, record in self._records.items():
            texts[i] = record.get("warnings", [])
        for block in map(Outcomes.doubtful, self._blocks):
            for place, i in enumerate(block.members.tolist()):
                texts[i] = block.estimate(place, self._data[i]).warnings
        return texts

    def __contains__(self, label: Hashable) -> bool:
        return label in self._positions

    def __getitem__(self, label: Hashable) -> Fit:
        if isinstance(label, Integral) and not self._numbered:
            return self._at(range(len(self))[int(label)])
        if label not in self:
            raise KeyError(f"no series has the label {label!r}; the first is {self.labels[0]!r}")
        return self._at(self._positions[label])

    def _at(self, i: int) -> Fit:
        if i in self._failed:
            raise ValueError(f"series {self.labels[i]!r} has no fit: {self._failed[i]}")
        data, spec = self._data[i], self._spec
        if i not in self._records:
            block, place = self._places[i]
            return Fit(FittedModel(self._blocks[block].estimate(place, data), data, spec))
        estimate = recorded_estimate(spec, data.values.shape[1], self._records[i])
        return Fit(FittedModel(estimate, data, spec))

    def __iter__(self) -> Iterator[Fit | None]:
        """Each series' fit, or None where it failed."""
        return (None if i in self._failed else self._at(i) for i in range(len(self)))

    def features(
        self, level: float = 0.95, *, engine: str = "auto", workers: int | None = None
    ) -> Frame:
        """`Fit.features` as columns: "time_scale", "lower[time_scale]", "upper[time_scale]", ...

        A feature that a series lacks is NaN, and "failure" says why a series has none. `engine`
        and `workers` are as in `fit_many`.
        """
        fitted = [i for i in range(len(self)) if i not in self._failed]
        records = run_batch(
            partial(feature_intervals, as_level(level)),
            [self._at(i)._fitted for i in fitted],
            Execution(engine, workers),
            values=self._data.largest,
            identity=lambda: {"estimates": self.params, "level": level},
        )
        failed = {i: {"failure": reason} for i, reason in self._failed.items()}
        return feature_columns(failed | {fitted[place]: x for place, x in records}, self.labels)

    def to_frame(self) -> Frame:
        """A pandas table with one row for each series."""
        import pandas as pd

        names = [*self.param_names, *(f"stderr[{name}]" for name in self.param_names)]
        index = pd.Index(self.labels, name="series", tupleize_cols=False)
        estimates = pd.DataFrame(np.hstack([self.params, self.stderr]), index, names)
        facts = {x: getattr(self, x) for x in ("loglik", "aic", "aicc", "bic", "converged")}
        facts["failure"] = [self._failed.get(i, "") for i in range(len(self))]
        facts["warnings"] = ["; ".join(x) for x in self.warnings]
        return pd.concat([estimates, pd.DataFrame(facts, index)], axis=1)

    def summary(self) -> Text:
        """The spread of the estimates over the series, and the failures and warnings by kind."""
        warned = ((label, x) for label, texts in zip(self.labels, self.warnings) for x in texts)
        facts = self.param_names, self.params, self.converged, self.failures
        return spread_summary(self._spec, *facts, self.time_unit, warned)

    def __repr__(self) -> str:
        return (
            f"<Fits of {len(self)} series: {self.converged.sum()} converged, "
            f"{len(self._failed)} failed>"
        )
