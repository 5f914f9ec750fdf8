"""The columns of a catalogue, under the names of their roles."""

import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from carmajax.files.column import Column
from carmajax.files.formats import frames
from carmajax.files.formats.base import lacking
from carmajax.files.layout.columns import find_columns
from carmajax.files.reading import Request, open_table
from carmajax.files.roles import omissions
from carmajax.files.roles.assignment import Roles, assign, pick
from carmajax.files.roles.times import read_times
from carmajax.files.table import row_labels

Arrow = Any  # a table or a column of pyarrow, which is an extra
LABEL = "label"


class Selected(NamedTuple):
    """The titles of the columns in use, and how their cells are read."""

    titles: dict[str, list[str]]  # by role
    request: Request

    @property
    def used(self) -> list[str]:
        return list(dict.fromkeys(x for own in self.titles.values() for x in own))


def require_arrow() -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise ImportError(lacking("pyarrow", "a catalogue"))


def _roles(columns: list[Column], request: Request) -> tuple[Roles, list[Column]]:
    regressors = pick(columns, request.roles.get("regressors") or (), "regressors")
    given = {name: x for name, x in request.roles.items() if name != "regressors"}
    roles = assign([x for x in columns if x not in regressors], given)
    if not roles.group:
        raise ValueError("by must name the column that tells the objects apart")
    return roles, regressors


def _selected(roles: Roles, regressors: list[Column], request: Request) -> Selected:
    own = roles._asdict() | {"regressors": regressors}
    return Selected(
        {name: [x.title or x.name for x in found] for name, found in own.items()}, request
    )


def of_sample(sample: Arrow, request: Request) -> Selected:
    """From the first rows of an Arrow table."""
    fields = frames.arrow_fields(sample.replace_schema_metadata())
    found = _selected(*_roles(find_columns(fields, request.choices, True), request), request)
    if len(found.titles["time"]) > 1:
        raise ValueError("time must be one column of numbers or dates in such a table")
    titles = {name.strip(): name for name in sample.column_names}
    return found._replace(titles={k: [titles[x] for x in own] for k, own in found.titles.items()})


def of_file(path: Path, request: Request) -> tuple[Arrow, Selected]:
    """Any table that `read_table` reads, whole. A faulty value is left for its object's fit."""
    import pyarrow as pa

    roles, regressors = _roles(open_table(path, request).columns, request)
    for value in roles.value:
        omissions.check_placeholders(value, value.numbers, True, [])
    lost = omissions.unusable(roles._replace(group=[], band=[]), [], [])
    own = {}
    for name, columns in ((LABEL, roles.group), ("band", roles.band)):
        if columns:
            labels = row_labels(columns, slice(None), name == LABEL)
            own[name] = pa.array(labels, mask=columns[0].levels[0] < 0)
    if roles.time:
        own["time"] = pa.array(read_times(roles.time, request.date_order, []))
    own |= {f"value {j}": np.where(lost, np.nan, x.numbers) for j, x in enumerate(roles.value)}
    for name, columns in (("error", roles.error), ("regressors", regressors)):
        own |= {f"{name} {j}": x.numbers for j, x in enumerate(columns)}
    return pa.table(own), _selected(roles, regressors, request)


def _numbers(table: Arrow, title: str, marks: tuple[str, ...]) -> np.ndarray:
    import pyarrow as pa

    try:
        found = table[title].cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowException as error:
        raise ValueError(f"the column {title!r} must hold numbers: {error}") from error
    codes = [float(x) for x in marks if x.lstrip("-").replace(".", "", 1).isdigit()]
    return np.where(np.isin(found, codes), np.nan, found) if codes else found


def by_role(table: Arrow, selected: Selected) -> Arrow:
    """An Arrow table in the form that `of_file` gives."""
    import pyarrow as pa

    titles, marks, own = selected.titles, selected.request.choices.missing, {}
    for name, role in ((LABEL, "group"), ("band", "band"), ("time", "time")):
        for title in titles[role]:
            kind = table[title].type
            kind = kind.value_type if pa.types.is_dictionary(kind) else kind
            text = pa.types.is_string(kind) or pa.types.is_string_view(kind)
            own[name] = table[title].cast(pa.large_string() if text else kind)
    if "time" in own and pa.types.is_integer(own["time"].type) | pa.types.is_floating(
        own["time"].type
    ):
        own["time"] = _numbers(table, titles["time"][0], ())
    for role in ("value", "error", "regressors"):
        own |= {f"{role} {j}": _numbers(table, x, marks) for j, x in enumerate(titles[role])}
    for title in titles["flags"]:
        lost = np.nan_to_num(_numbers(table, title, ())) != 0
        own |= {k: np.where(lost, np.nan, x) for k, x in own.items() if k.startswith("value")}
    return pa.table(own)
