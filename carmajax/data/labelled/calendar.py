"""Dates as numbers: periods on a regular calendar, and days otherwise."""

import dataclasses
import datetime
import sys
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from carmajax.core.types import Frame, Index, Timestamp
from carmajax.data.labelled.schedule import EVERY_DAY, Schedule, schedule_of, skips_days
from carmajax.data.labelled.units import DAYS

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
# More empty dates than this before new rows are a gap, and no holidays.
_HOLIDAYS = 4


def is_pandas(value: object, *kinds: str) -> TypeGuard[Frame]:
    """Whether `value` is one of these pandas types, without importing pandas to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def as_dates(value: Any, name: str) -> Index | None:
    """A DatetimeIndex or PeriodIndex if `value` holds dates, and otherwise None."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    dtype = getattr(first, "dtype", None)
    if getattr(dtype, "kind", "") == "O" and np.size(first):
        first = np.asarray(first).flat[0]
    dated = isinstance(first, datetime.date) or is_pandas(first, "Period")
    if not dated and getattr(dtype, "kind", "") != "M":
        return None
    import pandas as pd

    values = value if np.ndim(value) else [value]
    dates = pd.PeriodIndex(values) if isinstance(first, pd.Period) else pd.DatetimeIndex(values)
    if dates.hasnans:
        row = np.flatnonzero(dates.isna())[0]
        raise ValueError(f"{name} has a missing date (NaT) in row {row}; drop that row or date it")
    return dates


def _stamps(dates: Index) -> Index:
    """Return instants. Nanoseconds count only to 292 years, so a long record has microseconds."""
    if is_pandas(dates, "PeriodIndex"):
        return dates.to_timestamp()
    is_long = dates.unit == "ns" and len(dates) and dates.max().year - dates.min().year > 50
    return dates.as_unit("us") if is_long else dates


def _days(stamps: Index, origin: Timestamp) -> np.ndarray:
    try:
        return np.asarray((stamps - origin) / np.timedelta64(1, "D"), dtype=float)
    except OverflowError:  # a few late dates in nanoseconds, and an early origin
        return _days(stamps.as_unit("us"), origin.as_unit("us"))


def _durations(days: np.ndarray) -> Index:
    import pandas as pd

    whole, part = np.divmod(days, 1)
    return pd.TimedeltaIndex(whole.astype("m8[D]") + np.round(part * 86_400e6).astype("m8[us]"))


def _month_numbers(stamps: Index) -> np.ndarray:
    return np.asarray(stamps.year * 12 + stamps.month, dtype=float)


