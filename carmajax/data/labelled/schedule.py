"""The weekly or monthly pattern of dates such as trading days, opening hours or pay days."""

import contextlib
from typing import NamedTuple

import numpy as np

from carmajax.core.types import Index

# One zone for each rule of summer time, in which stamps in UTC may keep their time of day.
_ZONES = ("America/New_York", "Europe/London", "Australia/Sydney")
_DAY = 86_400 * 10**6
# Holidays may empty some slots, and early closings may fall outside them.
_FILLED, _INSIDE = 0.8, 0.9


class Schedule(NamedTuple):
    monthly: bool
    # The day of the week or month (-1 for the last) and the time, in microseconds.
    slots: np.ndarray
    zone: object  # in which the times of day hold

    def between(self, first: Index, last: Index) -> Index:
        """Its dates from one stamp to another, in the time zone of those."""
        import pandas as pd

        low, high = _local(pd.DatetimeIndex([first, last]), self.zone or first.tz).normalize()
        days = pd.date_range(low, high, unit="us")
        kinds, (wanted, clock) = _days(days, self.monthly), np.divmod(self.slots, _DAY)
        stamps = [days.values[kinds == k] + np.timedelta64(x, "us") for k, x in zip(wanted, clock)]
        dates = pd.DatetimeIndex(np.sort(np.concatenate(stamps)))
        if (zone := self.zone or first.tz) is not None:
            summer = np.ones(len(dates), dtype=bool)
            dates = dates.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
            dates = dates.tz_convert(first.tz).unique()
        return dates[(first <= dates) & (dates <= last)]

    def after(self, last: Index, count: int) -> Index:
        days = (count // len(self.slots) + 2) * (31 if self.monthly else 7)
        dates = self.between(last, last + np.timedelta64(days, "D"))
        return dates[dates > last][:count]


EVERY_DAY = Schedule(False, _DAY * np.arange(7), None)


def _local(stamps: Index, zone: object) -> Index:
    if zone is None:
        return stamps
    return (stamps if stamps.tz else stamps.tz_localize("UTC")).tz_convert(zone).tz_localize(None)


def _days(local: Index, monthly: bool) -> np.ndarray:
    return np.asarray(
        np.where(local.is_month_end, -1, local.day) if monthly else local.day_of_week, int
    )


def _fitted(stamps: Index, monthly: bool, zone: object) -> tuple[float, Schedule]:
    """A schedule, and the share of the stamps that lie on it; zero if it does not suit them."""
    local = _local(stamps, zone).as_unit("us")
    clock = (local - local.normalize()).asi8
    slots, counts = np.unique(_days(local, monthly) * _DAY + clock, return_counts=True)
    turns = (local[-1] - local[0]).days / (30.4 if monthly else 7)
    usual = counts > max(1, 0.6 * turns)
    inside = counts[usual].sum() / len(stamps)
    suits = inside >= _INSIDE and counts[usual].sum() >= _FILLED * turns * usual.sum()
    return inside * suits, Schedule(monthly, slots[usual], zone)


def schedule_of(stamps: Index) -> Schedule | None:
    """For distinct dates in rising order."""
    candidates = [_fitted(stamps, monthly, stamps.tz) for monthly in (False, True)]
    if str(stamps.tz) in ("None", "UTC") and max(x[0] for x in candidates) < 1:
        with contextlib.suppress(LookupError):  # no database of time zones
            candidates += [_fitted(stamps, False, zone) for zone in _ZONES]
    share, best = max(candidates, key=lambda x: x[0])
    return best if share else None


def skips_days(schedule: Schedule) -> bool:
    """Whether its own dates are uneven, so that a gap in the data is no sign of missing rows."""
    turn = np.diff(schedule.slots, append=schedule.slots[0] + 7 * _DAY)
    return len(schedule.slots) > 1 and (schedule.monthly or bool(np.ptp(turn)))
