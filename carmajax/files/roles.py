"""Which columns hold the time, the values, their errors and the band."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from carmajax.files.columns import Column
from carmajax.files.times import is_whole

Numbers = Callable[[Column], np.ndarray]

_TIME = re.compile(
    r"(^|[^a-z])(t|time|times|timestamp|datetime|date|dates|datum|fecha|zeit|[mhbr]?jd|epoch|year|quarter|month|week|day|period)($|[^a-z])"
)
_ERROR = re.compile(
    r"err|sigma|uncert|stdev|stddev|^e_|(^|[^a-z])(std|sd|se|unc)($|[^a-z])|^[de](y|mag|flux)$"
)
_BAND = re.compile(r"band|filter")
_CALENDAR_PARTS = ("year", "month", "day", "hour", "minute")


class SeveralSeries(ValueError):
    """More than one column could be the series; `columns` has their numbers."""

    def __init__(self, candidates: list[Column]) -> None:
        super().__init__(
            f"{_listed(candidates)} could each be the series; choose one or more with --value"
        )
        self.columns = [column.number for column in candidates]


class Roles(NamedTuple):
    time: list[Column]  # none, one, a date and a time of day, or the parts of a date
    value: list[Column]
    error: list[Column]
    band: list[Column]


def pick(columns: list[Column], wanted: Sequence[str | int], option: str) -> list[Column]:
    """Columns by name, or by number from one. "none" is no column, and 1,2,3 is three."""
    chosen = []
    for name in map(str, wanted):
        exact = [c for c in columns if c.title == name]
        found = exact or [
            c for c in columns if name.strip().casefold() in (c.title.casefold(), str(c.number))
        ]
        if len(found) > 1:
            raise ValueError(f"{option} {name!r} fits {_listed(found)}; give the column's number")
        if not found and "," in name:
            found = pick(columns, name.split(","), option)
        elif not found and name.lower() != "none":
            raise ValueError(f"{option} {name!r} is no column; the file has {_listed(columns)}")
        chosen += found
    return chosen


def _listed(columns: list[Column]) -> str:
    return ", ".join(column.label for column in columns[:20]) + ", ..." * (len(columns) > 20)


def _is_counter(column: Column, numbers: Numbers) -> bool:
    return (
        column.kind == "number"
        and column.cells[0] in ("0", "1")
        and all(map(str.isdigit, column.cells))
        and bool(np.all(np.diff(numbers(column)) == 1))
    )


def _date_parts(columns: list[Column], numbers: Numbers) -> list[Column]:
    """Year, month and day in columns of their own, by name or else by their values."""
    named = {column.key: column for column in columns}
    if "year" in named and "month" in named:
        count = next(
            i for i, part in enumerate([*_CALENDAR_PARTS, ""]) if part not in named or not part
        )
        return [named[part] for part in _CALENDAR_PARTS[:count]]
    if "year" in named and "quarter" in named:
        return [named["year"], named["quarter"]]
    parts = []
    for column, (low, high) in zip(columns[:-1], ((1000, 2200), (1, 12), (1, 31))):
        if column.title or column.kind != "number" or not is_whole(numbers(column), low, high):
            break
        parts.append(column)
    repeats = len(parts) > 1 and len(set(parts[0].cells)) < len(parts[0].cells)
    return parts if repeats else []


def _find_time(columns: list[Column], numbers: Numbers) -> list[Column]:
    dated = [c for c in columns if c.kind == "date"]
    if len(dated) > 1:
        raise ValueError(f"{_listed(dated)} all hold dates; choose one with --time")
    clocks = [c for c in columns if c.kind == "clock"][:1]
    if dated or clocks:
        return dated + clocks
    if parts := _date_parts(columns, numbers):
        return parts
    named = [c for c in columns if _TIME.search(c.key) and not _ERROR.search(c.key)]
    numeric = [c for c in columns if c.kind == "number"]
    if len(named) > 1:
        raise ValueError(f"{_listed(named)} could each be the time; choose one with --time")
    if columns[0].kind == "text" and len(set(columns[0].cells)) > 0.5 * len(columns[0].cells):
        raise columns[0].fault(
            0, "no time that can be read; write dates like 2024-01-31, or give --time none"
        )
    if len(numeric) < 2 and not (named and named[0].kind == "text"):
        return []
    if (
        len(numeric) > 2
        and not numeric[0].title
        and _is_counter(numeric[0], numbers)
        and _is_ordered(numbers(numeric[1]))
    ):
        numeric = numeric[1:]
    if named and named[0].kind == "text":
        raise named[0].fault(
            0, "no time that can be read; write dates like 2024-01-31, or give --time none"
        )
    if named and (
        len(named[0].key) > 1 or named[0] is numeric[0] or _is_ordered(numbers(named[0]))
    ):
        return named
    if _is_ordered(numbers(numeric[0])) or [c.key for c in numeric[:2]] == ["x", "y"]:
        return numeric[:1]
    raise ValueError(
        "no column is clearly the time; "
        "name it with --time, or give --time none for evenly spaced rows (the file has "
        f"{_listed(columns)})"
    )


def _is_ordered(x: np.ndarray) -> bool:
    """Whether values mostly rise or mostly fall, or else repeat but never fall."""
    steps = np.diff(x[~np.isnan(x)])
    rises, falls = (np.count_nonzero(sign * steps > 0) / max(len(steps), 1) for sign in (1, -1))
    return bool(max(rises, falls) > 0.9 or (falls == 0 and rises > 0.15))


def _looks_like_error(error: np.ndarray, value: np.ndarray) -> bool:
    return bool(
        np.mean(error[~np.isnan(error)] > 0) > 0.8 and np.nanmedian(error) < 2 * np.nanstd(value)
    )


def _find_band(spare: list[Column], time: list[Column]) -> list[Column]:
    texts = [c for c in spare if c.kind == "text" or _BAND.fullmatch(c.key)]
    groups = [c for c in texts if 1 < len(set(c.cells)) <= max(len(c.cells) // 5, 2)]
    bands = [c for c in groups if _BAND.search(c.key) or (not c.title and all(c.cells))][:1]
    stamps = list(zip(*(c.cells for c in time)))
    if groups and not bands and len(set(stamps)) < 0.8 * len(stamps):
        raise ValueError(
            f"times repeat, and {groups[0].label} may tell series apart; "
            "give --band with it, or --band none"
        )
    return bands


def _varied(spare: list[Column], numbers: Numbers) -> list[Column]:
    """The columns that could be a series: not constant, no row counter, and not named as errors."""
    numeric = [c for c in spare if c.kind == "number" and not _ERROR.search(c.key)]
    return [c for c in numeric if len(set(c.cells) - {""}) > 1 and not _is_counter(c, numbers)]


def _find_value(spare: list[Column], numbers: Numbers, timed: bool) -> list[Column]:
    numeric = [c for c in spare if c.kind == "number"]
    bare = [c for c in numeric if not c.title and not _is_counter(c, numbers)]
    if timed and len(bare) == 2 and _looks_like_error(numbers(bare[1]), numbers(bare[0])):
        return bare[:1]
    candidates = _varied(spare, numbers) or numeric
    if not candidates:
        raise ValueError(
            "no column of numbers is left for the series; check --time and --separator"
        )
    if len(candidates) > 1:
        raise SeveralSeries(candidates)
    return candidates


def _find_error(spare: list[Column], value: list[Column], numbers: Numbers) -> list[Column]:
    numeric = [c for c in spare if c.kind == "number"]
    named = [c for c in numeric if _ERROR.search(c.key)]
    beside = [c for c in numeric if len(value) == 1 and c.number == value[0].number + 1]
    if not named:
        return [
            c for c in beside if not c.title and _looks_like_error(numbers(c), numbers(value[0]))
        ]
    if len(named) == len(value) == 1 and (named == beside or not _varied(spare, numbers)):
        return named
    raise ValueError(
        f"{_listed(named)} may hold error bars; "
        "give --error with one column for each series, or --error none"
    )


def assign(
    columns: list[Column], numbers: Numbers, given: dict[str, Sequence[str | int] | None]
) -> Roles:
    """The roles that were `given`, and the others where the table leaves no doubt."""
    roles = {name: pick(columns, x, f"--{name}") for name, x in given.items() if x is not None}

    def spare() -> list[Column]:
        return [c for c in columns if c.kind != "empty" and not any(c in x for x in roles.values())]

    if "time" not in roles:
        # With the values already named, a lone other column can still be the time.
        found = _find_time(spare() + roles.get("value", []), numbers) if spare() else []
        roles["time"] = [c for c in found if c in spare()]
    if "band" not in roles:
        roles["band"] = _find_band(spare(), roles["time"])
    if "value" not in roles:
        roles["value"] = _find_value(spare(), numbers, timed=bool(roles["time"]))
    if "error" not in roles:
        roles["error"] = _find_error(spare(), roles["value"], numbers)
    if len(roles["error"]) not in (0, len(roles["value"])) or not roles["value"]:
        raise ValueError("give at least one column with --value, and with --error one for each")
    if len(roles["band"]) > 1 or (roles["band"] and (len(roles["value"]) > 1 or not roles["time"])):
        raise ValueError("--band takes one column, and needs one --value column and a --time")
    return Roles(**roles)
