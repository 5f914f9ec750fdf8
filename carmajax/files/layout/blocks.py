"""Several tables in one text or sheet."""

import dataclasses
import itertools
from collections import Counter
from typing import NamedTuple

from carmajax.files import values
from carmajax.files.formats.base import Cells, chosen
from carmajax.files.layout.header import filled

# A first table this short, before one five times as long, belongs to the titles.
_PREAMBLE = 60


class _Block(NamedTuple):
    start: int  # of the text above its data
    data: list[int]  # the rows with values


def _is_table(cells: Cells, data: list[int]) -> bool:
    def is_solid(row: list[str]) -> bool:
        count = sum(map(values.is_value, row))
        return count > 1 and (cells.separator != " " or 2 * count >= len(row))

    sample = data[:: 1 + len(data) // 40]
    return sum(is_solid(cells.rows[i]) for i in sample) >= max(2, len(sample) / 2)


def _keys(cells: Cells, data: list[int]) -> list[str]:
    return [next(values.tidy(x) for x in cells.rows[i] if values.is_value(x)) for i in data]


def _goes_on(cells: Cells, earlier: _Block, later: _Block) -> bool:
    """Whether the text between them is a new page's header, or a fault, within one table."""
    rows = cells.rows
    widths = [Counter(len(rows[i]) for i in x.data[:200]).most_common(1) for x in (earlier, later)]
    gap, titles = (rows[x.start : x.data[0]] for x in (later, earlier))
    fresh = [row for row in gap if any(row) and row not in titles]
    if fresh and widths[0][0][0] != widths[1][0][0]:
        return False
    if not all(map(any, gap)) and any(len(filled(row)) == widths[1][0][0] for row in fresh):
        return False
    before = _keys(cells, earlier.data[:2000] + earlier.data[-2:])
    (after,) = _keys(cells, later.data[:1])
    if values.is_number(after) != values.is_number(before[-1]):
        return False
    try:
        first, last, following = (float(x) for x in (before[0], before[-1], after))
    except ValueError:
        return after == before[-1] or after not in before
    return (last - first) * (following - last) >= 0


def _tables(cells: Cells) -> list[_Block]:
    blocks, start, texts = [_Block(0, [])], 0, False
    for i, row in enumerate(cells.rows):
        if not any(map(values.is_value, row)):
            texts = texts or any(map(values.is_text, row))
            continue
        if texts and blocks[-1].data:
            blocks.append(_Block(start, []))
        blocks[-1].data.append(i)
        start, texts = i + 1, False
    tables: list[_Block] = []
    waiting = None
    for block in blocks:
        if not _is_table(cells, block.data):
            waiting = block.start if waiting is None else waiting
            continue
        table, waiting = block._replace(start=block.start if waiting is None else waiting), None
        if tables and _goes_on(cells, tables[-1], table):
            tables[-1].data.extend(table.data)
        else:
            tables.append(table)
    return tables


def one_table(cells: Cells, wanted: str | int | None) -> Cells:
    """The rows of the table that was asked for, or of the first, with the text around them."""
    tables = _tables(cells) or [_Block(0, [])]
    sizes = [
        sum(1 + (len(cells.runs[i][0].values) if i in cells.runs else 0) for i in x.data)
        for x in tables
    ]
    place = next(i for i, x in enumerate(sizes) if 5 * x >= max(sizes) or x > _PREAMBLE)
    place = place if wanted is None else chosen([""] * len(tables), wanted, "--table")
    if len(tables) == 1:
        return cells
    for i in itertools.islice((i for i in range(len(tables)) if i != place), 10):
        cells.notes.append(
            f"another table, of {sizes[i]} rows from line {cells.lines[tables[i].data[0]]}, is "
            f"left out; --table {i + 1} reads it"
        )
    if len(tables) > 11:
        cells.notes.append(f"the file has {len(tables)} tables in all")
    start, end = [x.start for x in [*tables, _Block(len(cells.rows), [])]][place : place + 2]
    return dataclasses.replace(
        cells,
        rows=cells.rows[start:end],
        lines=cells.lines[start:end],
        comments={i - start: x for i, x in cells.comments.items() if start <= i < end},
        runs={i - start: x for i, x in cells.runs.items() if start <= i < end},
    )
