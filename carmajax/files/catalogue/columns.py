"""The columns of a catalogue, read as a table's are, under the names of their roles."""

import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carmajax.core.types import Arrow
from carmajax.files.column import Column
from carmajax.files.formats.base import lacking
from carmajax.files.formats.frames import arrow_fields
from carmajax.files.formats.nested import Flat
from carmajax.files.layout.columns import find_columns
from carmajax.files.measurements import measure, time_unit
from carmajax.files.reading import Request, open_table
from carmajax.files.roles import names
from carmajax.files.roles.assignment import Roles, assign
from carmajax.files.table import are_whole_numbers

LABEL = "label"
# A column that is named like bands, but was not taken for them. It must not vary within an object.
UNUSED_BAND = "unused band"
_LABELS = {"group": LABEL, "band": "band", UNUSED_BAND: UNUSED_BAND}


class Selected(NamedTuple):
    """The titles of the columns in use, and how their cells are read."""

    titles: dict[str, list[str]]  # by role
    request: Request
    units: list[str | None]  # of the times, if it is one of ours, and of the values

    @property
    def used(self) -> list[str]:
        return list(dict.fromkeys(x for of_role in self.titles.values() for x in of_role))

    def require_same(self, other: "Selected") -> None:
        if other.titles != self.titles:
            raise ValueError(f"it has the columns {other.used}, and the first {self.used}")
        if other.units != self.units:
            raise ValueError(
                f"its times and values are in {other.units}, and the first one's in {self.units}; "
                "convert one of them"
            )


class Rows(NamedTuple):
    table: Arrow
    selected: Selected
    notes: list[str]


def require_arrow() -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise ImportError(lacking("pyarrow", "a catalogue"))


def _lenient(columns: list[Column]) -> list[Column]:
    for column in columns:
        column.spelling = column.spelling._replace(faults=[])
    return columns


def _assigned(columns: list[Column], given: dict, request: Request) -> tuple[Roles, Selected]:
    with np.errstate(invalid="ignore"):  # faulty cells are infinite
        roles = assign(columns, given)
    if not roles.group:
        raise ValueError("by must name the column that tells the objects apart")
    titles = {role: [x.name for x in of_role] for role, of_role in roles._asdict().items()}
    spare = [x for x in columns if not any(x in role for role in roles)]
    is_settled = roles.band or request.roles["band"] is not None
    titles[UNUSED_BAND] = [x.name for x in spare if names.BAND.fullmatch(x.key) and not is_settled]
    return roles, Selected(titles, request, _units(roles))


def _units(roles: Roles) -> list[str | None]:
    return [time_unit(roles), *(x.stated_unit for x in roles.value)]


def _given(request: Request) -> dict:
    """Return the user's roles, with "none" for those that are not to be looked for."""
    return request.roles | {role: ["none"] for role in request.unsought}


def as_texts(column: Column) -> Arrow:
    import pyarrow as pa

    codes, labels = column.levels
    return pa.array(labels, pa.large_string()).take(pa.array(codes, mask=codes < 0))


def numbered(labels: Arrow) -> Arrow:
    """Return labels of text as integers, if that loses nothing."""
    whole = are_whole_numbers(labels.unique().drop_null().to_pylist())
    return labels.cast("int64") if whole else labels


def _rows(roles: Roles, labels: dict[str, Arrow], selected: Selected, typed: bool) -> Rows:
    """Return all rows. One that is lost keeps its place, with neither values nor a time."""
    import pyarrow as pa

    notes: list[str] = []
    with np.errstate(invalid="ignore"):
        measured = measure(
            roles._replace(group=[], band=[]), [], typed, selected.request.date_order, notes
        )
    cells, lost = dict(labels), measured.lost
    if "band" in labels and labels["band"].null_count:
        notes.append(f"{labels['band'].null_count} row(s) without a band are left out")
        lost = lost | np.asarray(labels["band"].is_null())
    if measured.times is not None:
        cells["time"] = pa.array(measured.times, mask=lost)
    cells |= {f"value {j}": x for j, x in enumerate(measured.values)}
    cells |= {f"error {j}": x for j, x in enumerate(measured.errors)}
    for j, x in enumerate(roles.regressors):
        cells[f"regressors {j}"] = as_texts(x) if x.is_category else x.numbers
    notes += [fault for role in roles for x in role for fault in (x.spelling.faults or ())[:1]]
    return Rows(pa.table(cells), selected, notes)


def of_file(path: Path, request: Request) -> Rows:
    """Any table that `read_table` reads, whole."""
    reading = open_table(path, request._replace(roles=_given(request)))
    roles, selected = _assigned(_lenient(reading.columns), reading.given, request)
    by_name = {x.name: x for x in reading.columns}
    titles = selected.titles
    labels = {name: as_texts(by_name[titles[k][0]]) for k, name in _LABELS.items() if titles[k]}
    rows = _rows(roles, labels | {LABEL: numbered(labels[LABEL])}, selected, reading.typed)
    return rows._replace(notes=reading.notes + rows.notes)


def _columns(flat: Flat, request: Request) -> list[Column]:
    return _lenient(find_columns(arrow_fields("Arrow", flat), request.choices, True))


def of_sample(sample: Flat, request: Request) -> Selected:
    """From some rows of an Arrow table."""
    return _assigned(_columns(sample, request), _given(request), request)[1]


def _as_labels(column: Arrow) -> Arrow:
    import pyarrow as pa

    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    is_text = pa.types.is_string(kind) or pa.types.is_string_view(kind)
    # A copy, so that a result does not change when the caller's table does.
    return pa.concat_arrays(column.cast(pa.large_string() if is_text else kind).chunks)


def of_arrow(table: Arrow, selected: Selected) -> Rows:
    """A table without lists. Its labels keep their type."""
    titles, table = selected.titles, table.rename_columns([x.strip() for x in table.column_names])
    if absent := [x for x in selected.used if x not in table.column_names]:
        raise ValueError(f"it has no column {absent[0]!r}")
    measured = {role: [] if role in _LABELS else titles[role] for role in Roles._fields}
    used = table.select(list(dict.fromkeys(x for of_role in measured.values() for x in of_role)))
    by_name = {x.name: x for x in _columns(Flat(used, {}), selected.request)}
    roles = Roles(**{role: [by_name[x] for x in of_role] for role, of_role in measured.items()})
    labels = {name: _as_labels(table[titles[k][0]]) for k, name in _LABELS.items() if titles[k]}
    return _rows(roles, labels, selected._replace(units=_units(roles)), True)
