"""A table of the regressors' values for a prediction."""

import contextlib
from pathlib import Path

import numpy as np

from carmajax.core.types import Frame, Index
from carmajax.files.column import Column
from carmajax.files.reading import open_table
from carmajax.files.roles import names, placeholders
from carmajax.files.roles.assignment import pick
from carmajax.files.roles.clock import find_time
from carmajax.files.roles.times import read_times
from carmajax.files.table import request


def _texts(column: Column) -> np.ndarray:
    codes, labels = column.levels
    return np.array([*labels, None], dtype=object)[codes]


def _numbers(column: Column) -> np.ndarray:
    placeholders.check(column, column.numbers, False, [])
    return column.numbers


def _members(columns: list[Column], members: Index) -> Column | None:
    """Return the column that holds these labels, and is text or is named for them."""
    for column in columns:
        is_named = column.title == members.name or names.OBJECT.fullmatch(column.key)
        if (is_named or column.kind == "text") and set(map(str, members)) & set(column.levels[1]):
            return column
    return None


def read_regressors(
    path: Path, titles: list[str], categories: list[str], members: Index | None
) -> Frame:
    """Return these columns, indexed by whichever of the time and a panel's members the file has."""
    import pandas as pd

    columns = open_table(path, request({"value": titles, "band": categories})).columns
    chosen = pick(columns, titles, "--regressors")
    table = {
        x: _texts(column) if x in categories else _numbers(column)
        for x, column in zip(titles, chosen)
    }
    others, levels = [x for x in columns if x not in chosen and x.kind != "empty"], []
    if members is not None and (labels := _members(others, members)):
        known = {str(x): x for x in members}
        levels.append([known.get(x, x) for x in _texts(labels)])
        others.remove(labels)
    time = []
    with contextlib.suppress(ValueError):  # the table needs no times
        time = find_time(others, chosen) if others else []
    if time and time[0] in others and (time[0].kind == "date" or names.TIME.search(time[0].key)):
        levels.append(read_times(time, None, []))
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)
    return pd.DataFrame(table, index)
