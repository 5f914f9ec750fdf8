"""Cells as dates and times of day. What could be read in two ways is never guessed."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
_CLOCK_PARTS = re.compile(
    r"(\d+):(\d+)(?::([\d.,]+))? ?([ap]m)? ?(z|utc|gmt|([+-])(\d\d):?(\d\d)?)?", re.I
)
_QUARTER = re.compile(r"(?P<a>\d{4})[-: ]?q(?P<b>[1-4])|q(?P<c>[1-4])[-/ ]?(?P<d>\d{4})", re.I)
_TRIPLE = re.compile(rf"(\d{{1,4}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{1,4}})(?:[t, ]+({_CLOCK}))?", re.I)
_YEAR_MONTH = re.compile(r"(?P<a>\d{4})[-/m:](?P<b>\d\d?)|(?P<c>\d\d?)[-/](?P<d>\d{4})", re.I)
_WORDED = re.compile(
    rf"(?:[a-z]+,? )?(?:(?P<before>\d{{1,4}})(?:st|nd|rd|th|\.)?[-/ ]?)?(?P<month>{_MONTH})"
    rf"(?:[-/ ]?(?P<after>\d\d?)(?:st|nd|rd|th)?,?[-/ ]+|[-/, ]*)(?P<last>\d{{1,4}})?"
    rf"(?:[t, ]+(?P<clock>{_CLOCK}))?",
    re.I,
)
_DATES = (_QUARTER, _TRIPLE, _YEAR_MONTH, _WORDED)
_SPAN = re.compile(r"(.{6,}?) (?:-|–|to) (.{5,})")
_ZONED = re.compile(r"(.+:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) \(?([A-Z]{2,4}T|MSK|MES?Z)\)?")
# Hours ahead of UTC, for the zones that change their name with the season.
_AHEAD = {"GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_AHEAD |= {"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4}
_AHEAD |= {"EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


class Stamps(NamedTuple):
    values: np.ndarray  # of datetime64, with NaT for what is no date
    zoned: bool = False  # whether they are in UTC, because the cells named a zone


def _start(cell: str) -> tuple[str, str]:
    """Return a date, or the start of a span of dates, and the name of its zone if it has one."""
    if " " not in cell:
        return cell, ""
    if (span := _SPAN.fullmatch(cell)) and (is_date(span[2]) or is_clock(span[2])):
        cell = span[1]
    return (zoned[1], zoned[2]) if (zoned := _ZONED.fullmatch(cell)) else (cell, "")


def is_span(cell: str) -> bool:
    return bool(_SPAN.fullmatch(cell))


def is_date(cell: str) -> bool:
    cell = _start(cell)[0]
    return any(pattern.fullmatch(cell) for pattern in _DATES) and bool(re.search(r"\d", cell))


def has_clock(cell: str) -> bool:
    """Whether a date has a time of day other than midnight."""
    clock = re.search(r"(?<![\d:+-])\d\d?:\d\d(:\d\d)?( ?[ap]m)?", cell, re.I)
    return bool(clock and clock_parts([clock[0]])[0][0] > 0)


def months_in(cell: str) -> int:
    """Return the length of a year, a quarter or a month; zero for any other cell."""
    if re.fullmatch(r"\d{4}", cell):
        return 12
    if _QUARTER.fullmatch(cell):
        return 3
    named = re.fullmatch(rf"\d{{4}}[-/ ]?{_MONTH}|{_MONTH}[-/ ]?\d{{4}}", cell, re.I)
    return int(bool(named or _YEAR_MONTH.fullmatch(cell)))


def is_clock(cell: str) -> bool:
    return bool(re.fullmatch(_CLOCK, cell, re.I))


def month_number(cell: str) -> float:
    """Of an English name; NaN for anything else."""
    return MONTHS.index(cell[:3].lower()) + 1 if re.fullmatch(_MONTH, cell, re.I) else np.nan


def clock_parts(cells: Sequence[str | None]) -> tuple[np.ndarray, np.ndarray]:
    """The seconds after midnight and those ahead of UTC; NaN for no valid time, and for no zone."""
    seconds = np.full((2, len(cells)), np.nan)
    for i, cell in enumerate(cells):
        if not is_clock(cell := cell or "0:00") or not (match := _CLOCK_PARTS.fullmatch(cell)):
            continue
        hour, minute, second = (float((x or "0").replace(",", ".")) for x in match.groups()[:3])
        half, zone, sign, *ahead = match.groups()[3:]
        if half:
            hour = hour % 12 + 12 * (half.lower() == "pm") if hour <= 12 else np.nan
        if minute < 60 and second < 61 and (hour < 24 or (hour, minute, second) == (24, 0, 0)):
            seconds[0, i] = 3600 * hour + 60 * minute + second
        if zone:
            seconds[1, i] = (
                sign and int(f"{sign}60") * (60 * int(ahead[0]) + int(ahead[1] or 0)) or 0
            )
    return seconds[0], seconds[1]


def compose(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from their parts, with NaT for those that do not exist."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    for part in (year, month, day):
        valid = valid & (part == np.floor(part))
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(int).astype("m8[D]")
    return np.where(valid & (days.astype("M8[M]") == months), days, np.datetime64("NaT", "D"))


def later(dates: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """So many seconds on, in microseconds unless the seconds are finer. NaN gives NaT."""
    known = np.abs(seconds) < 1e9
    ticks = np.round(np.where(known, seconds, 0) * 1e9).astype(np.int64)
    # Nanoseconds reach only from 1678 to 2261.
    far = np.any((dates < np.datetime64("1679")) | (dates > np.datetime64("2260")))
    unit = "us" if far or not np.any(ticks % 1000) else "ns"
    moved = dates.astype(f"M8[{unit}]") + ticks.astype("m8[ns]").astype(f"m8[{unit}]")
    return np.where(known, moved, np.array("NaT", moved.dtype))


def at_clocks(dates: np.ndarray, seconds: np.ndarray, ahead: np.ndarray) -> Stamps:
    """Midnights in a zone with a clock change are plain days."""
    zoned = bool(np.any(seconds > 0) and not np.isnan(ahead).all())
    return Stamps(later(dates, seconds - np.nan_to_num(ahead) if zoned else seconds), zoned)


def full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years, each in the century nearest the one before, and none far in the future."""
    unwrapped, known = years.astype(float), ~np.isnan(years)
    unwrapped[known] = np.unwrap(unwrapped[known] % 100, period=100)
    horizon = datetime.date.today().year + 15
    full = unwrapped + 100 * ((horizon - unwrapped[known].max(initial=-1e6)) // 100)
    return np.where(years >= 100, years, full)


def _stamps(years: Sequence, months: Sequence, days: Sequence, clocks: Sequence) -> Stamps:
    year, month, day = (np.array(x, dtype=float) for x in (years, months, days))
    short = np.array([len(str(x)) <= 2 for x in years])
    year = np.where(short, full_years(year), year) if short.any() else year
    parts = clock_parts(clocks) if any(clocks) else (0 * day, np.nan * day)
    return at_clocks(compose(year, month, day), *parts)


def _several_orders(example: str, orders: Iterable[str]) -> ValueError:
    return ValueError(
        f"dates like {example!r} can be read in more than one order; "
        f"give --date-order {' or '.join(orders)}"
    )


def _triples(matches: list[re.Match], order: str | None) -> Stamps:
    first, mark, second, third, clocks = map(np.array, zip(*(x.groups("") for x in matches)))
    # Year-first dates may stand among others, as after hand editing.
    plain = np.char.str_len(first) == 4
    others = {
        "ymd": (first, second, third),
        "dmy": (third, second, first),
        "mdy": (third, first, second),
    }

    def read(name: str) -> Stamps:
        parts = (np.where(plain, *x).tolist() for x in zip(others["ymd"], others[name]))
        return _stamps(*parts, clocks.tolist())  # type: ignore[call-arg]

    if order or plain.all() or set(mark[~plain]) == {"."}:
        return read(order or "dmy")
    names = ["ymd"] * all(len(x) <= 2 for x in third[~plain]) + ["dmy", "mdy"]
    dates = {name: read(name) for name in names}
    valid = {name: x.values for name, x in dates.items() if not np.isnat(x.values).any()}
    if len({x.tobytes() for x in valid.values()}) > 1:
        raise _several_orders(matches[np.flatnonzero(~plain)[(~plain).sum() // 2]][0], valid)
    return min(dates.values(), key=lambda x: np.isnat(x.values).sum())


def _named_months(matches: list[re.Match], year_first: bool) -> Stamps:
    parts = []
    for match in matches:
        before, after, last = match["before"], match["after"], match["last"]
        if before and (len(before) == 4 or not last or (year_first and len(last) <= 2)):
            year, day = before, after or last
        else:
            year, day = last, before or after
        parts.append((year or "nan", month_number(match["month"]), day or 1, match["clock"]))
    return _stamps(*zip(*parts))


def _turns(dates: np.ndarray) -> int:
    """Return how many steps go against the others."""
    return int(min(np.sum(dates[1:] < dates[:-1]), np.sum(dates[1:] > dates[:-1])))


def _worded(matches: list[re.Match], order: str | None) -> Stamps:
    """Either number in 10APR15 may be the year. If both can be, the dates must keep their order."""
    usual = _named_months(matches, order == "ymd")
    if order or not all(x["before"] and x["last"] and len(x["last"]) <= 2 for x in matches):
        return usual
    other = _named_months(matches, True)
    faults = [np.isnat(x.values).sum() for x in (usual, other)]
    if any(faults) or np.array_equal(usual.values, other.values):
        return other if faults[1] < faults[0] else usual
    turns = [_turns(x.values) for x in (usual, other)]
    if 2 * min(turns) < max(turns) and 10 * min(turns) < len(matches):
        return other if turns[1] < turns[0] else usual
    if not turns[0] and re.match(r"\d+\W", matches[0][0]):  # as spreadsheets write them
        return usual
    raise _several_orders(matches[len(matches) // 2][0], ("dmy", "ymd"))


def _without_names(cells: list[str]) -> list[str]:
    """Return the starts of any spans. Named zones become offsets, or if all agree, local times."""
    starts = list(map(_start, cells))
    zones = {zone for _, zone in starts if zone}
    if len(zones) < 2 and "GMT" not in zones:
        return [cell for cell, _ in starts]
    if unknown := sorted(zones - set(_AHEAD)):
        raise ValueError(f"the time zone {unknown[0]} is not known; write it as in +02:00")
    return [f"{cell} {_AHEAD[zone]:+03d}" if zone else cell for cell, zone in starts]


def to_dates(cells: list[str], order: str | None) -> Stamps:
    """Tidy cells as dates, with NaT for any that is not spelled like most."""
    cells = _without_names(cells)
    spread = cells[:: 1 + len(cells) // 200]
    pattern = max(_DATES, key=lambda x: sum(bool(x.fullmatch(cell)) for cell in spread))
    by_place = {i: match for i, cell in enumerate(cells) if (match := pattern.fullmatch(cell))}
    matches = list(by_place.values())
    if not matches:
        return Stamps(np.full(len(cells), "NaT", "M8[us]"))
    if pattern is _TRIPLE:
        dates = _triples(matches, order)
    elif pattern is _WORDED:
        dates = _worded(matches, order)
    else:
        length = 3 if pattern is _QUARTER else 1
        months = [length * (int(m["b"] or m["c"]) - 1) + 1 for m in matches]
        dates = _stamps([m["a"] or m["d"] for m in matches], months, [1] * len(months), [])
    whole = np.full(len(cells), "NaT", dates.values.dtype)
    whole[list(by_place)] = dates.values
    return Stamps(whole, dates.zoned)
