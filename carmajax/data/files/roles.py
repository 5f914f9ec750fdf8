"""Which columns hold the time, the values, their errors and the band."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from carmajax.data.files import values
from carmajax.data.files.columns import Column

Numbers = Callable[[Column], np.ndarray]

_TIME = re.compile(
    r"(^|[^a-z])(t|time|times|timestamp|datetime|date|dates|datum|fecha|zeit|[mhbr]?jd|epoch|year|quarter|month|week|day|period)($|[^a-z])"
)
_ERROR = re.compile(
    r"err|sigma|uncert|stdev|stddev|^e_|(^|[^a-z])(std|sd|se|unc)($|[^a-z])|^[de](y|mag|flux)$"
)
_BAND = re.compile(r"band|filter")
_CALENDAR_PARTS = ("year", "month", "day", "hour", "minute")
_SYNONYMS = {"yr": "year", "yyyy": "year", "mon": "month", "mo": "month", "qtr": "quarter"}


class Roles(NamedTuple):
    time: list[Column]  # none, one, a date and a time of day, or the parts of a date
    value: list[Column]
    error: list[Column]
    band: list[Column]


def _key(column: Column) -> str:
    key = column.title.casefold()
    return _SYNONYMS.get(key, key)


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


def _whole(x: np.ndarray, low: float, high: float) -> bool:
    x = x[~np.isnan(x)]
    return len(x) > 0 and bool(np.all((x == np.round(x)) & (low <= x) & (x <= high)))


def _is_counter(column: Column, numbers: Numbers) -> bool:
    return (
        column.kind == "number"
        and column.cells[0] in ("0", "1")
        and all(map(str.isdigit, column.cells))
        and np.all(np.diff(numbers(column)) == 1)
    )


def _date_parts(columns: list[Column], numbers: Numbers) -> list[Column]:
    """Year, month and day in columns of their own, by name or, without a header, by their values."""
    named = {_key(column): column for column in columns}
    if "year" in named and "month" in named:
        count = next(
            i for i, part in enumerate([*_CALENDAR_PARTS, ""]) if part not in named or not part
        )
        return [named[part] for part in _CALENDAR_PARTS[:count]]
    if "year" in named and "quarter" in named:
        return [named["year"], named["quarter"]]
    parts = []
    for column, (low, high) in zip(columns[:-1], ((1000, 2200), (1, 12), (1, 31))):
        if column.title or column.kind != "number" or not _whole(numbers(column), low, high):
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
    named = [c for c in columns if _TIME.search(_key(c)) and not _ERROR.search(_key(c))]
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
        len(_key(named[0])) > 1 or named[0] is numeric[0] or _is_ordered(numbers(named[0]))
    ):
        return named
    if _is_ordered(numbers(numeric[0])) or [_key(c) for c in numeric[:2]] == ["x", "y"]:
        return numeric[:1]
    raise ValueError(
        f"no column is clearly the time; name it with --time, or give --time none for evenly spaced rows (the file has {_listed(columns)})"
    )


def _is_ordered(x: np.ndarray) -> bool:
    steps = np.diff(x[~np.isnan(x)])
    return (
        len(steps) > 0
        and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9
        or np.all(steps >= 0)
        and np.mean(steps > 0) > 0.15
    )


def _looks_like_error(error: np.ndarray, value: np.ndarray) -> bool:
    return bool(
        np.mean(error[~np.isnan(error)] > 0) > 0.8 and np.nanmedian(error) < 2 * np.nanstd(value)
    )


def assign(
    columns: list[Column], numbers: Numbers, given: dict[str, Sequence[str | int] | None]
) -> Roles:
    """The roles that were `given`, and the others where the table leaves no doubt."""
    roles = {
        name: pick(columns, wanted, f"--{name}")
        for name, wanted in given.items()
        if wanted is not None
    }

    def rest() -> list[Column]:
        return [c for c in columns if c.kind != "empty" and not any(c in x for x in roles.values())]

    if "time" not in roles:
        spare = rest()
        # With the values already named, a lone other column can still be the time.
        roles["time"] = _find_time(spare + roles.get("value", []), numbers) if spare else []
        roles["time"] = [c for c in roles["time"] if c in spare]
    if "band" not in roles:
        texts = [c for c in rest() if c.kind == "text" or _BAND.fullmatch(_key(c))]
        groups = [c for c in texts if 1 < len(set(c.cells)) <= max(len(c.cells) // 5, 2)]
        roles["band"] = [
            c for c in groups if _BAND.search(_key(c)) or (not c.title and all(c.cells))
        ][:1]
        stamps = list(zip(*(c.cells for c in roles["time"])))
        if groups and not roles["band"] and len(set(stamps)) < 0.8 * len(stamps):
            raise ValueError(
                f"times repeat, and {groups[0].label} may tell series apart; give --band with it, or --band none"
            )
    numeric = [c for c in rest() if c.kind == "number"]
    varied = [c for c in numeric if len(set(c.cells) - {""}) > 1 and not _is_counter(c, numbers)]
    errors = [c for c in numeric if _ERROR.search(_key(c))] if "error" not in roles else []
    if "value" not in roles:
        candidates = (
            [c for c in varied if c not in errors]
            or [c for c in numeric if c not in errors]
            or errors
        )
        bare = [c for c in numeric if not c.title and not _is_counter(c, numbers)]
        if (
            "error" not in roles
            and roles["time"]
            and len(bare) == 2
            and _looks_like_error(*map(numbers, bare[::-1]))
        ):
            candidates, errors = bare[:1], bare[1:]
        if len(candidates) != 1:
            raise ValueError(
                f"{_listed(candidates)} could each be the series; choose one or more with --value"
                if candidates
                else f"no column of numbers is left for the series; choose it with --value (the file has {_listed(columns)})"
            )
        roles["value"] = candidates
    if "error" not in roles:
        errors = [c for c in errors if c not in roles["value"]]
        unnamed = [
            c
            for c in rest()
            if c.kind == "number" and not c.title and c.number == roles["value"][0].number + 1
        ]
        others = [c for c in varied if c not in errors and c not in roles["value"]]
        if (
            not errors
            and unnamed
            and len(roles["value"]) == 1
            and _looks_like_error(numbers(unnamed[0]), numbers(roles["value"][0]))
        ):
            errors = unnamed
            others = [c for c in others if c is not unnamed[0]]
        if errors and (
            len(errors) > 1
            or len(roles["value"]) > 1
            or (others and errors[0].number != roles["value"][0].number + 1)
        ):
            raise ValueError(
                f"{_listed(errors)} may hold error bars; give --error with one column for each series, or --error none"
            )
        roles["error"] = errors
    if len(roles["error"]) not in (0, len(roles["value"])) or not roles["value"]:
        raise ValueError(
            "give at least one column with --value, and with --error one for each of them"
        )
    if len(roles["band"]) > 1 or (roles["band"] and (len(roles["value"]) > 1 or not roles["time"])):
        raise ValueError("--band takes one column, and needs one --value column and a --time")
    return Roles(**roles)


def read_times(columns: list[Column], numbers: Numbers, date_order: str | None) -> Any:
    """A pandas index of dates or numbers, with NaT or NaN for empty cells."""
    import pandas as pd

    first, cells = columns[0], columns[0].cells
    if first.kind == "clock":
        raise first.fault(0, "a time of day without a date; add the date, or give --time none")
    if first.kind == "number" and len(columns) == 1:
        x = numbers(first)
        if (
            _whole(x, 10000101, 22001231)
            and _whole(x % 100, 1, 31)
            and _whole(x // 100 % 100, 1, 12)
        ):
            cells = [f"{c[:4]}-{c[4:6]}-{c[6:8]}" if c else "" for c in cells]
        elif (
            _whole(x, 100001, 220012)
            and _whole(x % 100, 1, 12)
            and np.nanmax(x) - np.nanmin(x) > 12
        ):
            cells = [f"{c[:4]}-{c[4:6]}" if c else "" for c in cells]
        elif (
            re.search("dat(e|um)", _key(first))
            and "julian" not in _key(first)
            and _whole(x, 3000, 80000)
        ):
            return pd.Timestamp("1899-12-30") + pd.to_timedelta(
                x, unit="D"
            )  # a spreadsheet's day numbers
        else:
            return pd.Index(x)
    elif first.kind == "number":
        parts = [
            ["" if np.isnan(v) else f"{v:02.0f}" for v in numbers(c)]
            if c.kind == "number"
            else c.cells
            for c in columns
        ]
        quarterly = _key(columns[1]) == "quarter"
        if columns[1].kind == "text" and not quarterly:
            form = "{} {} {}"[: 3 * len(parts) - 1]
        else:
            form = (
                "{}Q{}"
                if quarterly
                else ("{}-{}", "{}-{}-{}", "{}-{}-{} {}:00", "{}-{}-{} {}:{}")[
                    min(len(parts), 5) - 2
                ]
            )
        cells = [
            form.format(*row).replace("Q0", "Q").replace("QQ", "Q") if any(row) else ""
            for row in zip(*parts)
        ]
    elif len(columns) > 1:
        cells = [
            f"{day} {clock}".strip()
            for day, clock in zip((re.sub(r"T00:00:00$", "", c) for c in cells), columns[1].cells)
        ]
    if not any(map(values.is_date, cells[:200])):
        raise first.fault(0, "not a date or a number; write dates like 2024-01-31")
    dates = values.to_dates(cells, date_order)
    wrong = np.flatnonzero(dates.isna() & np.array([bool(cell) for cell in cells]))
    if len(wrong):
        raise first.fault(wrong[0], "not a date like the others; correct it, or check --date-order")
    return dates
