"""From the rows of some objects to their rows of results."""

import dataclasses
from collections.abc import Hashable
from itertools import repeat

import numpy as np

from carmajax.batch.bulk import Block
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.devices import accelerator
from carmajax.core.tasks import Task, failure, run
from carmajax.core.types import Arrow, Order, Record
from carmajax.data.many.catalogue import Catalogue
from carmajax.data.observations import Observations
from carmajax.estimators.drivers.kept import law_of
from carmajax.estimators.fit import fitting
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.profiles.intervals import feature_intervals
from carmajax.estimators.refits.many import Outcomes
from carmajax.estimators.refits.orders import compare_orders
from carmajax.estimators.specification import Specification
from carmajax.estimators.status import Status
from carmajax.files.catalogue.columns import LABEL
from carmajax.files.catalogue.faults import Checks, object_faults
from carmajax.inference.criteria import CRITERIA, information_criteria
from carmajax.results.first_stages import first_stages
from carmajax.results.fits import block_facts
from carmajax.results.selection import Selection

FACTS = ("loglik", *CRITERIA, "nobs", "converged", "status", "failure")


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """All that an object's row of results depends on, but for its data."""

    spec: Specification
    orders: list[Order] | None  # to choose among
    criterion: str
    features: bool
    dt: float
    time_unit: str | None
    time_factor: float  # from the unit of times that are numbers to that one
    checks: Checks
    bands: list[Hashable]

    @property
    def titles(self) -> dict[str, list[str]]:
        return self.checks.titles

    def fitted(self, data: Observations, early: Outcome | None = None) -> Task[FittedModel]:
        if absent := [x for x in self.bands if x not in (data.names or ())]:
            raise ValueError(f"it has no value in the band {absent[0]!r}, which other objects have")
        if self.orders is None:
            return FittedModel((yield from fitting(self.spec, data, early=early)), data, self.spec)
        candidates = compare_orders(self.spec, data, self.orders)
        return Selection(candidates, data.nobs, self.criterion, lambda x: x).best

    def __call__(self, data: Observations | Record, early: Outcome | None = None) -> Task[Record]:
        """The job: one object's cells, by their columns."""
        if not isinstance(data, Observations):
            return data
        fitted = yield from self.fitted(data, early)
        estimate = fitted.estimate
        row = _estimates(estimate.names, estimate.params, estimate.stderr)
        if (law := law_of(fitted)) is not None:
            row |= _estimates([f"driver.{x}" for x in law.names], law.params, law.stderr)
        row |= information_criteria(estimate.loglik, int(estimate.free.sum()), data.nobs)
        row |= {"loglik": estimate.loglik, "nobs": data.nobs, "converged": estimate.converged}
        if self.orders is not None and fitted.spec.structure is not None:
            row |= dict(zip("pq", fitted.spec.structure.order))
        return row | {"status": estimate.status} | (_features(fitted) if self.features else {})


def _estimates(names: list[str], params: np.ndarray, stderr: np.ndarray) -> Record:
    return dict(zip([*names, *(f"stderr[{x}]" for x in names)], [*params.T, *stderr.T]))


def _features(fitted: FittedModel) -> Record:
    try:
        names, rows = run(feature_intervals(0.95, fitted)).values()
    except Exception as error:  # the estimates still count
        return {"failure": f"it has no features: {failure(error)['failure']}"}
    titles = (x for name in names for x in (name, f"lower[{name}]", f"upper[{name}]"))
    return dict(zip(titles, rows.ravel()))


