"""One validated form for the arrays and pandas objects that users pass as data."""

import dataclasses
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Index, Labelled, Labels, Times, Window
from carmajax.data.bands import Given, by_band
from carmajax.data.classes import Classes, classes_of, numbered
from carmajax.data.clock import Clock, has_times, read_clock, rounding_warnings
from carmajax.data.exogenous.courses import Courses, feed_of
from carmajax.data.inputs import (
    as_values,
    errors_of,
    is_stated,
    regular_step,
    units_of,
)
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import Calendar, is_pandas
from carmajax.data.labelled.labels import is_time_like
from carmajax.data.labelled.matching import aligned, index_of
from carmajax.data.labelled.units import Captions, factor
from carmajax.data.panels import Members, read_members
from carmajax.data.regressors import Variables, as_regressors, labels_of
from carmajax.data.windows import Windows, read_windows, require_independent, window_sides
from carmajax.likelihood.series import Exposure, Series, make_series
from carmajax.models.events.feed import Feed
from carmajax.models.events.schedule import make_schedule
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
    variables: Variables = ()  # from which the regressors were coded
    index_ignored: bool = False  # whether y has a numeric index that was not used as times
    trend_origin: float = 0.0  # the time at which a trend is zero
    time_unit: str | None = None
    dates: Index = None  # in the caller's order, where `index` holds them only as text or a level
    captions: Captions = Captions()
    windows: Windows | None = None  # over which each value is a mean; `times` are then the middles
    members: Members | None = None  # of a panel, whose rows are in time order member by member
    doubts: tuple[str, ...] = ()  # about the form in which the data came
    courses: Courses = ()  # of the inputs
    classes: Classes | None = None
    varying: tuple[str, ...] = ()  # the labels of the columns whose slopes differ between members

    @property
    def regressor_labels(self) -> tuple[str, ...]:
        return labels_of(self.variables)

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
        return np.asarray(steps_between(self.axis) if self.step is None else self.step)

    @property
    def filter_steps(self) -> np.ndarray:
        """`steps`, of which a filter with a schedule has no need."""
        return self.steps if self.has_points else np.ones(())

    @cached_property
    def axis(self) -> Float[np.ndarray, " n"]:
        """Rising times that show the time scales: in a panel, one member after another."""
        return self.times if self.members is None else self.members.stitched(self.times)

    @property
    def has_points(self) -> bool:
        """Whether the rows are points of one series: not averages, and not a panel's."""
        return self.windows is None and self.members is None

    @property
    def placing(self) -> tuple[np.ndarray, ...]:
        """For a fingerprint: what `steps` leave unsaid."""
        codes = () if self.members is None else (self.members.codes,)
        inputs = jax.tree.leaves((self.feed, self.class_codes))
        return (*(() if self.has_points else (self.extents, *codes)), *inputs)

    @property
    def class_codes(self) -> Int[np.ndarray, "n d"] | None:
        return None if self.classes is None else self.classes.codes

    @property
    def row_members(self) -> Index | None:
        """The label of each row's member."""
        return None if self.members is None else self.members.labels[self.members.codes]

    @cached_property
    def feed(self) -> Feed | None:
        return feed_of(self.courses, self.extents, self.row_members) if self.courses else None

    @property
    def extents(self) -> Windows:
        """`windows`, which for points have no width."""
        points = np.broadcast_to(self.times[None, :, None], (2, *self.values.shape))
        return points if self.windows is None else self.windows

    @property
    def wanted(self) -> np.ndarray:
        """The entries that are events. A path begins at its first row, even if that is empty."""
        wanted = self.seen.copy()
        first = np.arange(len(wanted)) == 0 if self.members is None else self.members.first
        wanted[:, 0] |= first & ~wanted.any(axis=1)
        return wanted

    @cached_property
    def events(self) -> Exposure:
        codes = None if self.members is None else self.members.codes
        design = self.slope_design(self.times, self.regressors)
        starts, ends = self.extents
        return Exposure(make_schedule(starts, ends, self.wanted, codes, design=design), codes)

    @property
    def exposure(self) -> Exposure | None:
        return None if self.has_points else self.events

    def series(self, initial: str = "stationary") -> Series:
        """The data for a filter, in the user's units."""
        steps = self.filter_steps
        series = make_series(self.values, steps, self.errors**2, None, self.exposure, initial)
        return series.fed(self.feed, self.class_codes)

    def with_values(self, y: Float[np.ndarray, "n ..."]) -> "Observations":
        """The same design with other values, given in the caller's order."""
        values = y.reshape(self.values.shape)
        return dataclasses.replace(
            self, values=values if self.order is None else values[self.order]
        )

    def design(self, trend: int) -> Float[np.ndarray, "n k"]:
        """The powers of a `trend` of this degree, and then the regressors, or zeros."""
        powers = np.empty((len(self.times), 0))
        if trend:  # the series of a row have the same powers
            rows, columns = np.arange(len(powers)), self.seen.argmax(axis=1)
            powers = self.powers(self.extents[:, rows, columns], trend)
        if self.regressors is None:
            return powers
        return np.hstack([powers, np.nan_to_num(self.regressors)])

    def powers(self, extents: Float[np.ndarray, "2 *m"], degree: int) -> Float[np.ndarray, "*m k"]:
        """The mean of each power of the time since `trend_origin`, from these starts to ends."""
        start, end = extents - self.trend_origin
        means = np.zeros((*extents.shape[1:], int(degree)))
        for k in range(1, 1 + degree):
            means[..., k - 1] = sum(start**i * end ** (k - i) for i in range(k + 1)) / (k + 1)
        return means

    def slope_design(
        self, times: Float[np.ndarray, " m"], regressors: np.ndarray | None
    ) -> Float[np.ndarray, "m s"] | None:
        """The `varying` columns at these rows. Regressors that are not given are zero."""
        if not self.varying:
            return None
        known = {"trend": times - self.trend_origin}
        if regressors is None:
            regressors = np.zeros((len(times), len(self.regressor_labels)))
        known |= dict(zip(self.regressor_labels, np.nan_to_num(regressors).T))
        return np.column_stack([known[label] for label in self.varying])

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


