"""Which columns hold the values, their errors, the band, the object and the flags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carmajax.files.column import Column
from carmajax.files.roles import names
from carmajax.files.roles.clock import find_time, is_counter, listed, nearest_time
from carmajax.files.roles.labels import refuse_objects
from carmajax.files.roles.times import is_whole

Wanted = Sequence[str | int]


class SeveralSeries(ValueError):
    """More than one column could be the series; `columns` has their numbers."""

    def __init__(self, candidates: list[Column]) -> None:
        message = f"{listed(candidates)} could each be the series; choose one or more with --value"
        if candidates[0].labelled:
            labels = ", ".join(repr(x.title or x.number) for x in candidates[:20])
            message = (
                "time runs across the file, and each row is a series; choose one or more by their "
                f"labels with --value: {labels}{', ...' * (len(candidates) > 20)}"
            )
        super().__init__(message)
        self.columns = [column.number for column in candidates]


class Roles(NamedTuple):
    time: list[Column]  # none, one, or the parts of a date and a time of day
    value: list[Column]
    error: list[Column]
    band: list[Column]
    group: list[Column]
    flags: list[Column]
    end: list[Column]  # of a window that begins at the time
    regressors: list[Column]


def pick(columns: list[Column], wanted: Wanted, option: str) -> list[Column]:
    """Columns by name, or by number from one. "none" is no column, and 1,2,3 is three."""
    chosen = []
    for name in map(str, wanted):
        loose = name.strip().casefold()
        matching = (
            [c for c in columns if c.title == name]
            or [c for c in columns if loose in (c.title.casefold(), str(c.number))]
            or [c for c in columns if loose != "none" and loose in map(str.casefold, c.aliases)]
        )
        if len(matching) > 1:
            raise ValueError(f"{option} {name!r} fits {listed(matching)}; give the column's number")
        if not matching and "," in name:
            matching = pick(columns, name.split(","), option)
        elif not matching and loose != "none":
            raise ValueError(f"{option} {name!r} is no column; the file has {listed(columns)}")
        chosen += matching
    return chosen


def _looks_like_error(error: Column, value: Column) -> bool:
    bars, y = (x[~np.isnan(x)] for x in (error.numbers, value.numbers))
    return bool(len(bars) and len(y) and np.mean(bars > 0) > 0.8 and np.median(bars) < 2 * y.std())


def _find_band(spare: list[Column]) -> list[Column]:
    def has_levels(column: Column, most: float) -> bool:
        return 1 < len(column.levels[1]) <= max(most * len(column.codes), 2)

    named = [c for c in spare if names.BAND.fullmatch(c.key) and has_levels(c, 0.9)]
    named = [c for c in named if c.kind == "text" or has_levels(c, 0.5)]
    texts = [c for c in spare if c.kind == "text" and has_levels(c, 0.2)]
    alike = [c for c in texts if names.LIKE_BAND.search(c.key) or not c.title and c.present.all()]
    return (named or alike)[:1]


def _varied(spare: list[Column]) -> list[Column]:
    """The columns that could be a series: not constant, no row counter, and no other role's."""
    numeric = [c for c in spare if c.kind == "number" and not names.ERROR.search(c.key)]
    others = (names.END, names.OBJECT, names.LIMIT)
    numeric = [c for c in numeric if not any(x.fullmatch(c.key) for x in others)]
    return [c for c in numeric if c.varies and not is_counter(c)]


def _is_code(column: Column) -> bool:
    """Whether a column is named as one, or holds whole numbers of which many are zero."""
    if names.CODE.search(column.key):
        return True
    try:
        return is_whole(column.numbers, 0, np.inf) and np.mean(column.numbers == 0) > 0.2
    except ValueError:  # which is reported if it is used
        return False


def _named_errors(spare: list[Column]) -> list[Column]:
    """Return the columns that are named like error bars, and are no codes."""
    endings = {f"{c.key}unc" for c in spare if c.key}
    named = [c for c in spare if names.ERROR.search(c.key) or c.key in endings]
    return [c for c in named if c.kind == "number" and not _is_code(c)]


def _companions(value: Column, errors: list[Column]) -> list[Column]:
    stems = (names.stem(value.key), names.stem(value.key) + "unc") if value.key else ()
    return [c for c in errors if names.stem(c.key) in stems]