@dataclasses.dataclass(frozen=True)
class Calendar:
    """How dates map to times: counted in `unit` from `origin`, the first date."""

    unit: str  # "year", "quarter", "month", "week" or "day"
    origin: Timestamp
    # Whether days are counted on the local clock, so that a clock change is no uneven step.
    wall_clock: bool
    month_end: bool = False  # whether a monthly calendar's dates are the months' last days
    business: bool = False  # whether weekends are skipped, or moved off in a monthly calendar
    scale: float = 1.0  # the time that one unit counts as, where the user gave a step or a unit
    # Where each row counts as one, and not each `unit`: the dates of the rows, in rising order.
    rows: Index = None

    @property
    def own_unit(self) -> str | None:
        """`unit`, if times count in it."""
        return self.unit if self.scale == 1 and self.rows is None else None

    @property
    def counts_months(self) -> bool:
        return self.unit in _MONTHS

    def with_rows(self, dates: Index) -> "Calendar":
        """For further rows, each of which counts as one too."""
        if self.rows is None:
            return self
        stamps = self._zoned(_stamps(dates))
        new = stamps[(stamps < self.rows[0]) | (stamps > self.rows[-1])].unique()
        rows = self.rows.union(new)
        for low, high in (
            (new[new < self.rows[0]].max(), self.rows[0]),
            (self.rows[-1], new[new > self.rows[-1]].min()),
        ):
            if low < high and len(gap := self._schedule.between(low, high)) > _HOLIDAYS + 2:
                rows = rows.union(gap)
        return dataclasses.replace(self, rows=rows.sort_values())

    @cached_property
    def _schedule(self) -> Schedule:
        # Gaps between sets of rows are filled, so the pattern holds for all of them.
        return schedule_of(self.rows) or EVERY_DAY

    def _knots(self, first: Timestamp, last: Timestamp) -> tuple[Index, np.ndarray]:
        """`rows`, carried on beyond these stamps, with their counts."""
        margin, rows = np.timedelta64(32, "D"), self.rows
        ends = ((min(first, rows[0]) - margin, rows[0]), (rows[-1], max(last, rows[-1]) + margin))
        for low, high in ends:
            rows = rows.union(self._schedule.between(low, high)).sort_values()
        return rows, np.arange(len(rows), dtype=float) - rows.searchsorted(self.origin)

    def _zoned(self, stamps: Index) -> Index:
        if (stamps.tz is None) != (self.origin.tz is None):
            raise ValueError("dates with a time zone cannot be mixed with dates that have none")
        return stamps if stamps.tz is None else stamps.tz_convert(self.origin.tz)

    def times(self, dates: Index) -> np.ndarray:
        """The dates as numbers. Between a monthly calendar's dates, months count in fractions."""
        return self.scale * self._count(_stamps(dates))

    def require_whole_months(self, step: float) -> None:
        months = step / self.scale * _MONTHS.get(self.unit, 0)
        if abs(months - round(months)) > 1e-6:
            raise ValueError("on a calendar of months, the step must be whole months")

    def _months_on(self, months: np.ndarray) -> Index:
        """Return the calendar's own dates, in local time, so many months after its origin."""
        import pandas as pd

        origin = self.origin.tz_localize(None)
        distinct, places = np.unique(months, return_inverse=True)
        local = pd.DatetimeIndex([origin + pd.DateOffset(months=int(m)) for m in distinct])[places]
        if self.month_end:
            local += pd.offsets.MonthEnd(0)
            return local + pd.offsets.Day() - pd.offsets.BDay() if self.business else local
        if self.business:
            return local - pd.to_timedelta(local.day - 1, unit="D") + pd.offsets.BDay(0)
        return local

    def dates(self, times: np.ndarray) -> Index:
        """The inverse of `times`."""
        import pandas as pd

        counts = times / self.scale
        if self.rows is not None:
            ahead = max(int(counts.max()) + 2, 1)
            knots, places = self._knots(self.origin, self._schedule.after(self.origin, ahead)[-1])
            days = np.interp(counts.round(9), places, _days(knots, self.origin))
            return self.origin + pd.to_timedelta(days, unit="D").round("ms")
        if not self.wall_clock:
            return self.origin + _durations(counts)
        origin = self.origin.tz_localize(None)
        if self.unit in _MONTHS:
            whole, part = np.divmod(np.round(counts * _MONTHS[self.unit], 6), 1)
            local = self._months_on(whole)
            local += (self._months_on(whole + (part > 0)) - local) * part
        else:
            days = counts * (7 if self.unit == "week" else 1)
            local = origin + _durations(days)
        summer = np.ones(len(local), dtype=bool)
        return local.tz_localize(self.origin.tz, ambiguous=summer, nonexistent="shift_forward")

    def _count(self, stamps: Index) -> np.ndarray:
        stamps = self._zoned(stamps)
        if self.rows is not None:
            knots, places = self._knots(stamps.min(), stamps.max())
            return np.interp(_days(stamps, self.origin), _days(knots, self.origin), places)
        if not self.wall_clock:
            return _days(stamps, self.origin)
        local = stamps.tz_localize(None)
        origin = self.origin.tz_localize(None)
        if self.unit not in _MONTHS:
            return _days(local, origin) / (7 if self.unit == "week" else 1)
        months = _month_numbers(local) - (origin.year * 12 + origin.month)
        day, length = np.asarray(local.day), np.asarray(local.days_in_month)
        if self.month_end:
            on_calendar = length - day <= 3 * self.business
        else:
            on_calendar = day <= 4 if self.business else day == np.minimum(origin.day, length)
        on_calendar &= _days(local, local.normalize()) == _days(origin, origin.normalize())
        # The calendar's own dates count as whole months, wherever in the month they fall.
        usual_day = 0 if self.business else origin.day - 1
        usual_day = length - 1 if self.month_end else usual_day
        usual_day = usual_day + _days(origin, origin.normalize())
        within = (day - 1 + _days(local, local.normalize()) - usual_day) / length
        return (months + np.where(on_calendar, 0.0, within)) / _MONTHS[self.unit]


def _monthly(local: Index, origin: Timestamp) -> Calendar | None:
    """A calendar of one day in the month, or of each month's first or last (business) day."""
    months, day, length = _month_numbers(local), np.asarray(local.day), local.days_in_month
    if not 1 < len(np.unique(months)) == local.nunique():
        return None
    unit = next(name for name, size in _MONTHS.items() if not np.any((months - months[0]) % size))
    remaining = np.max(length - day)
    if remaining == 0 or np.all(day == np.minimum(origin.day, length)):
        return Calendar(unit, origin, wall_clock=True, month_end=bool(remaining == 0))
    if remaining <= 3 or day.max() <= 4:
        return Calendar(
            unit, origin, wall_clock=True, month_end=bool(remaining <= 3), business=True
        )
    return None


def _coarsest(dates: Index) -> Calendar:
    """The coarsest regular calendar that holds all the dates; it may have gaps."""
    stamps = _stamps(dates)
    origin, local = stamps.min(), stamps.tz_localize(None)
    if np.ptp(_days(local, local.normalize())) > 0:
        return Calendar("day", origin, wall_clock=False)
    if monthly := _monthly(local, origin):
        return monthly
    weekdays = set(local.day_of_week.unique())
    if len(weekdays) == 1 and stamps.nunique() > 1:
        return Calendar("week", origin, wall_clock=True)
    business = weekdays == set(range(5)) and stamps.nunique() > 10
    return Calendar("day", origin, wall_clock=True, business=business)


def infer_calendar(dates: Index, unit: str | None = None) -> Calendar:
    """By default it counts in the unit of the coarsest calendar that holds the dates."""
    calendar = _coarsest(dates)
    if unit is None:
        return calendar
    if calendar.counts_months and unit not in _MONTHS:
        calendar = Calendar("day", calendar.origin, wall_clock=True)
    return dataclasses.replace(calendar, scale=DAYS[calendar.unit] / DAYS[unit])


def sorted_stamps(dates: Index) -> Index:
    return _stamps(dates).unique().sort_values()


def by_rows(calendar: Calendar, dates: Index) -> Calendar | None:
    """The calendar on which each row counts as one, if the dates are business days or the like."""
    rows = sorted_stamps(dates)
    schedule = schedule_of(rows) if len(rows) == len(dates) else None
    if schedule is None or not skips_days(schedule):
        return None
    return Calendar("day", rows[0], calendar.wall_clock, business=calendar.business, rows=rows)
