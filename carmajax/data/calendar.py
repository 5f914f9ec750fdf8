"""Dates as numbers: periods on a regular calendar, and days otherwise."""

import dataclasses
import datetime
import sys
from typing import Any, TypeGuard

import numpy as np

from carmajax.core.types import Frame, Index, Timestamp

_MONTHS = {"year": 12, "quarter": 3, "month": 1}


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
    return dates.to_timestamp() if is_pandas(dates, "PeriodIndex") else dates


def _days(stamps: Index, origin: Timestamp) -> np.ndarray:
    return np.asarray((stamps - origin) / np.timedelta64(1, "D"), dtype=float)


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
    scale: float = 1.0  # the time that one unit counts as, where the user gave a step

    def times(self, dates: Index) -> np.ndarray:
        """The dates as numbers. Between a monthly calendar's dates, months count in fractions."""
        return self.scale * self._count(_stamps(dates))

    def dates(self, times: np.ndarray) -> Index:
        """The inverse of `times`, for whole months on a monthly calendar."""
        import pandas as pd

        counts = times / self.scale
        if not self.wall_clock:
            return self.origin + pd.to_timedelta(counts, unit="D").round("us")
        origin = self.origin.tz_localize(None)
        if self.unit in _MONTHS:
            months = counts * _MONTHS[self.unit]
            if abs(months - np.round(months)).max() > 1e-6:
                raise ValueError("on a calendar of months, the step must be whole months")
            local = pd.DatetimeIndex([origin + pd.DateOffset(months=round(m)) for m in months])
            if self.month_end:
                local += pd.offsets.MonthEnd(0)
                local = local + pd.offsets.Day() - pd.offsets.BDay() if self.business else local
            elif self.business:
                local = local - pd.to_timedelta(local.day - 1, unit="D") + pd.offsets.BDay(0)
        else:
            days = counts * (7 if self.unit == "week" else 1)
            local = origin + pd.to_timedelta(days, unit="D").round("us")
        summer = np.ones(len(local), dtype=bool)
        return local.tz_localize(self.origin.tz, ambiguous=summer, nonexistent="shift_forward")

    def _count(self, stamps: Index) -> np.ndarray:
        if (stamps.tz is None) != (self.origin.tz is None):
            raise ValueError("dates with a time zone cannot be mixed with dates that have none")
        if not self.wall_clock:
            return _days(stamps, self.origin)
        local = stamps if stamps.tz is None else stamps.tz_convert(self.origin.tz).tz_localize(None)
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
        own = 0 if self.business else origin.day - 1
        own = (length - 1 if self.month_end else own) + _days(origin, origin.normalize())
        within = (day - 1 + _days(local, local.normalize()) - own) / length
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


def infer_calendar(dates: Index) -> Calendar:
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
