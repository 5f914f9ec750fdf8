"""One validated form for the arrays and pandas objects that users pass as data."""

import dataclasses
from collections.abc import Hashable
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Shaped

from carmajax.core.arrays import is_traced
from carmajax.core.types import ArrayLike, Frame, Index, Labelled, Times
from carmajax.data.clock import Clock, read_clock
from carmajax.data.inputs import (
    aligned,
    as_regressors,
    as_values,
    errors_of,
    regular_step,
    units_of,
)
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import Calendar, is_pandas
from carmajax.data.labelled.units import Captions, factor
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
    time_unit: str | None = None
    dates: Index = None  # in the caller's order, where `index` holds them only as text or a level
    captions: Captions = Captions()

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def nobs(self) -> int:
        """The number of rows that hold at least one value."""
        return int(self.seen.any(axis=1).sum())

    @property
    def clock(self) -> Clock:
        dates = self.calendar and (self.index if self.dates is None else self.dates)
        names = (self.captions.time, self.captions.scale)
        return Clock(None, self.times, self.time_unit, dates, self.calendar, *names)

    def in_time_order(self, rows: Index) -> Index:
        return rows if self.order is None else rows[self.order]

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
        """The time since `trend_origin`, if there is a `trend`, and the regressors, or zeros."""
        return np.nan_to_num(self.design_at(self.times, self.regressors, trend), copy=False)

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
    clock: Clock,
    yerr: ArrayLike | None,
    regressors: ArrayLike | None,
    band: ArrayLike | None,
) -> tuple[Frame, Clock, np.ndarray, Frame | None]:
    """Long-format rows as a table with one column a band. Values at one time share a row."""
    import pandas as pd

    values, _ = as_values(y)
    times, dates = clock.times, clock.dates
    labels = pd.Series(np.asarray(foreign.native(aligned(band, y, "band"))).ravel())
    if times is None or clock.step is not None or values.shape[1] > 1 or len(labels) != len(values):
        raise ValueError("with band=, give y, t and band as three columns of the same length")
    if labels.isna().any():
        raise ValueError(f"band is missing in row {labels.isna().argmax()}; drop or label that row")
    errors = as_errors(errors_of(yerr, y), values.shape, ~np.isnan(values))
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
        given, needed = aligned(regressors, y, "regressors"), ~np.isnan(values[:, 0])
        design, titles = as_regressors(given, len(values), needed)
        regressors = pd.DataFrame(design[first], index=when, columns=list(titles))
    clock = clock._replace(times=times[first], dates=None if dates is None else when)
    return pd.DataFrame(wide[0], index=when, columns=list(names)), clock, wide[1], regressors


def observe(
    y: ArrayLike,
    dt: ArrayLike | None = None,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    regressors: ArrayLike | None = None,
    band: ArrayLike | None = None,
    time_unit: str | None = None,
    like: Clock | None = None,
) -> Observations:
    """Validate concrete data and put them in time order. See `read_clock` for `like`."""
    if is_traced(y, dt, t, yerr, regressors):
        raise TypeError(
            "this function needs concrete data and cannot run under jit, vmap or grad; "
            "use loglik there, or fit_many for many series"
        )
    values, vector = as_values(y)
    clock = read_clock(y, len(values), dt, t, time_unit, like)
    captions = Captions(foreign.name_of(y), units_of(y), clock.name, clock.scale)
    if band is not None:
        y, clock, yerr, regressors = _by_band(y, clock, yerr, regressors, band)
        values, vector = as_values(y)
    errors = as_errors(errors_of(yerr, y), values.shape, ~np.isnan(values))
    given, times, dates = values, clock.times, clock.dates
    order, step = None, None if clock.step is None else float(clock.step)
    if times is None:
        times = (step or 1.0) * np.arange(len(values))
    else:
        if np.any(np.diff(times) < 0):
            order = np.argsort(times, kind="stable")
            values, times = values[order], times[order]
            errors = errors[order] if errors.ndim == 2 else errors
        step = step or regular_step(times)
    if errors.ndim == 2 and np.all(errors == errors[0]):
        errors = errors[0]
    names, index = None, dates
    if is_pandas(y, "Series", "DataFrame"):
        names = (y.name,) if vector else tuple(y.columns)
        index = y.index if dates is None or t is None else dates
    design = None
    labels: tuple[str, ...] = ()
    if regressors is not None:
        needed = ~np.isnan(given).all(axis=1)
        design, labels = as_regressors(aligned(regressors, y, "regressors"), len(values), needed)
        design = design if order is None else design[order]
    ignored = t is None and band is None and index is not None and index.dtype.kind in "fiu"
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
        clock.calendar,
        design,
        labels,
        ignored,
        float(times[0]),
        clock.unit,
        None if is_pandas(index, "DatetimeIndex", "PeriodIndex") else dates,
        captions,
    )


def in_value_units(data: Observations, wanted: tuple[str | None, ...]) -> Observations:
    """Converted, if both have units."""
    if not wanted or wanted == data.captions.units:
        return data
    captions, columns = data.captions._replace(units=wanted), range(data.values.shape[1])
    factors = np.array([factor(data.captions.unit(j), captions.unit(j), "y") for j in columns])
    return dataclasses.replace(
        data, values=data.values * factors, errors=data.errors * factors, captions=captions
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
