"""The columns of a table, from rows of text or from typed fields."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from carmajax.files import values
from carmajax.files.column import Column, Spelling
from carmajax.files.formats.base import Cells, Choices, Fields, Stretch
from carmajax.files.formats.runs import stretch
from carmajax.files.layout.across import months_across, time_across
from carmajax.files.layout.blocks import one_table
from carmajax.files.layout.body import Body, find_body
from carmajax.files.layout.header import Header

_WRONG_KIND = "its cells are numbers in some stretches and dates in others; correct the file"


def _of_cells(cells: list[str]) -> Stretch:
    places: dict[str, int] = {}
    codes = [places.setdefault(cell, len(places)) for cell in cells]
    return Stretch(np.array(codes, dtype=np.int32), list(places))


def _has_values(x: np.ndarray) -> bool:
    return bool(np.any(x[:8] == x[:8]) or np.any(x == x))


def _words(written: list[str], choices: Choices, are_labels: bool) -> list[str]:
    """Return distinct cells as they are read; empty for those that are missing."""
    words = [values.unwrapped(x) if are_labels else values.tidy(x) for x in written]
    missing = values.MISSING
    # Among codes of countries or states, NA is Namibia and ND North Dakota.
    if len(words) > 2 and all(re.fullmatch("[A-Z]{2}|", x) for x in words):
        missing = frozenset()
    missing |= set(choices.missing)
    return ["" if x.lower() in missing else x for x in words]


def _column(
    number: int, title: str, parts: list[Stretch], place: Callable[[int], str], choices: Choices
) -> Column:
    written = list(dict.fromkeys(x for part in parts for x in part.words or ()))
    words = _words(written, choices, choices.is_label(number, title, False))
    places: dict[str, int] = {}
    code_of = {x: places.setdefault(y, len(places)) if y else -1 for x, y in zip(written, words)}
    renamed = [[code_of[x] for x in part.words or ()] for part in parts]
    ends = np.cumsum([0, *(len(part.values) for part in parts)])
    codes, parsed = np.full(ends[-1], -1, np.min_scalar_type(-len(places) - 1)), None
    typed = [x for x in parts if x.words is None and _has_values(x.values)]
    if len({(x.values.dtype.kind, x.zone is None) for x in typed}) > 1:
        raise ValueError(f"column {number} cannot be read: {_WRONG_KIND}")
    if typed:
        parsed = np.empty(ends[-1], np.result_type(*{x.values.dtype for x in typed}))
    for part, names, start, end in zip(parts, renamed, ends, ends[1:]):
        if part.words is not None:
            codes[start:end] = np.array([*names, -1], codes.dtype).take(part.values)
        if parsed is not None:
            is_parsed = part.words is None and part.values.dtype.kind == parsed.dtype.kind
            parsed[start:end] = (
                part.values if is_parsed else np.nan if parsed.dtype.kind == "f" else "NaT"
            )
    marks = frozenset(".,").intersection(*(x.mark for x in typed if x.mark))
    zone = typed[0].zone if typed else None
    column = Column(number, title, list(places), codes, parsed, place, zone=zone, marks=marks)
    column.unit = "%" if any(x.endswith("%") for x in written) else None
    if marked := next(filter(values.is_marked, written), None):
        column.doubt = f"the marks on numbers like {marked} in {column.label} are dropped"
    return column


def _described(column: Column, header: Header, labelled: bool = False) -> Column:
    j = column.number - 1
    aliases = tuple(row[j] for row in header.below if row[j])
    unit = None if labelled else header.unit(j) or column.unit
    return dataclasses.replace(column, unit=unit, aliases=aliases, labelled=labelled and j > 0)


def _running_down(cells: Cells, body: Body, choices: Choices) -> list[Column]:
    kept, runs = body.kept, cells.runs
    lengths = {i: len(run[0].values) for i, run in runs.items()}
    starts = np.cumsum([0, *(1 + lengths.get(i, 0) for i in kept)])
    lines = [cells.lines[i] for i in kept]

    def place(row: int) -> str:
        before = int(np.searchsorted(starts, row, "right")) - 1
        return f"line {lines[before] + row - starts[before]}"

    ends = [0, *(k + 1 for k, i in enumerate(kept) if i in runs), len(kept)]
    columns = []
    for j, title in enumerate(body.header.names):
        parts = []
        for group in (kept[a:b] for a, b in itertools.pairwise(ends) if a < b):
            parts.append(_of_cells([(cells.rows[i][j : j + 1] or [""])[0] for i in group]))
            # Each is taken from its run, so that no column is held twice.
            if run := runs.get(group[-1]):
                parts.append(run.pop(0))
            elif group[-1] in runs:
                parts.append(Stretch(np.full(lengths[group[-1]], -1, np.int8), []))
        columns.append(_described(_column(j + 1, title, parts, place, choices), body.header))
    return columns


def _of_text(cells: Cells, choices: Choices, as_written: bool) -> list[Column]:
    cells = one_table(cells, choices.table)
    if not (turned := time_across(cells)):
        body = find_body(cells)
        if as_written or not (turned := months_across(cells, body)):
            return _running_down(cells, body, choices)
    return [
        _described(
            _column(j + 1, title, [_of_cells(written)], partial(turned.place, column=j), choices),  # type: ignore[call-arg]
            turned.header,
            turned.labelled,
        )
        for j, (title, written) in enumerate(zip(turned.header.names, turned.columns))
    ]


def _of_fields(source: Fields, choices: Choices) -> list[Column]:
    if not source.fields or not len(source.fields[0].values):
        raise ValueError("the file's table has no rows")
    return [
        dataclasses.replace(
            _column(j + 1, x.title, [stretch(x.values)], lambda row: f"row {row + 1}", choices),
            unit=x.unit,
            aliases=x.aliases,
            stored_as=str(x.values.dtype),
        )
        for j, x in enumerate(source.fields)
    ]


def find_columns(source: Cells | Fields, choices: Choices, as_written: bool) -> list[Column]:
    """With `as_written`, twelve columns of months stay twelve."""
    if isinstance(source, Cells):
        columns, separator = _of_text(source, choices, as_written), source.separator
    else:
        columns, separator = _of_fields(source, choices), None
    columns = [x for x in columns if x.kind != "empty" or x.title]
    if not columns:
        raise ValueError("the file holds no values but those named as missing")
    shown = [values.decimal_marks(x.words[:2000]) for x in columns[:1000] if x.kind == "number"]
    evidence = frozenset(mark for marks in shown if len(marks) == 1 for mark in marks)
    for column in columns:
        column.spelling = Spelling(choices.decimal, choices.missing, separator, evidence)
    return columns
