"""The steps from a file to its columns and their roles, and from those to arrays."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carmajax.core.types import Index
from carmajax.data.labelled import units
from carmajax.files.column import Column
from carmajax.files.formats.base import Choices, Fields
from carmajax.files.formats.detection import read_source
from carmajax.files.layout.columns import find_columns
from carmajax.files.roles import omissions
from carmajax.files.roles.assignment import Roles, Wanted, assign
from carmajax.files.roles.clock import is_counter
from carmajax.files.roles.labels import check_labels
from carmajax.files.roles.times import read_times


class Request(NamedTuple):
    """All that the user said."""

    choices: Choices
    roles: dict[str, Wanted | None]
    where: Mapping[str | int, object]
    member: str | int | None
    date_order: str | None


@dataclasses.dataclass
class Reading:
    """A file's columns, before they have roles."""

    format: str
    columns: list[Column]
    given: dict[str, Wanted | None]
    typed: bool
    notes: list[str]


class Arrays(NamedTuple):
    roles: Roles  # their columns have all rows
    unused: list[Column]
    keep: np.ndarray | slice
    times: Index | None
    values: list[np.ndarray]
    errors: list[np.ndarray]


def open_table(path: Path, request: Request) -> Reading:
    source, given = read_source(path, request.member, request.choices), dict(request.roles)
    columns = find_columns(source, request.choices, bool(given["value"] or given["time"]))
    for role, title in source.usual.items() if isinstance(source, Fields) else ():
        given[role] = given[role] or [title]
    columns = omissions.selected(columns, request.where, source.notes)
    return Reading(source.format, columns, given, isinstance(source, Fields), source.notes)


def _errors(reading: Reading, error: Column, value: Column, y: np.ndarray) -> np.ndarray:
    """In the unit of the values. Those of `y` that have none are set to NaN."""
    seen, bars = ~np.isnan(y), error.numbers
    omissions.check_placeholders(
        error, bars if seen.all() else np.where(seen, bars, np.nan), False, reading.notes
    )
    if np.any(wrong := seen & (bars < 0)):
        row = int(wrong.argmax())
        advice = f"correct it, or give --missing={error.cell(row)}"
        raise error.fault(row, f"a negative error bar; {advice}")
    if count := np.count_nonzero(lost := seen & np.isnan(bars)):
        y[lost] = np.nan
        reading.notes.append(f"{count} value(s) without an error bar in {error.label} are left out")
    if not (error.unit and value.unit) or error.unit == value.unit:
        return bars
    both = f"{error.label} is in {error.unit} and {value.label} in {value.unit}"
    if not reading.typed:
        reading.notes.append(f"{both}; nothing is converted")
        return bars
    try:
        factor = units.factor(error.unit, value.unit, error.label, difference=True)
    except ValueError as fault:
        raise ValueError(f"{both}; convert it, or give --error none") from fault
    reading.notes.append(f"{both}; the error bars are converted")
    return factor * bars


def _check_order(roles: Roles, t: np.ndarray, notes: list[str]) -> None:
    """Times that repeat or begin again, where no column says why."""
    if roles.band or roles.group or len(t) < 10:
        return
    back = min(t[1:] < t[:-1], t[1:] > t[:-1], key=np.count_nonzero)
    repeats, label = np.count_nonzero(t[1:] == t[:-1]), roles.time[0].label
    if repeats > len(t) / 2:
        notes.append(
            f"{repeats} times in {label} repeat the one before; if further columns complete the "
            "time, give them all, as in --time 1,2,3"
        )
    elif 0 < np.count_nonzero(back) < len(t) / 10:
        notes.append(
            f"the times in {label} turn back {back.sum()} time(s); the rows are read as one series"
        )


def to_arrays(reading: Reading, date_order: str | None) -> Arrays:
    notes, roles = reading.notes, assign(reading.columns, reading.given)
    unused = [c for c in reading.columns if not any(c in role for role in roles)]
    spare = [c for c in unused if c.kind != "empty"]
    lost = omissions.unusable(roles, spare * (reading.given["flags"] is None), notes)
    values = [np.where(lost, np.nan, x.numbers) if lost.any() else x.numbers for x in roles.value]
    for column, y in zip(roles.value, values):
        if np.isnan(y).all():
            raise ValueError(f"{column.label} holds no value that can be used; choose another")
        omissions.check_placeholders(column, y, True, notes)
    errors = [_errors(reading, *x) for x in zip(roles.error, roles.value, values)]

    # Rows without times keep their places, for those are their clock.
    index, t, keep = None, None, slice(None)
    if roles.time:
        if roles.time[0].kind == "number":
            omissions.check_placeholders(roles.time[0], roles.time[0].numbers, False, notes)
        index = read_times(roles.time, date_order, notes).rename(roles.time[0].title or None)
        if (untimed := np.asarray(index.isna())).all():
            raise ValueError(f"{roles.time[0].label} holds no time; choose another with --time")
        if untimed.any() and (count := np.sum(untimed & ~np.isnan(values).all(axis=0))):
            notes.append(f"{count} row(s) without a time are left out")
        lost |= untimed
        t = np.asarray(index) if index.dtype.kind == "f" else index.asi8
    if lost.any() and (roles.time or roles.group):
        keep = ~lost  # type: ignore[assignment]
    if spare and reading.given["group"] is None and reading.given["band"] != ["none"]:
        others = [x.take(~lost) if isinstance(keep, np.ndarray) else x for x in spare + roles.band]
        own = t if t is None else t[keep]
        check_labels(others[: len(spare)], others[len(spare) :], own, values[0][keep], notes)
    if t is not None:
        _check_order(roles, t[keep], notes)
    notes += [x.doubt for x in roles.time + roles.value + roles.error if x.doubt]
    named = [x.name for x in spare if (x.title or not is_counter(x)) and not x.labelled]
    if named:
        notes.append(f"columns not used: {', '.join(named[:12])}{', ...' * (len(named) > 12)}")
    return Arrays(roles, unused, keep, index, values, errors)
