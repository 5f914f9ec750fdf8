"""One validated form for the arrays and pandas objects that users pass as data."""

import dataclasses
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Shaped

from carmajax.core.arrays import is_traced
from carmajax.core.types import ArrayLike, Frame, Index, Labelled, Times
from carmajax.data.calendar import Calendar, is_pandas
from carmajax.data.inputs import (
    aligned,
    as_regressors,
    as_values,
    plain,
    regular_step,
    resolve_times,
)
from carmajax.likelihood.series import Series, make_series
from carmajax.models.times import as_errors, steps_between


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Rows in time order, in the user's units, with what is needed to label results."""

    values: Float[np.ndarray, "n d"]  # NaN where missing
    times: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, "*n d"]  # standard deviations; zero if none were given
    step: float | None  # the spacing, if it is regular
    order: Int[np.ndarray, " n"] | None = None  # the caller's row of each row, if they differ
    vector: bool = True  # whether y had one axis
    names: tuple[Hashable, ...] | None = None  # column names, if y was a pandas object
    index: Index = None  # its index, or the dates given as t, in the caller's order
    calendar: Calendar | None = None
    regressors: Float[np.ndarray, "n k"] | None = None
    regressor_labels: tuple[str, ...] = ()
    index_ignored: bool = False  # whether y has a numeric index that was not used as times
    trend_origin: float = 0.0  # the time at which a trend is zero

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def nobs(self) -> int:
        """The number of rows that hold at least one value."""
        return int(self.seen.any(axis=1).sum())

    @property
    def time_unit(self) -> str | None:
        """The calendar's unit, if times count in it."""
        return self.calendar.unit if self.calendar and self.calendar.scale == 1 else None

    @property
    def steps(self) -> np.ndarray:
        """The regular step, or each row's time since the previous one."""
        return np.asarray(steps_between(self.times) if self.step is None else self.step)

    def series(self) -> Series:
        """The data for a filter, in the user's units."""
        return make_series(self.values, self.steps, self.errors**2)

    def with_values(self, y: Float[np.ndarray, "n ..."]) -> "Observations":
        """The same design with other values, given in the caller's order."""
        values = y.reshape(self.values.shape)
        return dataclasses.replace(
            self, values=values if self.order is None else values[self.order]
        )

    def design(self, trend: bool) -> Float[np.ndarray, "n k"]:
        """The time since `trend_origin`, if there is a `trend`, and the regressors."""
        return self.design_at(self.times, self.regressors, trend)

    def design_at(
        self, times: Float[np.ndarray, " m"], regressors: np.ndarray | None, trend: bool
    ) -> Float[np.ndarray, "m k"]:
        columns = [times - self.trend_origin] if trend else []
        columns += [] if regressors is None else [regressors]
        return np.column_stack(columns) if columns else np.empty((len(times), 0))

    def caller_row(self, row: int) -> int:
        return int(row if self.order is None else self.order[row])

    def column_label(self, column: int) -> str:
        """How a message refers to a column."""
        if self.names is not None and self.names[column] is not None:
            return f"column {self.names[column]!r} of y"
        return "y" if self.vector else f"column {column} of y"

    def like_input(self, rows: Shaped[np.ndarray, "n d"]) -> Labelled:
        """Values for each sorted row, in the order, shape and type of the caller's y."""
        if self.order is not None:
            rows = rows[np.argsort(self.order)]
        return self.labelled(rows, self.index)

    def labelled(self, rows: Shaped[np.ndarray, "m d"], index: Index) -> Labelled:
        """`rows` with the shape of y, and with its names and this index if y had names."""
        if self.names is None:
            return rows[:, 0] if self.vector else rows
        import pandas as pd

        if self.vector:
            return pd.Series(rows[:, 0], index=index, name=self.names[0])
        return pd.DataFrame(rows, index=index, columns=list(self.names))


