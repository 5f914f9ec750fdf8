"""One or several columns as times or dates."""

import dataclasses
import re

import numpy as np

from carmajax.core.types import Index
from carmajax.files import dates
from carmajax.files.column import Column
from carmajax.files.dates import Stamps, compose, later
from carmajax.files.roles.names import PARTS

_CLOCK = {"hour": 3600, "minute": 60, "second": 1}
_NO_DATE = "not a date like the others; correct it, or name it with --missing"


def is_whole(x: np.ndarray, low: float, high: float) -> bool:
    def holds(x: np.ndarray) -> bool:
        return bool(np.all(np.isnan(x) | ((x == np.round(x)) & (low <= x) & (x <= high))))

    return holds(x[:64]) and holds(x) and not np.isnan(x).all()


def _fits(column: Column, part: str) -> bool:
    sure, possible, low, high = PARTS[part]
    if re.fullmatch(sure or "(?!)", column.key) and part != "day":
        return column.kind in ("number", "text")
    if not re.fullmatch(f"{sure}|{possible}", column.key) or not column.key:
        return False
    return column.kind == "number" and (part == "second" or is_whole(column.numbers, low, high))


def named_parts(columns: list[Column], dated: bool) -> dict[str, Column]:
    """The parts of a time that have columns of their own; only the clock's, if `dated`."""
    parts: dict[str, Column] = {}

    def take(part: str) -> bool:
        free = [x for x in columns if x not in parts.values() and _fits(x, part)]
        # MM is the month and mm the minute, and either follows the part before it.
        after = [x for x in free if x.number > max((c.number for c in parts.values()), default=0)]
        if free:
            parts[part] = (after or free)[0]
        return bool(free)

    if not dated and take("year"):
        if take("month"):
            dated = take("day")
        else:
            dated = take("day of the year")
            if not (dated or take("quarter") or take("week")):
                return {}
        if not dated:
            return parts
    all(map(take, _CLOCK))
    return parts if dated or len(parts) > 1 else {}


def ends_in_day(parts: list[Column]) -> bool:
    """Whether these are the parts of a date, and of no time of day."""
    return len(parts) == (2 if "day of the year" in named_parts(parts, False) else 3)


def _part(column: Column, part: str) -> np.ndarray:
    if column.kind != "text":
        return column.numbers
    digits = [re.fullmatch(r"[qm]?(\d+)", word, re.I) for word in column.words]
    each = [float(x[1]) if x else dates.month_number(word) for x, word in zip(digits, column.words)]
    return column.by_word(np.array(each), np.full(len(column.codes), np.nan))


def _stamps(column: Column, order: str | None) -> Stamps:
    each, zoned = dates.to_dates(column.words, order)
    if column.parsed is None or column.parsed.dtype.kind != "M":
        return Stamps(column.by_word(each, np.full(len(column.codes), "NaT", each.dtype)), zoned)
    if zoned and column.zone is None:
        raise column.fault(int(np.argmax(column.codes >= 0)), "in a zone, unlike other dates")
    kind = np.result_type(each, column.parsed) if len(each) else column.parsed.dtype
    return Stamps(column.by_word(each, column.parsed.astype(kind)), column.zone is not None)