def members_of(rows: Arrow, recipe: Recipe) -> tuple[Arrow, Catalogue]:
    """The labels of rows that are in their order, and each object's data."""
    import pandas as pd
    from pyarrow import compute

    labels, titles = rows[LABEL], recipe.titles
    changes = np.flatnonzero(compute.not_equal(labels[1:], labels[:-1]).to_numpy()) + 1
    edges = np.concatenate([[0], changes, [len(rows)]])
    labels = labels.take(edges[:-1])
    if titles["time"] and rows["time"].null_count:
        kept = rows["time"].is_valid()
        rows, edges = rows.filter(kept), np.append(0, kept.to_numpy().cumsum())[edges]
    arrays = {name: rows[name].to_numpy() for name in rows.column_names if name != LABEL}
    refused = object_faults(arrays, edges, recipe.checks)
    if (t := arrays.get("time")) is not None and t.dtype.kind == "f":
        arrays["time"] = t * recipe.time_factor
        owners = np.arange(len(labels)).repeat(np.diff(edges))
        if np.any((t[1:] < t[:-1]) & (owners[1:] == owners[:-1])):
            order = np.lexsort((t, owners))
            arrays = {name: x[order] for name, x in arrays.items()}

    def columns(role: str, named: bool) -> object:
        arrays_of_role = [arrays[f"{role} {j}"] for j in range(len(titles[role]))]
        if len(arrays_of_role) > 1 or (named and arrays_of_role):
            return pd.DataFrame(dict(zip(titles[role], arrays_of_role))).iloc
        return arrays_of_role[0] if arrays_of_role else None

    given = (columns("value", False), arrays.get("time"), columns("error", False))
    given += (columns("regressors", True), arrays.get("band"))  # type: ignore[assignment]
    parts = list(map(slice, edges[:-1].tolist(), edges[1:].tolist()))
    ys, ts, errors, regressors, bands = (
        [None] * len(parts) if x is None else [x[part] for part in parts]  # type: ignore[index]
        for x in given
    )
    if len(titles["value"]) > 1:
        ys = [y.reset_index(drop=True) for y in ys]  # type: ignore[union-attr]
        errors = [x if x is None else x.to_numpy() for x in errors]
    regressors = [x if x is None else x.reset_index(drop=True) for x in regressors]
    unused = [repeat(None)] * 3  # windows, inputs and classes
    members = list(zip(ys, repeat(recipe.dt), ts, errors, regressors, bands, *unused))
    # Each further shape would cost an accelerator a minute of compiling.
    return labels, Catalogue(members, recipe.time_unit, refused, tight=accelerator() is None)


def _blank(name: str, count: int) -> np.ndarray:
    if name == "failure":
        return np.full(count, "", dtype=object)
    usual = {"converged": False, "status": int(Status.INVALID), "nobs": 0, "p": 0, "q": 0}
    return np.full(count, usual.get(name, np.nan))


def result_table(rows: Arrow, recipe: Recipe, execution: Execution) -> Arrow:
    """One row for each object. It has the columns that any of these objects needs."""
    import pyarrow as pa

    labels, data = members_of(rows, recipe)
    columns = {name: _blank(name, len(data)) for name in FACTS}

    def enter(places: np.ndarray | int, cells: Record) -> None:
        for name, x in cells.items():
            if name not in columns:
                columns[name] = _blank(name, len(data))
            columns[name][places] = x

    def take(block: Block) -> None:
        outcomes = Outcomes(block.members, block.results, block.bulk.about)
        facts, names = block_facts(outcomes), list(filter(None, outcomes.naming.names))
        facts |= _estimates(names, facts.pop("params"), facts.pop("stderr"))
        facts |= {"nobs": outcomes.stacked.evidence.nobs, "status": outcomes.stacked.status}
        enter(outcomes.members, facts)
        for place, i in enumerate(outcomes.members.tolist()) if recipe.features else ():
            enter(
                i, _features(FittedModel(outcomes.estimate(place, data[i]), data[i], recipe.spec))
            )

    def bulks(least: int) -> list:
        stages = [] if recipe.orders else first_stages(recipe.spec, data, least)
        whole = len(recipe.bands) or len(recipe.titles["value"])
        return [x for x in stages if x.about.columns == whole]

    for index, record in run_batch(
        recipe, data, execution, values=data.largest, identity=dict, bulks=bulks, take=take
    ):
        enter(index, record)
    if (title := recipe.titles["group"][0]) in columns:
        raise ValueError(f"the results have a column {title!r} too; rename the column of by")
    return pa.table({title: labels} | columns)
