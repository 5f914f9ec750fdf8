"""Which rows each forecast of a backtest may use, and how it is scored."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.data.observations import Observations
from carmajax.data.panels import Members
from carmajax.inference.laws.kernels import Errors, ahead
from carmajax.inference.laws.predictive import error_laws
from carmajax.inference.laws.recursion import recursion
from carmajax.inference.laws.standard import Laws, Standard
from carmajax.inference.smoothing import smoothed
from carmajax.likelihood.series import Series
from carmajax.models.base import Model
from carmajax.simulation.driver import Driver


def row_ends(data: Observations) -> Float[np.ndarray, " n"]:
    """Return when each row is known: an average only at the end of its window."""
    ends = np.where(data.seen, data.extents[1], -np.inf).max(axis=1)
    return np.where(data.seen.any(axis=1), ends, data.extents[1].max(axis=1))


def known_at(data: Observations, time: float) -> Observations:
    """Return the rows that are known by then, without their labels."""
    kept, members = row_ends(data) <= time, None
    if data.members is not None:
        present, codes = np.unique(data.members.codes[kept], return_inverse=True)
        members = Members(codes, data.members.labels[present])
    return dataclasses.replace(
        data,
        values=data.values[kept],
        times=data.times[kept],
        errors=data.errors[kept] if data.errors.ndim == 2 else data.errors,
        regressors=None if data.regressors is None else data.regressors[kept],
        windows=None if data.windows is None else data.windows[:, kept],
        members=members,
        classes=data.classes and data.classes.taken(kept),
        index_ignored=False,
        order=None,
        index=None,
        calendar=None,
        dates=None,
    )


class Targets(NamedTuple):
    """Entries to forecast, member by member and in time order."""

    rows: Int[np.ndarray, " q"]
    columns: Int[np.ndarray, " q"]
    members: Int[np.ndarray, " q"]
    ranks: Int[np.ndarray, " q"]  # of their times, among the member's distinct ones
    origins: Float[np.ndarray, " q"]  # the time of the last value that each may use

    def taken(self, kept: np.ndarray) -> "Targets":
        return Targets._make(x[kept] for x in self)


def _codes(data: Observations) -> Int[np.ndarray, " n"]:
    return np.zeros(len(data.times), dtype=int) if data.members is None else data.members.codes


def targets_of(data: Observations, horizon: int) -> Targets:
    """Return the values that have a time so many rows before theirs. Empty rows count."""
    rows, columns = np.nonzero(data.seen | (data.windows is None))
    ends, members = data.extents[1][rows, columns], _codes(data)[rows]
    order = np.lexsort((ends, members))
    rows, columns, ends, members = (x[order] for x in (rows, columns, ends, members))
    is_new = (np.diff(ends, prepend=np.nan) != 0) | (np.diff(members, prepend=-1) != 0)
    ranks = is_new.cumsum() - 1
    origins = np.flatnonzero(is_new)[np.maximum(ranks - horizon, 0)]
    usable = (ranks >= horizon) & (members[origins] == members) & data.seen[rows, columns]
    return Targets(rows, columns, members, ranks, ends[origins]).taken(usable)


class Forecaster(NamedTuple):
    """Estimates, with all the data."""

    model: Model
    series: Series  # less the `offsets`, and without any outliers
    offsets: Float[np.ndarray, "n d"]  # what a trend and regressors add
    noise: Float[np.ndarray, "n d"]  # the variances of the measurements
    driver: Driver | None


class _Ahead(NamedTuple):
    made: Bool[np.ndarray, " q"]  # whether there was enough to forecast from
    means: Float[np.ndarray, " p"]
    variances: Float[np.ndarray, " p"]
    laws: Laws


def _last_steps(data: Observations, places: np.ndarray, targets: Targets) -> Int[np.ndarray, " q"]:
    """Return the filter's step of the last value at each origin, which may be another member's."""
    rows, columns = np.nonzero(data.seen)
    ends = np.append(data.extents[1][rows, columns], targets.origins)
    order = np.lexsort((ends, np.append(_codes(data)[rows], targets.members)))
    steps = np.append(places[rows, columns], np.full(len(targets.rows), -1))
    return np.maximum.accumulate(steps[order])[order.argsort()][len(rows) :]


def _in_one_pass(forecaster: Forecaster, data: Observations, targets: Targets) -> _Ahead:
    system = forecaster.model._system()
    filtered = recursion(forecaster.model, system, forecaster.series)
    steps = filtered.places[targets.rows, targets.columns]
    origins = _last_steps(data, filtered.places, targets)
    beginnings = (filtered.restarts | filtered.pinned).cumsum()
    made = (origins >= 0) & (beginnings[origins] == beginnings[steps])
    steps, origins, targets = steps[made], origins[made], targets.taken(made)
    means, variances = ahead(filtered, steps, origins)
    variances += forecaster.noise[targets.rows, targets.columns]
    laws = Laws.normal(steps.shape)
    if forecaster.driver is not None and len(steps):
        laws = error_laws(filtered, Errors(steps, variances, origins), forecaster.driver)
    return _Ahead(made, means + np.asarray(system.mean)[targets.columns], variances, laws)


def _from_one_origin(forecaster: Forecaster, data: Observations, targets: Targets) -> _Ahead:
    """With lags, the filter meets the values in another order than the observer did."""
    system, seen = forecaster.model._system(), np.array(forecaster.series.seen)
    seen[: len(data.times)] &= data.extents[1] <= targets.origins[0]
    series, entries = forecaster.series.replace(seen=seen), (targets.rows, targets.columns)
    means, covariances = map(np.asarray, smoothed(system, series, None))
    variances = covariances.diagonal(axis1=1, axis2=2)[entries] + forecaster.noise[entries]
    laws = Laws.normal(variances.shape)
    if forecaster.driver is not None:
        filtered = recursion(forecaster.model, system, series, wide=True)
        errors = Errors(filtered.places[entries], variances)
        laws = error_laws(filtered, errors, forecaster.driver, smoothed=True)
    return _Ahead(np.ones(len(variances), dtype=bool), means[entries], variances, laws)


def _scores(law: Standard, x: np.ndarray) -> np.ndarray:
    return np.column_stack([law.cdf(x), law.crps(x)])


def scored(
    forecaster: Forecaster, data: Observations, targets: Targets
) -> Float[np.ndarray, "q 4"]:
    """Return each forecast's mean, deviation, probability transform and CRPS, or NaN."""
    table, parts, forecast = np.full((len(targets.rows), 4), np.nan), [slice(None)], _in_one_pass
    if forecaster.model._system().delays is not None:
        forecast = _from_one_origin
        parts = [targets.origins == x for x in np.unique(targets.origins)]
    for part in parts:
        places = np.arange(len(table))[part]
        made, means, variances, laws = forecast(forecaster, data, targets.taken(places))
        if not len(places := places[made]):
            continue
        entries, deviations = (targets.rows[places], targets.columns[places]), np.sqrt(variances)
        means = means + forecaster.offsets[entries]
        transforms, scores = laws.each(_scores, (data.values[entries] - means) / deviations).T
        table[places] = np.column_stack([means, deviations, transforms, deviations * scores])
    return table