def packed_dates(column: Column) -> np.ndarray | None:
    """The dates that numbers like 20240131, 202401, 20241 and 2024.01 stand for."""
    x, one = column.numbers, np.ones(1)
    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    digits = len(f"{low:.0f}") if np.isfinite(high - low) else 0
    if digits == 4 and high - low >= 1:
        scale = 10 if is_whole(np.round(x * 10, 6), 0, 1e5) else 100
        x, digits = np.round(x * scale, 6), 5 + (scale == 100)
    if digits < 5 or not is_whole(x, 10 ** (digits - 1), 2201 * 10 ** (digits - 4)):
        return None
    year, rest = np.divmod(x, 10 ** (digits - 4))
    # Counts such as Julian days would pass through the numbers that no date has.
    sure = np.nanmax(year) > np.nanmin(year) or "yy" in column.key
    if digits == 5 and is_whole(rest, 1, 4):
        every = all(np.any(rest == k) for k in range(1, 5)) and "jd" not in column.key
        return compose(year, 3 * rest - 2, one) if (sure and every) or "q" in column.key else None
    if digits == 6 and is_whole(rest, 1, 12) and (sure or re.search("month|date", column.key)):
        return compose(year, rest, one)
    if digits == 7 and is_whole(rest, 1, 366) and sure and np.nanmin(year) > 1800:
        return later(compose(year, one, one), 86400 * (rest - 1))
    if digits not in (8, 10, 12, 14):
        return None
    day, clock = np.divmod(rest, 10 ** (digits - 8))
    clock = clock * 10 ** (14 - digits)
    parts = [day // 100, day % 100, clock // 10000, clock // 100 % 100, clock % 100]
    if not all(map(is_whole, parts, (1, 1, 0, 0, 0), (12, 31, 24, 59, 60))):
        return None
    return later(compose(year, *parts[:2]), 3600 * parts[2] + 60 * parts[3] + parts[4])


def packed_clocks(column: Column) -> np.ndarray | None:
    """Return the seconds after midnight that numbers like 0830 or 83000 stand for."""
    if column.kind != "number" or not is_whole(x := column.numbers, 0, 240000):
        return None
    padded = max((len(word) for word in column.words if word.isdigit()), default=0)
    if np.nanmax(x) <= 24 and padded < 3:
        return None
    hours, rest = np.divmod(x if np.nanmax(x) > 2400 or padded > 4 else 100 * x, 10000)
    minutes, seconds = np.divmod(rest, 100)
    valid = is_whole(minutes, 0, 59) and is_whole(seconds, 0, 59)
    return 3600 * hours + 60 * minutes + seconds if valid else None


def has_clock(column: Column) -> bool:
    """Whether some of a column's dates have a time of day."""
    if column.kind == "number":
        stamps = packed_dates(column)
    elif any(map(dates.has_clock, column.words)):
        return True
    elif (stamps := column.parsed) is not None and column.zone is not None:
        import pandas as pd

        stamps = pd.DatetimeIndex(stamps, tz="UTC").tz_convert(column.zone).tz_localize(None).values
    if stamps is None or stamps.dtype.kind != "M":
        return False
    return bool(np.any(stamps > stamps.astype("M8[D]")))


def _one_number(column: Column) -> np.ndarray:
    x = column.numbers
    if (packed := packed_dates(column)) is not None:
        return packed
    named = re.search("dat(e|um)", column.key) and "julian" not in column.key
    if named and is_whole(x, 3000, 80000):  # a spreadsheet's day numbers
        return np.datetime64("1899-12-30") + x.astype("m8[D]")
    return x


def _days(parts: dict[str, np.ndarray]) -> np.ndarray:
    year, one = dates.full_years(parts["year"]), np.ones(1)
    if "week" in parts:  # the Monday of the ISO week
        fourth = compose(year, one, 4 * one)
        return later(fourth, 86400 * (7 * parts["week"] - 7 - (fourth.astype(int) + 3) % 7))
    if "day of the year" in parts:
        return later(compose(year, one, one), 86400 * (parts["day of the year"] - 1))
    month = 3 * parts["quarter"] - 2 if "quarter" in parts else parts["month"]
    return compose(year, month, parts.get("day", one))


def _combined(columns: list[Column], order: str | None) -> Stamps:
    """A date or its parts, and then a time of day or its parts."""
    clocks, first = [x for x in columns if x.kind in ("clock", "duration")], columns[0]
    rest, day = [x for x in columns if x not in clocks], None
    if first.kind == "date":
        day = _stamps(rest.pop(0), order).values
    elif first.kind == "number" and (packed := packed_dates(first)) is not None:
        day, rest = packed, rest[1:]
    if day is not None and has_clock(first):
        raise ValueError(f"{first.label} has its time of day already; give --time {first.option}")
    seconds, ahead = np.zeros(len(first.codes)), np.full(len(first.codes), np.nan)
    is_last = (ends_in_day(rest[:-1]) if day is None else len(rest) == 1) and not clocks
    if is_last and (packed := packed_clocks(rest[-1])) is not None:
        seconds, rest = packed, rest[:-1]
    named = named_parts(rest, day is not None)
    if len(named) < len(rest):
        named = dict(zip([*(("year", "month", "day") * (day is None)), *_CLOCK], rest))
    if len(named) < len(rest) or len(clocks) > 1 or list(named) == ["year"]:
        raise ValueError("--time takes a date or its parts, and then a time of day or its parts")
    parts = {name: _part(x, name) for name, x in named.items()}
    day = _days(parts) if "year" in parts else day
    for name in _CLOCK.keys() & parts:
        valid = (parts[name] >= 0) & (parts[name] < PARTS[name][3] + 1)
        seconds += np.where(valid, _CLOCK[name] * parts[name], np.nan)
    for clock in clocks:
        if clock.kind == "duration":
            seconds += clock.parsed / np.timedelta64(1, "s")  # type: ignore[operator]
            continue
        of_words = dates.clock_parts(clock.words)
        seconds += clock.by_word(of_words[0], np.full(len(seconds), np.nan if day is None else 0.0))
        ahead = clock.by_word(of_words[1], ahead)
    return Stamps(seconds) if day is None else dates.at_clocks(day, seconds, ahead)


def _finest(column: Column, notes: list[str]) -> Column:
    """Return a column of years, quarters and months with only the shortest of those periods."""
    if column.parsed is not None or not all(map(dates.months_in, column.words)):
        return column
    lengths = column.by_word(np.array([*map(dates.months_in, column.words)]), 0 * column.codes)
    if not (coarser := lengths > lengths[column.present].min()).any():
        return column
    notes.append(
        f"{column.label} mixes years, quarters or months, so {coarser.sum()} row(s) of the longer "
        f"periods, like {column.cell(int(coarser.argmax()))}, have no time"
    )
    kept = column.take(~coarser)
    codes = np.full(len(coarser), -1)
    codes[~coarser] = kept.codes
    return dataclasses.replace(column, words=kept.words, codes=codes)


def read_times(columns: list[Column], order: str | None, notes: list[str]) -> Index:
    """A pandas index of dates or numbers, with NaT or NaN for empty cells."""
    import pandas as pd

    first, alone = columns[0], len(columns) == 1
    if first.kind == "date":
        first = _finest(first, notes) if alone else first
        if first.words and dates.is_span(first.words[0]):
            notes.append(f"{first.label} holds spans of time, and their starts are taken")
    if first.kind in ("text", "empty") and (alone or not named_parts(columns, False)):
        raise first.fault(0, "not a date or a number; write dates like 2024-01-31")
    if alone and first.kind == "duration":
        return pd.TimedeltaIndex(first.parsed)
    if alone and first.kind == "number":
        stamps = Stamps(_one_number(first))
    else:
        stamps = (
            _stamps(first, order) if alone and first.kind == "date" else _combined(columns, order)
        )
    x, counted = stamps.values, alone and stamps.values.dtype.kind == "f" and first.kind == "number"
    if counted:
        return pd.Index(x, copy=False)
    given = ~np.isnan(first.numbers) if first.kind == "number" else first.present
    if len(wrong := np.flatnonzero(given & (x != x))):
        first.refuse(wrong[0], _NO_DATE if alone else "the start of no valid date and time")
    if x.dtype.kind == "f":
        steps = np.diff(x[~np.isnan(x)])
        if np.any(steps * np.sign(np.median(steps) if len(steps) else 0) < -3600):
            raise ValueError(
                f"{first.label} is a time of day without a date, and passes midnight; add the "
                "date, or give --time none"
            )
        notes.append("there is no date, so times are seconds after midnight")
        return pd.Index(x)
    if first.kind == "number" and alone:
        row = int(given.argmax())
        notes += [f"{first.cell(row)} is read as the date {x[row].astype('M8[D]')}"] * (
            len(first.cell(row)) not in (6, 8)
        )
    index = pd.DatetimeIndex(x.astype(np.result_type(x, "M8[us]"), copy=False), copy=False)
    return index.tz_localize("UTC").tz_convert(first.zone or "UTC") if stamps.zoned else index
