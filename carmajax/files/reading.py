"""The steps from a file to its columns and their roles, and from those to arrays."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carmajax.files.column import Column
from carmajax.files.formats.base import Choices, Fields
from carmajax.files.formats.detection import read_source
from carmajax.files.layout.columns import find_columns
from carmajax.files.measurements import Measurements, measure
from carmajax.files.roles import names, omissions
from carmajax.files.roles.assignment import Roles, Wanted, assign, pick
from carmajax.files.roles.clock import is_counter
from carmajax.files.roles.labels import check_labels, joint


class Request(NamedTuple):
    """All that the user said."""

    choices: Choices
    roles: dict[str, Wanted | None]
    where: Mapping[str | int, object]
    member: str | int | None
    date_order: str | None
    unsought: tuple[str, ...] = ()  # the roles that a catalogue is not searched for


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
    measured: Measurements


def _harmful_only(column: Column, bits: int, notes: list[str]) -> None:
    """Leave in a mission's flags only those that spoil a value."""
    flags = np.nan_to_num(column.numbers).astype(np.int64)
    notes.append(
        f"only the bits {bits} of {column.label} drop a row, as by default in lightkurve; "
        f"--flags {column.option} drops {np.count_nonzero((flags != 0) & (flags & bits == 0))} more"
    )
    column.numbers[:] = flags & bits


def open_table(path: Path, request: Request) -> Reading:
    source, given = read_source(path, request.member, request.choices), dict(request.roles)
    columns = find_columns(source, request.choices, bool(given["value"] or given["time"]))
    if isinstance(source, Fields):
        for role, title in source.usual.items():
            if role == "flags" and source.harmful and not given[role]:
                _harmful_only(pick(columns, [title], "--flags")[0], source.harmful, source.notes)
            given[role] = given[role] or [title]
    elif parsed := _parsed_labels(columns, request):
        # Their titles lay too deep in the file for its reader, which has taken them for numbers.
        choices = request.choices._replace(labels="|".join([request.choices.labels, *parsed]))
        return open_table(path, request._replace(choices=choices))
    columns = omissions.selected(columns, request.where, source.notes)
    return Reading(source.format, columns, given, isinstance(source, Fields), source.notes)


def _parsed_labels(columns: list[Column], request: Request) -> list[str]:
    """Return the numbers of the columns that were asked for as labels, and are no longer text."""
    named = {
        "group": request.roles["group"],
        "band": request.roles["band"],
        "where": [*request.where],
    }
    labels = [x for role, wanted in named.items() for x in pick(columns, wanted or (), f"--{role}")]
    lost = [x for x in labels if x.parsed is not None]
    return [str(x.number) for x in lost if not request.choices.is_label(x.number, "", False)]


def _check_order(roles: Roles, t: np.ndarray, keep: np.ndarray | slice, reading: Reading) -> None:
    """Times that repeat or begin again, where no column says why."""
    time, t, labels = roles.time[0], t[keep], roles.band + roles.group
    if len(t) < 10:
        return
    is_guess = reading.given["time"] is None and not names.SURE_TIME.fullmatch(time.key)
    is_guess = is_guess and len(roles.time) == 1 and t.dtype.kind == "f" and bool(time.title)
    if labels and not is_guess:
        return
    rises, falls = np.count_nonzero(t[1:] > t[:-1]), np.count_nonzero(t[1:] < t[:-1])
    repeats, turns = int(len(t) - 1 - rises - falls), min(rises, falls)
    if turns or labels:
        import pandas as pd

        rows = pd.DataFrame({"time": t, "series": joint(labels, len(time.codes))[keep]})
        repeats = int(rows.duplicated().sum())
    if repeats > len(t) / 2 and is_guess:
        raise ValueError(
            f"{time.label} repeats itself in {repeats} rows, and so may not be the time; name "
            "the time with --time, or give --time none for evenly spaced rows"
        )
    if repeats > len(t) / 2:
        reading.notes.append(
            f"{repeats} times in {time.label} repeat an earlier one; if further columns complete "
            "the time, give them all, as in --time 1,2,3"
        )
    elif 0 < turns < len(t) / 10 and not labels:
        reading.notes.append(
            f"the times in {time.label} turn back {turns} time(s); the rows are read as one series"
        )


def to_arrays(reading: Reading, date_order: str | None) -> Arrays:
    notes, given, roles = reading.notes, reading.given, assign(reading.columns, reading.given)
    unused = [c for c in reading.columns if not any(c in role for role in roles)]
    spare = [c for c in unused if c.kind != "empty"]
    measured = measure(roles, spare * (given["flags"] is None), reading.typed, date_order, notes)
    for column, y in zip(roles.value, measured.values):
        if np.isnan(y).all():
            raise ValueError(f"{column.label} holds no value that can be used; choose another")
    index, t = measured.times, None
    if index is not None:
        if index.isna().all():
            raise ValueError(f"{roles.time[0].label} holds no time; choose another with --time")
        t = np.asarray(index) if index.dtype.kind == "f" else index.asi8

    # Rows without times keep their places, for those are their clock.
    keep = ~measured.lost if measured.lost.any() and (roles.time or roles.group) else slice(None)
    if spare and given["group"] is None and given["band"] != ["none"]:
        others = [x.take(keep) if isinstance(keep, np.ndarray) else x for x in spare + roles.band]
        kept_times, y = t if t is None else t[keep], measured.values[0][keep]
        check_labels(others[: len(spare)], others[len(spare) :], kept_times, y, notes)
    if t is not None:
        _check_order(roles, t, keep, reading)
    named = [x.name for x in spare if (x.title or not is_counter(x)) and not x.labelled]
    if given["value"] is None:
        named += [f"{x.name} (empty)" for x in unused if x not in spare and not x.labelled]
    if named:
        notes.append(f"columns not used: {', '.join(named[:12])}{', ...' * (len(named) > 12)}")
    return Arrays(roles, unused, keep, measured)