def _find_value(spare: list[Column], timed: bool) -> list[Column]:
    if len(spare) > 1 and spare[0].labelled:
        raise SeveralSeries(spare)
    numeric = [c for c in spare if c.kind == "number"]
    bare = [c for c in numeric if not c.title and not is_counter(c)]
    if timed and len(bare) == 2 and _looks_like_error(bare[1], bare[0]):
        return bare[:1]
    candidates = _varied(spare) or numeric
    if not candidates:
        raise ValueError(
            "no column of numbers is left for the series; check --time and --separator"
        )
    # Among a survey's many columns, the brightness is the one that has error bars.
    measured = [c for c in candidates if _companions(c, _named_errors(spare))]
    if len(measured) == 1 and names.stem(measured[0].key).endswith(("mag", "flux")):
        return measured
    if len(candidates) > 1:
        raise SeveralSeries(candidates)
    return candidates


def _find_error(spare: list[Column], value: list[Column]) -> list[Column]:
    named = [c for c in _named_errors(spare + value) if c in spare]
    companions = [x for c in value for x in _companions(c, named)]
    others = [x for c in spare if c not in named for x in _companions(c, named)]
    named = [c for c in named if c in companions or c not in others]
    beside = [c for c in spare if len(value) == 1 and c.number == value[0].number + 1]
    beside = [c for c in beside if c.kind == "number" and not c.labelled]
    # With a d before its name, a positive column is either an error bar or a difference.
    prefixed = [c for c in beside if c.key == f"d{value[0].key}" and c not in named]
    prefixed = [c for c in prefixed if not np.any(c.numbers < 0)]
    if not (named or prefixed):
        return [c for c in beside if not c.title and _looks_like_error(c, value[0])]
    errors = []
    if all(len(_companions(c, named)) == 1 for c in value):
        errors = companions
    elif len(named) == len(value) == 1 and (named == beside or not _varied(spare)):
        errors = named * (not prefixed)
    if scaled := [c for c in errors if names.SCALED_ERROR.search(c.key)]:
        raise ValueError(
            f"{listed(scaled)} may not hold standard deviations of the values; give --error none, "
            f"or --error {scaled[0].option} if it does"
        )
    if errors:
        return errors
    named = prefixed + named
    raise ValueError(
        f"{listed(named)} may hold error bars; "
        "give --error with one column for each series, or --error none"
    )


def _refuse_lone_time(roles: dict[str, list[Column]], columns: list[Column]) -> None:
    """A column named like a time may hold durations, but more often the series is lost."""
    value, empty = roles["value"][0], [c for c in columns if c.kind == "empty"]
    if not roles["time"] and names.TIME.search(value.key) and (empty or roles.get("group")):
        raise ValueError(
            f"{listed(empty)} is empty, and " * bool(empty)
            + f"only {value.label} is left for the series; give --value {value.option} if it is one"
        )


def assign(columns: list[Column], given: dict[str, Wanted | None]) -> Roles:
    """The roles that were `given`, and the others where the table leaves no doubt."""
    roles = {name: pick(columns, x, f"--{name}") for name, x in given.items() if x is not None}

    def spare() -> list[Column]:
        return [c for c in columns if c.kind != "empty" and not any(c in x for x in roles.values())]

    if "time" not in roles:
        timed = find_time(spare(), roles.get("value", [])) if spare() else []
        roles["time"] = [c for c in timed if c in spare()]
        if len(roles["time"]) == len(roles.get("value", ())) == 1:
            roles["time"] = [nearest_time(roles["time"][0], roles["value"][0], spare())]
    if "band" not in roles:
        roles["band"] = _find_band(spare())
    if "group" not in roles:
        refuse_objects(spare(), roles["band"])
    if "flags" not in roles:
        roles["flags"] = [
            c
            for c in spare()
            if (names.LIMIT.fullmatch(c.key) and len(c.levels[1]) <= 2)
            or (c.kind == "text" and {"<"} <= set(c.words) <= {"<", ">"})
        ]
    if "value" not in roles:
        others = [c for c in spare() if not (roles["time"] and "jd" in c.key)]
        roles["value"] = _find_value(others, timed=bool(roles["time"]))
        _refuse_lone_time(roles, columns)
    if "error" not in roles:
        roles["error"] = _find_error(spare(), roles["value"])
    if len(roles["error"]) not in (0, len(roles["value"])) or not roles["value"]:
        raise ValueError("give at least one column with --value, and with --error one for each")
    if len(roles["band"]) > 1 or (roles["band"] and (len(roles["value"]) > 1 or not roles["time"])):
        raise ValueError(
            f"{listed(roles['band'])} as --band must be one column, and needs one --value column "
            "and a --time; or give --band none"
        )
    if len(roles.get("group", [])) > 1:
        raise ValueError("--group takes one column")
    return Roles(**{name: roles.get(name, []) for name in Roles._fields})