def _by_band(
    y: ArrayLike,
    dt: ArrayLike | None,
    t: Times | None,
    yerr: ArrayLike | None,
    regressors: ArrayLike | None,
    band: ArrayLike | None,
) -> tuple[Frame, Times, np.ndarray, Frame | None]:
    """Long-format rows as a table with one column a band. Values at one time share a row."""
    import pandas as pd

    values, _ = as_values(y)
    _, times, dates, _ = resolve_times(y, len(values), dt, t)
    labels = pd.Series(np.asarray(aligned(band, y, "band")).ravel())
    if times is None or values.shape[1] > 1 or len(labels) != len(values):
        raise ValueError("with band=, give y, t and band as three columns of the same length")
    if labels.isna().any():
        raise ValueError(f"band is missing in row {labels.isna().argmax()}; drop or label that row")
    errors = as_errors(plain(aligned(yerr, y, "yerr"), "yerr"), values.shape, ~np.isnan(values))
    column, names = pd.factorize(labels, sort=True)
    keys = pd.DataFrame({"time": times, "column": column})
    # A repeated measurement needs a row of its own, as does each row of regressors.
    repeat = keys.groupby(["time", "column"]).cumcount() if regressors is None else keys.index
    row = keys.assign(repeat=repeat).groupby(["time", "repeat"]).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    wide = np.full((2, len(first), len(names)), [[[np.nan]], [[0.0]]])
    wide[0, row, column], wide[1, row, column] = values[:, 0], errors[..., 0]
    when = times[first] if dates is None else dates[first]
    if regressors is not None:
        design, titles = as_regressors(aligned(regressors, y, "regressors"), len(values))
        regressors = pd.DataFrame(design[first], index=when, columns=list(titles))
    return pd.DataFrame(wide[0], index=when, columns=list(names)), when, wide[1], regressors


def observe(
    y: ArrayLike,
    dt: ArrayLike | None = None,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    regressors: ArrayLike | None = None,
    band: ArrayLike | None = None,
    calendar: Calendar | None = None,
) -> Observations:
    """Validate concrete data and put them in time order."""
    if is_traced(y, dt, t, yerr, regressors):
        raise TypeError(
            "this function needs concrete data and cannot run under jit, vmap or grad; "
            "use loglik there, or fit_many for many series"
        )
    if band is not None:
        y, t, yerr, regressors = _by_band(y, dt, t, yerr, regressors, band)
    values, vector = as_values(y)
    given, times, dates, calendar = resolve_times(y, len(values), dt, t, calendar)
    errors = as_errors(plain(aligned(yerr, y, "yerr"), "yerr"), values.shape, ~np.isnan(values))
    order, step = None, None if given is None else float(given)
    if times is None:
        times = (step or 1.0) * np.arange(len(values))
    else:
        if np.any(np.diff(times) < 0):
            order = np.argsort(times, kind="stable")
            values, times = values[order], times[order]
            errors = errors[order] if errors.ndim == 2 else errors
        step = regular_step(times)
    if errors.ndim == 2 and np.all(errors == errors[0]):
        errors = errors[0]
    names, index = None, dates
    if is_pandas(y, "Series", "DataFrame"):
        names = (y.name,) if vector else tuple(y.columns)
        index = y.index if dates is None or t is None else dates
    design = None
    labels: tuple[str, ...] = ()
    if regressors is not None:
        design, labels = as_regressors(aligned(regressors, y, "regressors"), len(values))
        design = design if order is None else design[order]
    ignored = t is None and index is not None and index.dtype.kind in "fiu"
    # Copies, so that a result does not change when the caller's arrays do.
    values, times, errors = (np.array(x) for x in (values, times, errors))
    return Observations(
        values,
        times,
        errors,
        step,
        order,
        vector,
        names,
        index,
        calendar,
        design,
        labels,
        ignored,
        float(times[0]),
    )


def require_distinct_times(data: Observations) -> None:
    """Two exact values of one series at one time have no Gaussian density."""
    if data.step is not None:
        return
    exact = data.seen & (data.errors == 0)
    for column in range(exact.shape[1]):
        rows = np.flatnonzero(exact[:, column])
        repeats = np.flatnonzero(np.diff(data.times[rows]) == 0)
        if len(repeats):
            first, second = rows[repeats[0] : repeats[0] + 2]
            when = data.index[data.caller_row(first)] if data.calendar else data.times[first]
            raise ValueError(
                f"t has a duplicate: rows {data.caller_row(first)} and {data.caller_row(second)} "
                f"are both at time {when} and have no measurement error; give yerr, "
                "fit with jitter=True, or average them"
            )
