"""Cells as numbers and as dates. What could be read in two ways is never guessed."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from carmajax.core.types import Index

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "–", "—", "?", ":", "\\n"}
    | {"na", "n/a", "n.a.", "nan", "-nan", "nat", "nd", "null", "none", "missing", "<na>"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!"}
)

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{2,3}})*(?:[, ']\d{{3}})+)"
        rf"(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_DIGITS = {
    ".": str.maketrans({",": "", " ": "", "'": "", "d": "e", "D": "e"}),
    ",": str.maketrans({".": "", " ": "", "'": "", "d": "e", "D": "e", ",": "."}),
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?\d\d)?"
_QUARTER = re.compile(r"(?P<a>\d{4})[-: ]?q(?P<b>[1-4])|q(?P<c>[1-4])[-/ ]?(?P<d>\d{4})", re.I)
_TRIPLE = re.compile(rf"(\d{{1,4}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{1,4}})(?:[t, ]+({CLOCK}))?", re.I)
_YEAR_MONTH = re.compile(r"(?P<a>\d{4})[-/m:](?P<b>\d\d?)|(?P<c>\d\d?)[-/](?P<d>\d{4})", re.I)
_WORDED = re.compile(
    rf"(?:[a-z]+,? )?(?:(?P<before>\d{{1,4}})(?:st|nd|rd|th|\.)?[-/ ]?)?(?P<month>{_MONTH})"
    rf"(?:[-/ ]?(?P<after>\d\d?)(?:st|nd|rd|th)?,?[-/ ]+|[-/, ]*)(?P<last>\d{{1,4}})?"
    rf"(?:[t, ]+(?P<clock>{CLOCK}))?",
    re.I,
)
_DATES = (_QUARTER, _TRIPLE, _YEAR_MONTH, _WORDED)


def tidy(cell: str) -> str:
    """A cell without what spreadsheets put around a value."""
    if cell[-1:].isdigit() and cell[0] in "-0123456789" and cell.isascii() and "$" not in cell:
        return cell
    cell = (
        unicodedata.normalize("NFKC", cell)
        .replace("−", "-")
        .replace("’", "'")
        .replace("\u200b", "")
    )
    cell = re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", cell.strip())
    cell = re.sub(r"^([-+(]?)[$€£¥] ?| ?[$€£¥%](?=\)?$)", r"\1", cell)
    return re.sub(r"^\((\d[\d.,' ]*)\)$|^(\d[\d.,' ]*)-$|^–(?=\d)", r"-\1\2", cell)


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _DATES) and bool(re.search(r"\d", cell))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    cell = tidy(cell)
    return is_number(cell) or is_date(cell) or bool(re.fullmatch(CLOCK, cell, re.I))


def decimal_marks(cells: list[str]) -> set[str]:
    """The decimal marks with which all of these numbers can be read."""
    return {mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, cells))}


def to_numbers(cells: list[str], mark: str) -> np.ndarray:
    """Tidy cells that `decimal_marks` allows, or empty ones, as floats."""
    table = _DIGITS[mark]
    return np.array([float(cell.translate(table)) if cell else np.nan for cell in cells])


def _full_years(years: list[str]) -> list[int]:
    """Two-digit years, each in the century nearest the one before, and none far in the future."""
    if all(len(year) > 2 for year in years):
        return list(map(int, years))
    unwrapped = np.unwrap([int(year) % 100 for year in years], period=100).astype(int)
    horizon = datetime.date.today().year + 15
    return (unwrapped + 100 * ((horizon - unwrapped.max()) // 100)).tolist()


def _stamps(years: list[str], months: Iterable, days: Iterable, clocks: Iterable) -> Index:
    """Dates from their parts, with NaT for those that do not exist."""
    import pandas as pd

    parts = {
        "year": _full_years(years),
        "month": list(map(int, months)),
        "day": list(map(int, days)),
    }
    plausible = (np.array(parts["month"]) <= 12) & (np.array(parts["day"]) <= 31)
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts), errors="coerce")).where(plausible)
    if not any(clocks):
        return dates
    text = [
        f"{date} {clock or ''}".replace(",", ".").strip()
        for date, clock in zip(dates.strftime("%Y-%m-%d"), clocks)
    ]
    zoned = any(re.search(r"[zZcCtT+-]", clock or "") for clock in clocks)
    plain = not any(re.search(r"[aApPcCtT]|^\d:", clock or "") for clock in clocks)
    stamps = pd.to_datetime(
        text, format="ISO8601" if plain else "mixed", utc=zoned, errors="coerce"
    )
    # Midnights in a zone with a clock change are plain days.
    midnight = all(
        re.match(r"0?0:00(:00([.,]0+)?)?(?![:.,\d])", clock or "0:00") for clock in clocks
    )
    return dates if midnight else stamps


def _triples(matches: list[Any], order: str | None) -> Index:
    first, mark, second, third, clocks = map(list, zip(*(match.groups() for match in matches)))
    readings = {
        "ymd": (first, second, third),
        "dmy": (third, second, first),
        "mdy": (third, first, second),
    }
    if all(len(x) == 4 for x in first):
        order = "ymd"
    elif any(len(x) == 4 for x in first):  # year-first dates among others, as after hand editing
        late = [i for i, x in enumerate(first) if len(x) < 4]
        rest = _triples([matches[i] for i in late], order)
        for i, date in zip(late, rest):
            first[i], second[i], third[i] = (
                str(x)
                for x in ((date.year, date.month, date.day) if date == date else (1900, 0, 0))
            )
        order = "ymd"
    elif order is None and set(mark) == {"."}:
        order = "dmy"
    if order is not None:
        return _stamps(*readings[order], clocks)
    if any(len(x) > 2 for x in third):
        del readings["ymd"]
    dates = {name: _stamps(*parts, clocks) for name, parts in readings.items()}
    valid = {name: x for name, x in dates.items() if not x.hasnans}
    if len(valid) > 1 and not all(x.equals(next(iter(valid.values()))) for x in valid.values()):
        raise ValueError(
            f"dates like {matches[len(matches) // 2][0]!r} can be read in more than one order; "
            f"give --date-order {' or '.join(valid)}"
        )
    return min(dates.values(), key=lambda x: x.isna().sum())


def _worded(matches: list[Any]) -> Index:
    names = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
    parts = []
    for match in matches:
        before, after, last = match["before"], match["after"], match["last"]
        if before and (len(before) == 4 or not last):
            year, day = before, after or last
        else:
            year, day = last, before or after
        parts.append(
            (year or "0", names.index(match["month"][:3].lower()) + 1, day or 1, match["clock"])
        )
    return _stamps(*map(list, zip(*parts)))


def to_dates(cells: list[str], order: str | None) -> Index:
    """Tidy cells as a DatetimeIndex, with NaT for any that is not a date spelled like most."""
    import pandas as pd

    pattern = max(_DATES, key=lambda x: sum(bool(x.fullmatch(cell)) for cell in cells[:200]))
    found = {i: match for i, cell in enumerate(cells) if (match := pattern.fullmatch(cell))}
    matches = list(found.values())
    if pattern is _TRIPLE:
        dates = _triples(matches, order)
    elif pattern is _WORDED:
        dates = _worded(matches)
    else:
        length = 3 if pattern is _QUARTER else 1
        months = [length * (int(m["b"] or m["c"]) - 1) + 1 for m in matches]
        dates = _stamps([m["a"] or m["d"] for m in matches], months, [1] * len(months), [])
    return pd.DatetimeIndex(pd.Series(dates, index=list(found)).reindex(range(len(cells))))