def _placed(
    y: ArrayLike,
    values: Array,
    dt: ArrayLike | None,
    t: Times | None,
    window: Window | None,
    members: Members | None,
    *units: Any,
) -> tuple[Clock, Windows | None]:
    """The clock of the caller's rows, and their windows."""
    if window is not None:
        if t is not None or (is_stated(dt) and dt != 1):
            raise ValueError("window takes the place of t and dt; give only one of the three")
        return read_windows(window, y, ~np.isnan(values), *units)
    if members is None or has_times(y, t, dt):
        if members is not None and t is None and is_stated(dt) and dt != 1:
            raise ValueError("with group=, dates need no dt; give time_unit= for their unit")
        return read_clock(y, len(values), dt, t, *units), None
    if is_pandas(y, "Series", "DataFrame") and is_time_like(y.index) and not is_stated(dt):
        return read_clock(y, len(values), None, y.index, *units), None
    clock = read_clock(None, len(values), dt, None, *units)
    return clock._replace(step=None, times=clock.step * members.counts()), None  # type: ignore[operator]


def _other_labels(clock: Clock, members: Members | None) -> list[Index | None]:
    """Return the labels of the caller's rows by their dates, and in a panel by their members."""
    if members is None or clock.times is None:
        return [clock.dates]
    return [members.by_time(clock.times if clock.dates is None else clock.dates)]


