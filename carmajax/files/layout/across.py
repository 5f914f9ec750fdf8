"""Tables in which time runs along the rows."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from carmajax.files import dates, values
from carmajax.files.formats.base import Cells
from carmajax.files.layout.body import Body
from carmajax.files.layout.header import Header

_YEAR = re.compile(r"(?:YR|X|Y|F)?([12]\d{3})(?:\.0| \[YR\d{4}\])?")
_FLAGGED = re.compile(r"(.*[\d:]) [a-z@]{1,3}")
_FEWEST = 4


class Turned(NamedTuple):
    """A table with time running down."""

    header: Header
    columns: list[list[str]]
    place: Callable[[int, int], str]  # of a row and a column
    labelled: bool  # whether the names are labels from the data


def _all_rows(cells: Cells, kept: list[int]) -> Iterator[tuple[int, list[str]]]:
    """With their lines, and with the runs written out again."""
    for i in kept:
        yield cells.lines[i], cells.rows[i]
        columns = [
            [str(x).removesuffix(".0").replace(".", part.mark or ".") for x in part.values]
            if part.words is None
            else np.array([*part.words, ""])[part.values].tolist()
            for part in cells.runs.get(i, ())
        ]
        yield from enumerate(map(list, zip(*columns)), cells.lines[i] + 1)


def _periods(row: list[str]) -> dict[int, str]:
    """The cells of a row that is a sequence of years or dates, by their columns."""
    years = {j: match[1] for j, cell in enumerate(row) if (match := _YEAR.fullmatch(cell))}
    steps = np.diff(list(map(int, years.values())))
    periods = {j: cell for j, cell in enumerate(row) if dates.is_date(cell)}
    if len(years) > len(periods):
        ordered = len(set(np.sign(steps))) == 1 and 1 <= np.median(abs(steps)) <= 10
        periods = years if ordered and len(set(steps)) <= 3 + len(steps) // 4 else {}
    whole = len(set(periods.values())) >= _FEWEST and max(periods) - min(periods) < len(periods)
    return periods if whole and not any(map(values.is_value, row[: min(periods)])) else {}


def _names(labels: list[tuple[str, ...]], count: int) -> list[str]:
    """The first column of labels that tells the rows apart, or else all that differ."""
    varied = [x for x in labels if len(set(x)) > 1 or count == 1]
    distinct = next((x for x in varied if len(set(x) - {""}) == count), None)
    return list(distinct or [" ".join(filter(None, x)) for x in zip(*varied)] or [""] * count)


def time_across(cells: Cells) -> Turned | None:
    """A row of years or dates, under which each row is a series."""
    used = [i for i, row in enumerate(cells.rows) if any(row)]
    rank = next((k for k, i in enumerate(used[:30]) if _periods(cells.rows[i])), None)
    if rank is None:
        return None
    periods = _periods(cells.rows[top := used[rank]])
    start, end = min(periods), max(periods) + 1
    named = rank and all(map(values.is_text, (cells.rows[used[rank - 1]] + [""] * end)[start:end]))
    rest = used[rank + 1 :]
    if named or not rest or any(_periods(cells.rows[i]) for i in rest[:1]):
        return None
    rows = [(x, (row + [""] * end)[:end]) for x, row in _all_rows(cells, rest) if any(row[start:])]
    if not rows:
        return None
    series = [row[start:] for _, row in rows]
    cells.notes.append(f"time runs across line {cells.lines[top]}, and each row is a series")
    if any("\\" in cell for cell in cells.rows[top][:start]):  # Eurostat's mark, and its flags
        bare = [[_FLAGGED.sub(r"\1", cell) for cell in row] for row in series]
        cells.notes += ["the letters that flag some values are dropped"] * (bare != series)
        series = bare
    if others := [x for x in cells.rows[top][end:] if x]:
        cells.notes.append(f"columns after the last time are left out: {', '.join(others[:10])}")
    labels = list(zip(*(row[:start] for _, row in rows)))
    header = Header(["time", *_names(labels, len(rows))], [["", *x] for x in labels], top)
    lines = [cells.lines[top], *(line for line, _ in rows)]

    def place(row: int, column: int) -> str:
        return f"line {lines[column]}, cell {start + row + 1}"

    return Turned(header, [list(periods.values()), *series], place, True)


def months_across(cells: Cells, body: Body) -> Turned | None:
    """A row for each year, with a column for each month."""
    names = body.header.names
    months = [dates.month_number(name) for name in names]
    start = next((j for j in range(len(names)) if months[j : j + 12] == [*range(1, 13)]), 0)
    if not start:
        return None
    lines, rows = zip(*((x, row + [""] * len(names)) for x, row in _all_rows(cells, body.kept)))
    years = [j for j in range(start) if _YEAR.fullmatch(rows[0][j])]
    if not years:
        return None
    columns = [[row[j] for row in rows for _ in range(12)] for j in range(start)]
    columns[years[0]] = [f"{x}-{i % 12 + 1}" for i, x in enumerate(columns[years[0]])]
    columns.append([cell for row in rows for cell in row[start : start + 12]])
    titles = ["month" if j == years[0] else name for j, name in enumerate(names[:start])]
    others = ", ".join(filter(None, names[start + 12 :]))
    cells.notes.append(
        "the twelve columns of months are read as one series (--value takes a single one)"
        + f"; left out: {others}" * bool(others)
    )
    header = Header([*titles, "value"], [], body.header.top)
    return Turned(header, columns, lambda row, _: f"line {lines[row // 12]}", False)
