"""Dates as numbers: periods on a regular calendar, and days otherwise."""

import dataclasses
import datetime
import sys
from typing import Any

import numpy as np

_MONTHS = {"year": 12, "quarter": 3, "month": 1}


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether `value` is one of these pandas types, without importing pandas to find out."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def as_dates(value: Any, name: str) -> Any:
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


def _stamps(dates: Any) -> Any:
    return dates.to_timestamp() if is_pandas(dates, "PeriodIndex") else dates


def _days(stamps: Any, origin: Any) -> np.ndarray:
    return np.asarray((stamps - origin) / np.timedelta64(1, "D"), dtype=float)


def _month_numbers(stamps: Any) -> np.ndarray:
    return np.asarray(stamps.year * 12 + stamps.month, dtype=float)


@dataclasses.dataclass(frozen=True)
class Calendar:
    """How dates map to times: counted in `unit` from `origin`, the first date."""

    unit: str  # "year", "quarter", "month", "week" or "day"
    origin: Any  # a pandas Timestamp
    # Whether days are counted on the local clock, so that a clock change is no uneven step.
    wall_clock: bool

    def times(self, dates: Any) -> np.ndarray:
        """The dates as numbers. Between a monthly calendar's dates, months count in fractions."""
        stamps = _stamps(dates)
        if (stamps.tz is None) != (self.origin.tz is None):
            raise ValueError("dates with a time zone cannot be mixed with dates that have none")
        if not self.wall_clock:
            return _days(stamps, self.origin)
        local = stamps if stamps.tz is None else stamps.tz_convert(self.origin.tz).tz_localize(None)
        origin = self.origin.tz_localize(None)
        if self.unit not in _MONTHS:
            return _days(local, origin) / (7 if self.unit == "week" else 1)
        months = _month_numbers(local) - (origin.year * 12 + origin.month)
        on_calendar = _same_place_in_month(local.insert(0, origin))
        if not on_calendar:
            months += _month_fraction(local) - _month_fraction(type(local)([origin]))
        return months / _MONTHS[self.unit]


def _month_fraction(stamps: Any) -> np.ndarray:
    days = np.asarray(stamps.day) - 1 + _days(stamps, stamps.normalize())
    return days / np.asarray(stamps.days_in_month)


def _same_place_in_month(stamps: Any) -> bool:
    """One day of the month, or each month's first or last (business) day."""
    day, length = np.asarray(stamps.day), np.asarray(stamps.days_in_month)
    same_day = np.all(day == np.minimum(day.max(), length))
    one_a_month = len(np.unique(_month_numbers(stamps))) == stamps.nunique()
    return bool(one_a_month and (same_day or day.max() <= 4 or (length - day).max() <= 3))


def infer_calendar(dates: Any) -> Calendar:
    """The coarsest regular calendar that holds all the dates; it may have gaps."""
    stamps = _stamps(dates)
    origin, local = stamps.min(), stamps.tz_localize(None)
    if np.ptp(_days(local, local.normalize())) > 0:
        return Calendar("day", origin, wall_clock=False)
    if stamps.nunique() > 1 and _same_place_in_month(local):
        months = _month_numbers(local)
        unit = next(u for u, size in _MONTHS.items() if not np.any((months - months[0]) % size))
        return Calendar(unit, origin, wall_clock=True)
    weekly = stamps.nunique() > 1 and local.dayofweek.nunique() == 1
    return Calendar("week" if weekly else "day", origin, wall_clock=True)
