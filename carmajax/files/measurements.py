"""The values, error bars and times in columns that have their roles, for tables and catalogues."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from carmajax.core.types import Index
from carmajax.data.clock import rounding_warnings
from carmajax.data.labelled import units
from carmajax.files.column import Column
from carmajax.files.roles import names, omissions, placeholders
from carmajax.files.roles.assignment import Roles
from carmajax.files.roles.times import read_times

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3}
_SCALED = re.compile(f"({'|'.join(_PREFIXES)})(mag|Jy|m|m/s|g|s|K|V|W|Pa)")
# Astropy's formats of times that are numbers.
_TIME_FORMATS = {"jd": "day", "mjd": "day", "unix": "second", "gps": "second", "cxcsec": "second"}


class Measurements(NamedTuple):
    values: list[np.ndarray]
    errors: list[np.ndarray]
    times: Index | None
    ends: Index | None
    lost: Bool[np.ndarray, " n"]  # the rows that are flagged, or lack a time or a label


def _factor(given: str, wanted: str) -> float | None:
    """Return that from an error bar's unit to its value's, if it is known."""
    old, new = (_SCALED.fullmatch(x.replace(" ", "")) for x in (given, wanted))
    if old and new and old[2] == new[2]:
        return _PREFIXES[old[1]] / _PREFIXES[new[1]]
    return None


def _converted(
    error: Column, value: Column, y: np.ndarray, typed: bool, notes: list[str]
) -> np.ndarray:
    """Return the error bars in the unit of the values."""
    is_percent = [bool(names.PERCENT.search(f"{x.key} {x.unit or ''}")) for x in (error, value)]
    if is_percent == [True, False]:
        notes.append(f"{error.label} is taken as per cent of each value")
        return error.numbers * abs(np.nan_to_num(y)) / 100
    given, wanted = error.stated_unit, value.stated_unit
    if not (given and wanted) or given == wanted:
        return error.numbers
    both = f"{error.label} is in {given} and {value.label} in {wanted}"
    factor = _factor(given, wanted)
    if factor is None and typed and error.unit and value.unit:
        try:
            factor = units.factor(given, wanted, error.label, difference=True)
        except ValueError as fault:
            raise ValueError(f"{both}; convert it, or give --error none") from fault
    notes.append(f"{both}; {'the error bars are' if factor else 'nothing is'} converted")
    return error.numbers * factor if factor else error.numbers


def _check_errors(error: Column, y: np.ndarray, notes: list[str]) -> None:
    """Those of `y` that have no error bar are set to NaN."""
    seen, bars = ~np.isnan(y), error.numbers
    placeholders.check(error, bars if seen.all() else np.where(seen, bars, np.nan), False, notes)
    if np.any(wrong := seen & (bars < 0)):
        row = int(wrong.argmax())
        error.refuse(row, f"a negative error bar; correct it, or give --missing={error.cell(row)}")
    if count := np.count_nonzero(lost := seen & np.isnan(bars)):
        y[lost] = np.nan
        notes.append(f"{count} value(s) without an error bar in {error.label} are left out")
    if seen.any() and not bars.any():
        notes.append(f"{error.label} is zero throughout, so the values count as exact")


def _times(columns: list[Column], order: str | None, notes: list[str]) -> Index | None:
    if not columns:
        return None
    first = columns[0]
    if first.kind == "number":
        placeholders.check(first, first.numbers, False, notes)
        if first.stored_as == "float32":
            notes += rounding_warnings(first.numbers.astype(np.float32))
    return read_times(columns, order, notes).rename(first.title or None)


def time_unit(roles: Roles) -> str | None:
    """Return the unit that the file states for times that are numbers, if it is one of ours."""
    if len(roles.time) != 1 or roles.time[0].kind != "number":
        return None
    words = (roles.time[0].stated_unit or "").replace(",", " ").split()
    if not words or words[0] in _TIME_FORMATS:
        return _TIME_FORMATS[words[0]] if words else None
    # Missions write theirs as in "BJD - 2457000, days".
    return units.named_time_unit(words[-1]) if len(words) == 1 or "JD" in words[0] else None


def measure(
    roles: Roles, spare: list[Column], typed: bool, order: str | None, notes: list[str]
) -> Measurements:
    """Return all rows. Flags among the `spare` columns are mentioned, and `order` is of dates."""
    lost = omissions.unusable(roles, spare, notes)
    values = [np.where(lost, np.nan, x.numbers) if lost.any() else x.numbers for x in roles.value]
    for column, y in zip(roles.value, values):
        placeholders.check(column, y, True, notes)
    for column, y in zip(roles.error, values):
        _check_errors(column, y, notes)
    errors = [_converted(*x, typed, notes) for x in zip(roles.error, roles.value, values)]
    times, ends = (_times(x, order, notes) for x in (roles.time, roles.end))
    for index, what in ((times, "a time"), (ends, "an end")):
        if index is not None and (absent := np.asarray(index.isna())).any():
            count = np.sum(absent & ~lost & ~np.isnan(values).all(axis=0))
            notes += [f"{count} row(s) without {what} are left out"] * bool(count)
            lost |= absent
    notes += [x.doubt for x in roles.time + roles.value + roles.error if x.doubt]
    return Measurements(values, errors, times, ends, lost)
