"""The rows of a table's data, among its titles, header and footnotes."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from carmajax.files import values
from carmajax.files.formats.base import Cells
from carmajax.files.layout.header import Header, filled, find_header

_FOOTER = re.compile(r"total|sum|mean|average|count", re.I)


class Body(NamedTuple):
    kept: list[int]  # the rows of data
    header: Header  # as wide as the table


def _extent(rows: list[list[str]]) -> tuple[int, int, list[int]]:
    """The first and last rows of data, and the columns that most data rows fill with values."""
    used = [i for i, row in enumerate(rows) if any(row)]
    sample = [rows[i] for i in used[:: 1 + len(used) // 400]]
    typed = [[j for j, cell in enumerate(row) if values.is_value(cell)] for row in sample]
    counts = Counter(j for row in typed for j in row)
    if not counts:
        raise ValueError("the file holds no numbers")
    core = [j for j, count in sorted(counts.items()) if 4 * count >= max(counts.values())]
    always = [j for j in core if counts[j] >= 0.9 * max(counts.values())]

    def is_data(row: list[str]) -> bool:
        cells = [values.tidy(row[j]) if j < len(row) else "" for j in core]
        good = sum(map(values.is_value, cells))
        absent = sum(cell.lower() in values.MISSING for cell in cells)
        if len(core) == 1:
            return good + absent == 1 and bool(cells[0])
        # A lone value above or below the table is a title or a count, unless the row is full
        # length.
        whole = good > 1 or len(row) > always[-1]
        return good > 0 and whole and (good + absent == len(core) or 2 * good > len(core))

    data = (i for i in used if is_data(rows[i]))
    first = next(data, None)
    if first is None:
        raise ValueError("the file holds no rows of numbers; check --separator")
    # A short run of values that a header follows belongs to the titles.
    for i in [i for i in used[:60] if i > first][:10]:
        names = [rows[i][j] for j in core if j < len(rows[i]) and values.is_text(rows[i][j])]
        if len(names) == len(core) > 1 and rows[i] not in rows[:first]:
            first = next((k for k in used if k > i and is_data(rows[k])), first)
    last = next(i for i in reversed(used) if is_data(rows[i]))

    def is_faulty(i: int) -> bool:
        """A row that begins like the data is data, however bad the rest, and must not vanish."""
        cell = rows[i][core[0]] if 0 <= i < len(rows) and core[0] < len(rows[i]) else ""
        return len(core) > 1 and values.is_value(cell)

    def is_title(row: list[str]) -> bool:
        return 2 * len(row) <= len(rows[last]) and any(map(values.is_text, row))

    while (
        is_faulty(first - 1)
        and not is_title(rows[first - 1])
        and (first > 1 and any(rows[first - 2]) or len(filled(rows[first - 1])) > 1)
    ):
        first -= 1
    while is_faulty(last + 1):
        last += 1
    while (
        last > first
        and len(core) > 1
        and _FOOTER.match(rows[last][core[0]] if rows[last] else "sum")
    ):
        last -= 1
    return first, last, core


def _check_widths(cells: Cells, kept: list[int], width: int, needed: int) -> None:
    for i in kept:
        row, line = cells.rows[i], cells.lines[i]
        extra = [cell for cell in row[width:] if cell]
        if cells.separator is not None and extra and values.is_value(extra[0]):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the table has {width} columns; "
                "correct it, or check --separator"
            )
        if cells.separator == " " and 1 < len(row) < needed:
            raise ValueError(
                f"line {line} has only {len(row)} of {width} cells; write NA for a missing value"
            )
    if long := [i for i in kept if any(cells.rows[i][width:])]:
        cells.notes.append(
            f"text beyond column {width} is left out of {len(long)} row(s), the first on line "
            f"{cells.lines[long[0]]}"
        )


def _without_repeats(cells: Cells, kept: list[int], first: int) -> list[int]:
    """A header and its titles may stand again on each page."""
    above = {tuple(row) for row in cells.rows[max(first - 100, 0) : first] if any(row)}
    again = {i for i in kept if tuple(cells.rows[i]) in above and i not in cells.runs}
    if again:
        line = cells.lines[min(again)]
        cells.notes.append(f"the header stands again on line {line}; the parts are joined")
    return [i for i in kept if i not in again]


def find_body(cells: Cells) -> Body:
    """Notes on what was skipped are added to `cells.notes`."""
    rows, lines = cells.rows, cells.lines
    first, last, core = _extent(rows)
    first, last = min([first, *cells.runs]), max([last, *cells.runs])
    top = [cell for cell in rows[first] if cell]
    numbered = top == list(map(str, range(len(top)))) and (len(top) > 1 or not rows[first][0])
    if numbered and (len(top) > 2 or not rows[first][0]) and not any(map(any, rows[:first])):
        first += 1  # the header that pandas writes for columns without names
    kept = _without_repeats(cells, [i for i in range(first, last + 1) if any(rows[i])], first)
    if not kept:
        raise ValueError("the file holds no rows of numbers; check --separator")
    lengths = Counter(len(rows[i]) for i in kept[:2000] + list(cells.runs))
    width = max(lengths.most_common(1)[0][0], core[-1] + 1)
    header = find_header(cells, first, core, max(width, *lengths))
    width = max(width, len(header.names), *map(len, cells.runs.values()))
    single = len(core) == 1 and all(len(filled(rows[i])) == 1 for i in kept)
    single = single and np.median(np.diff(kept) if len(kept) > 1 else 1) == 1
    # In a single column, a blank line is how a spreadsheet writes an empty cell.
    blank = [i for i in range(first, last) if not any(rows[i]) and i not in cells.comments]
    if single and blank:
        cells.notes.append(
            f"{len(blank)} blank line(s) within the single column count as missing values"
        )
        kept = sorted(kept + blank)
    _check_widths(cells, kept, width, core[-1] + 1)
    if any(map(any, rows[last + 1 :])):
        cells.notes.append(f"text after line {lines[last]} was skipped")
    # A title may hold a number, but a row that is mostly numbers may be data in another shape.
    numeric = [
        lines[i]
        for i in range(header.top)
        if 2 * sum(map(values.is_value, rows[i])) > len(filled(rows[i])) and not numbered
    ]
    if numeric:
        cells.notes.append(
            f"{len(numeric)} line(s) of numbers above the table are skipped, from line {numeric[0]}"
        )
    # So may a row of the header, such as a first row of data with text for its time.
    has_title = header.top > 0 and len(filled(rows[header.top - 1])) == len(filled(rows[first]))
    for i in range(header.top + (not has_title), first) if header.names else ():
        if any(values.is_number(rows[i][j]) for j in core if j < len(rows[i])):
            cells.notes.append(f"line {lines[i]} holds numbers, but is taken as part of the header")
    return Body(kept, header.widened(width))
