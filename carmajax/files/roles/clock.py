"""Which columns hold the time."""

import re

import numpy as np

from carmajax.files.column import Column
from carmajax.files.roles import names
from carmajax.files.roles.times import (
    ends_in_day,
    has_clock,
    is_whole,
    named_parts,
    packed_clocks,
    packed_dates,
)

_UNREAD = "no time that can be read; write dates like 2024-01-31, or give --time none"


def listed(columns: list[Column]) -> str:
    return ", ".join(column.label for column in columns[:20]) + ", ..." * (len(columns) > 20)


def is_counter(column: Column) -> bool:
    return (
        column.kind == "number"
        and column.cell(0) in ("0", "1")
        and all(map(str.isdigit, column.words))
        and bool(np.all(np.diff(column.numbers) == 1))
    )


def is_ordered(column: Column) -> bool:
    """Whether values mostly rise or mostly fall, or else repeat but never fall."""
    steps = np.diff(column.numbers[~np.isnan(column.numbers)])
    rises, falls = (np.count_nonzero(sign * steps > 0) / max(len(steps), 1) for sign in (1, -1))
    return bool(max(rises, falls) > 0.9 or (falls == 0 and rises > 0.15))


def _repeats(parts: list[Column]) -> bool:
    import pandas as pd

    # A parsed date and the same one as a word count twice, which happens only where they meet.
    cells = [(x.numbers,) if x.kind == "number" else (x.codes, x.parsed) for x in parts]
    table = pd.DataFrame(dict(enumerate(y for x in cells for y in x if y is not None)))
    return bool(table.duplicated().mean() > 0.1)


def _bare_parts(columns: list[Column]) -> list[Column]:
    """Year, month, day and so on without a header, by their values."""
    parts: list[Column] = []
    for column, (low, high) in zip(
        columns[:-1], ((1000, 2200), (1, 12), (1, 31), (0, 24), (0, 59))
    ):
        if column.title or column.kind != "number" or not is_whole(column.numbers, low, high):
            break
        if len(parts) > 2 and not _repeats(parts):
            break
        parts.append(column)
    return parts if len(parts) > 1 and _repeats(parts[:1]) else []


def _same_clock(named: list[Column]) -> bool:
    """Whether they differ only by an offset, and by light's time across the Earth's orbit."""
    if not all(x.kind == "number" and "jd" in x.key for x in named):
        return False
    gaps = np.array([x.numbers - named[0].numbers for x in named])
    return bool(np.all(np.fmax.reduce(gaps, axis=1) - np.fmin.reduce(gaps, axis=1) < 0.02))


def _time_of_day(date: Column, columns: list[Column]) -> list[Column]:
    """Return the columns that complete a date."""
    others = [c for c in columns if c is not date]
    named = [c for c in others if names.TIME_OF_DAY.search(c.key)]
    clocks = [c for c in others if c.kind in ("clock", "duration")]
    sure = [c for c in clocks if c.kind == "clock" and (c in named or not c.title)]
    parts = sure[:1] or clocks[:1] or list(named_parts(others, True).values())
    parts = parts or [c for c in named if packed_clocks(c) is not None][:1]
    # Only a date that repeats needs an hour, for a column of that name may be the series.
    return parts if parts and not has_clock(date) and (sure or _repeats([date])) else []


def _calendar(columns: list[Column]) -> list[Column]:
    dated = [c for c in columns if c.kind == "date"]
    if len(dated) > 1:
        raise ValueError(f"{listed(dated)} all hold dates; choose one with --time")
    if dated:
        return dated + _time_of_day(dated[0], columns)
    clocks = [c for c in columns if c.kind in ("clock", "duration")][:1]
    if parts := list(named_parts(columns, False).values()) or _bare_parts(columns):
        named = [c for c in columns if names.TIME_OF_DAY.search(c.key) and c not in parts]
        packed = [c for c in named if packed_clocks(c) is not None and ends_in_day(parts)]
        return parts + (clocks or packed[:1])
    for column in columns:
        is_date = column.kind == "number" and re.fullmatch(r"(\w+_)?date|yyyymmdd", column.key)
        if is_date and (rest := _time_of_day(column, columns)) and packed_dates(column) is not None:
            return [column, *rest]
    return clocks


def nearest_time(time: Column, value: Column, columns: list[Column]) -> Column:
    """Without a header, each band may have its own times, just before its values."""
    for column in columns:
        if (
            column.number == value.number - 1
            and not column.title
            and column.kind == time.kind == "number"
        ):
            t, other = time.numbers, column.numbers
            if np.mean(abs(other - t) < 1e-3 * (np.fmax.reduce(t) - np.fmin.reduce(t))) > 0.7:
                return column
    return time


def _rivals(first: Column, others: list[Column]) -> list[Column]:
    """Return the columns with as good a claim to be the time as an ordered one of another name."""
    if not first.title or is_counter(first):
        return []
    is_even = np.ptp(np.diff(first.numbers).round(9)) == 0 and not names.PLACE.search(first.key)
    return [] if is_even else [c for c in others if c.title and c.varies and is_ordered(c)]


def find_time(columns: list[Column], values: list[Column]) -> list[Column]:
    """With the `values` already named, a lone other column can still be the time."""
    columns = columns + values
    if dated := _calendar(columns):
        return dated
    named = [c for c in columns if names.TIME.search(c.key) and not names.ERROR.search(c.key)]
    numeric = [c for c in columns if c.kind == "number"]
    named = named or [c for c in numeric if names.OTHER_TIME.fullmatch(c.key) and is_ordered(c)]
    if len(named) > 1 and not _same_clock(named):
        raise ValueError(f"{listed(named)} could each be the time; choose one with --time")
    first = named[0] if named else columns[0]
    if first.kind == "text" and (named or len(first.words) > 0.5 * len(first.codes)):
        raise first.fault(0, _UNREAD)
    if len(numeric) < 2:
        return []
    if len(numeric) > 2 and not numeric[0].title and is_counter(numeric[0]):
        numeric = numeric[is_ordered(numeric[1]) :]
    if named and (len(first.key) > 1 or first is numeric[0] or is_ordered(first)):
        return named[:1]
    numeric = [c for c in numeric if not names.OBJECT.fullmatch(c.key) or is_counter(c)] or numeric
    if is_ordered(numeric[0]) or [c.key for c in numeric[:2]] == ["x", "y"]:
        others = [c for c in numeric[1:] if c not in values and len(numeric) > 2]
        if rivals := _rivals(numeric[0], others):
            raise ValueError(
                f"{listed([numeric[0], *rivals])} could each be the time; choose one with --time"
            )
        return numeric[:1]
    raise ValueError(
        "no column is clearly the time; name it with --time, or give --time none for evenly "
        f"spaced rows (the file has {listed(columns)})"
    )
