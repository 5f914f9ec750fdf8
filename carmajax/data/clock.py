"""The one reader of times: steps, numbers, durations and dates, with their order and their unit."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.runtime import caller_level
from carmajax.core.types import Array, ArrayLike, Index, Scalar, Times
from carmajax.core.validation import as_real, as_step
from carmajax.data.inputs import is_stated, plain, regular_step
from carmajax.data.labelled import foreign, units
from carmajax.data.labelled.calendar import Calendar, as_dates, by_rows, infer_calendar, is_pandas
from carmajax.data.labelled.labels import index_times, is_date_text, is_time_like, text_dates
from carmajax.data.labelled.matching import aligned
from carmajax.models.times import as_times

# Times may be rounded to this part of their usual step.
_ROUNDING = 0.01


class Clock(NamedTuple):
    """A step, or times. With both, the rows are regular but not in time order."""

    step: Array | None
    times: Array | None
    unit: str | None = None
    dates: Index = None
    calendar: Calendar | None = None
    name: str | None = None
    scale: str | None = None  # astropy's time scale

    @property
    def guess(self) -> str | None:
        """The unit, if it was inferred from dates."""
        return self.unit if self.calendar else None


def _length(value: Any, name: str) -> float | None:
    """The days that one of the value's numbers stands for, if it has a unit."""
    source = foreign.library(value)
    if source == "astropy" and hasattr(value, "jd1"):
        return 1.0
    if (unit := units.unit_of(value)) is None:
        return None
    days = units.length_in_days(unit)
    if days is None and source == "astropy":
        raise ValueError(f"{name} is in {unit}, which is no unit of time; pass its .value")
    return days


def has_unit(value: Any) -> bool:
    return _length(value, "t") is not None or _is_duration(foreign.native(value))


def _is_duration(value: object) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "m"


def spans(value: Any, unit: str | None, name: str) -> tuple[Any, str | None]:
    """Numbers, durations or quantities as numbers in `unit`; by default their own, or days."""
    days, value = _length(value, name), foreign.native(value)
    if _is_duration(value):
        days, value = 1.0, np.asarray(value) / np.timedelta64(1, "D")
    if days is None:
        return plain(value, name), unit
    return units.counted(np.asarray(as_real(plain(value, name), name)), days, unit)


def dates_in(value: Any, name: str, scale: str | None = None) -> Index | None:
    """The dates that any object holds or spells, or None."""
    if is_traced(value):
        return None
    value = foreign.native(value, scale)
    if isinstance(value, str):
        value = [value]
    if isinstance(value, jax.Array):
        return None
    head = (
        np.asarray(getattr(value, "iloc", value)[:1])
        if isinstance(value, list | tuple) or np.ndim(value)
        else np.zeros(1)
    )
    if head.dtype.kind not in "OUT" or head.ndim != 1 or not is_date_text(head):
        return as_dates(value, name)
    if (dates := text_dates(np.asarray(value))) is None:
        raise ValueError(f"{name} must hold dates written like 2024-01-31, got {head[0]!r}")
    return as_dates(dates, name)


def _source(y: Any, t: Times | None, stated: bool) -> Any:
    """Where the times are. A numeric coordinate gives way to a stated step."""
    if t is not None:
        return aligned(t, y, "t")
    if is_pandas(y, "Series", "DataFrame"):
        times = index_times(y.index)
    elif (times := foreign.coordinate(y)) is not None and times.dtype.kind not in "fiuMm":
        times = index_times(times.to_index())
    return None if times is None or (stated and times.dtype.kind in "fiu") else times


def has_times(y: Any, t: Times | None, dt: ArrayLike | None) -> bool:
    """Whether the rows have times of their own, and not just a step."""
    return _source(y, t, is_stated(dt)) is not None


def _ranks(y: Any) -> np.ndarray | None:
    """The place in time of each row, if numbers that label them are times, and are out of order."""
    labels = y.index if is_pandas(y, "Series", "DataFrame") else foreign.coordinate(y)
    if labels is None:
        return None
    if not is_pandas(labels, "Index"):
        labels = labels.to_index()
    elif is_pandas(labels, "MultiIndex"):
        labels = index_times(labels)
    elif not is_time_like(labels):
        return None
    if labels is None or labels.dtype.kind not in "fiu" or labels.is_monotonic_increasing:
        return None
    if not labels.is_unique:
        return None
    return np.asarray(labels).argsort().argsort()