def observe(
    y: ArrayLike,
    dt: ArrayLike | None = None,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    regressors: ArrayLike | None = None,
    band: ArrayLike | None = None,
    time_unit: str | None = None,
    like: Clock | None = None,
    *,
    window: Window | None = None,
    group: Labels | None = None,
    pooled: bool = False,
    variables: Variables | None = None,
    classes: Labels | None = None,
) -> Observations:
    """Validate concrete data and put them in time order.

    See `read_clock` for `like`. If `pooled`, an index that holds several members makes a panel.
    The regressors are coded as any `variables` are.
    """
    if is_traced(y, dt, t, yerr, regressors):
        raise TypeError(
            "this function needs concrete data and cannot run under jit, vmap or grad; "
            "use loglik there, or fit_many for many series"
        )
    values, vector = as_values(y)
    # Bare values take the labels of their times.
    borrowed = index_of(t) if index_of(y) is None else None
    group = aligned(group, y, "group", borrowed)
    members, t = read_members(group, y, len(values), t, pooled and window is None)
    clock, windows = _placed(y, values, dt, t, window, members, time_unit, like)
    captions = Captions(foreign.name_of(y), units_of(y), clock.name, clock.scale)
    also = (borrowed, *_other_labels(clock, members))
    design, known = None, variables or ()
    if regressors is not None:
        table, needed = aligned(regressors, y, "regressors", *also), ~np.isnan(values).all(axis=1)
        design, known = as_regressors(table, len(values), needed, variables)
    yerr = errors_of(yerr, y, *also)
    numbers, texts = None, list[str]()
    if classes is not None:
        numbers, texts = numbered(aligned(classes, y, "jitter", *also), len(values))
    if band is not None:
        band = aligned(band, y, "band", *also)
        if numbers is not None:  # they go to their entries as error bars do
            numbers = np.asarray(
                by_band(Given(y, clock, numbers, design, windows, members), band).yerr
            )
        wide = by_band(Given(y, clock, yerr, design, windows, members), band)
        y, clock, yerr, design, windows, members = wide
        values, vector = as_values(y)
    errors = as_errors(yerr, values.shape, ~np.isnan(values))
    times, dates = clock.times, clock.dates
    order, step = None, None if clock.step is None else float(clock.step)
    if times is None:
        times = (step or 1.0) * np.arange(len(values))
    else:
        if members is not None or np.any(np.diff(times) < 0):
            order = np.lexsort((times, members.codes) if members else (times,))
            values, times = values[order], times[order]
            errors = errors[order] if errors.ndim == 2 else errors
            windows = None if windows is None else windows[:, order]
        step = None if members else step or regular_step(times)
    if errors.ndim == 2 and np.all(errors == errors[0]):
        errors = errors[0]
    names, index = None, dates
    if is_pandas(y, "Series", "DataFrame"):
        names = (y.name,) if vector else tuple(y.columns)
        index = y.index if dates is None or t is None or members else dates
    design, numbers = (x if order is None or x is None else x[order] for x in (design, numbers))
    bare = all(x is None for x in (t, band, window, members))
    ignored = bare and index is not None and index.dtype.kind in "fiu"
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
        known,
        ignored,
        float(times.min()),
        clock.unit,
        None if is_pandas(index, "DatetimeIndex", "PeriodIndex") else dates,
        captions,
        windows,
        None if members is None else members.taken(order),  # type: ignore[arg-type]
        tuple(rounding_warnings(t if window is None else window_sides(window)[0])),
        classes=None if numbers is None else classes_of(numbers, texts, ~np.isnan(values)),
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
    if data.step is not None and data.has_points:
        return
    exact, codes = data.seen & (data.errors == 0), np.zeros(len(data.times), dtype=int)
    codes = codes if data.members is None else data.members.codes
    for column in range(exact.shape[1]):
        edges = data.extents[:, :, column]
        if len(rows := np.flatnonzero(exact[:, column] & (edges[1] > edges[0]))):
            require_independent(edges[:, rows], codes[rows], data.column_label(column))
        rows = np.flatnonzero(exact[:, column] & (edges[1] == edges[0]))
        rows = rows if data.windows is None else rows[np.lexsort((edges[0, rows], codes[rows]))]
        repeats = np.flatnonzero((np.diff(edges[0, rows]) == 0) & (np.diff(codes[rows]) == 0))
        if len(repeats):
            first, second = rows[repeats[0] : repeats[0] + 2]
            when = data.index[data.caller_row(first)] if data.calendar else data.times[first]
            raise ValueError(
                f"t has a duplicate: rows {data.caller_row(first)} and {data.caller_row(second)} "
                f"are both at time {when} and have no measurement error; give yerr, "
                "fit with jitter=True, or average them"
            )