def _stepped(clock: Clock, step: Array) -> Clock:
    """Dates or durations with one step for each row."""
    assert clock.times is not None
    times, calendar = np.sort(clock.times), clock.calendar
    ranks = np.argsort(clock.times, kind="stable").argsort()
    if (spacing := regular_step(times)) is None:
        calendar, spacing = calendar and by_rows(calendar, clock.dates), 1.0
        if calendar is None:
            raise ValueError(
                "dt was given, but the dates of y are not evenly spaced, and are no business days "
                "or hours; drop dt to use the dates, or pass y.to_numpy() to count rows"
            )
    moved = None if np.all(np.diff(ranks) > 0) else step * ranks
    if calendar is None or is_traced(step):
        return Clock(step, moved)
    calendar = dataclasses.replace(calendar, scale=calendar.scale * float(step) / spacing)
    return clock._replace(step=step, times=moved, calendar=calendar, unit=calendar.own_unit)


def read_clock(
    y: ArrayLike | None,
    rows: int,
    dt: ArrayLike | None,
    t: Times | None,
    time_unit: str | None = None,
    like: Clock | None = None,
) -> Clock:
    """Dates count on the calendar of `like`, if there is one, and in its time scale."""
    unit, step = units.as_time_unit(time_unit), None
    if is_stated(dt):
        dt, unit = spans(dt, unit, "dt") if _length(dt, "dt") else (dt, unit)
        step = as_step(dt)
    if t is not None and step is not None:
        if is_traced(step) or step != 1:
            raise ValueError("give either dt (a regular step) or t (the times), not both")
        step = None
    source, name = _source(y, t, step is not None), "the index of y" if t is None else "t"
    if source is None:
        step, ranks = as_step(1.0) if step is None else step, _ranks(y)
        return Clock(step, None if ranks is None else step * ranks, unit)

    scale = like and like.scale or (source.scale if foreign.is_astropy_time(source) else None)
    if (dates := dates_in(source, name, scale)) is not None:
        calendar = (
            like and like.calendar or infer_calendar(dates, None if step is not None else unit)
        )
        calendar = calendar.with_rows(dates)
        times = as_times(calendar.times(dates), rows)
        clock = Clock(None, times, unit or calendar.own_unit, dates, calendar, scale=scale)
    else:
        numbers, counted_in = spans(source, unit, name)
        if stated := units.index_unit(y, source):
            numbers, counted_in = units.counted(numbers, units.DAYS[stated], unit)
        clock = Clock(None, as_times(numbers, rows, name), counted_in)
    clock = clock._replace(name=foreign.name_of(source))
    if step is None:
        return clock
    clock = _stepped(clock, step)
    return clock._replace(unit=unit or clock.unit)


def rounding_warnings(times: Any) -> list[str]:
    """Return a warning if times are held in too few digits for their steps."""
    times = foreign.native(times)
    if str(getattr(times, "dtype", "")).lower() != "float32" or is_traced(times):
        return []
    distinct = np.unique(np.asarray(plain(times, "t"), dtype=np.float32))
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < 3 or (np.all(distinct == distinct.round()) and abs(distinct).max() < 2**23):
        return []
    if (resolution := np.spacing(abs(distinct).max())) < _ROUNDING * np.median(np.diff(distinct)):
        return []
    return [
        f"the times are in single precision (float32), which rounds them to {resolution:.2g} and "
        "blurs their short gaps; get them in double precision, or with an offset taken off first"
    ]


def announce_guess(unit: str | None, dt: ArrayLike | None, time_unit: str | None) -> None:
    """For a function that is given a model, and whose bare result cannot name a unit."""
    if unit not in (None, "day") and time_unit is None and not is_stated(dt):
        warnings.warn(
            f"the times are counted in {unit}s, so the model's rates are taken as per "
            f"{unit}; say which unit they have, as in time_unit={unit!r}",
            stacklevel=caller_level(),
        )


def even_step(y: ArrayLike, rows: int, dt: ArrayLike | None, user: str, remedy: str) -> Scalar:
    """The step, for a `user` that reads rows by position and so must not overlook their dates."""
    step, times, *_ = read_clock(y, rows, dt, None)
    spacing = step if times is None else regular_step(times)
    if spacing is None:
        raise ValueError(
            f"{user} needs evenly spaced rows in time order, but the dates of y are not; {remedy}"
        )
    return spacing
