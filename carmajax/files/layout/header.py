"""The names of a table's columns, among the rows of units, formats and metadata beside them."""

import re
from typing import NamedTuple

from carmajax.files import values
from carmajax.files.formats.base import Cells

_UNITS = re.compile(
    r"[\[(].*[\])]|[-=_+: ]+|[dsh]|days?|(m|k|c)?(m|g|w|pa|jy|mag)|%|percent|pp[mbt]|[°º]? ?[cfk]"
    r"|deg.*|.*(\^|/\w|\bsq\b).*|(yy)?yy([-/.]?mm.*)?|mm|dd|hh(:mm.*)?|ss|utc|usd|eur|ts|rn"
    r"|\d+[sdn]|(u?int|float|str|real|char)\d*|double|long|string|number|numeric|boolean|null",
    re.I,
)
_TIME = re.compile(r"date|time|timestamp|datetime|year|[mhb]?jd", re.I)
# The first cell of a row that says one thing of each column.
_PROPERTY = re.compile(
    r"units?( .*)?|last update.*|source|frequency|description|comment.*|decimals|currency"
    r"|category|multiplier|time format.*|einheit|dimension|stand vom",
    re.I,
)
_DEEPEST = 12


class Header(NamedTuple):
    names: list[str]
    below: list[list[str]]  # the rows that describe the columns
    top: int  # the row in which it begins

    def widened(self, width: int) -> "Header":
        names, *below = ((row + [""] * width)[:width] for row in [self.names, *self.below])
        return Header([" ".join(name.split()) for name in names], below, self.top)

    def unit(self, column: int) -> str | None:
        row = next((x for x in self.below if _unit_share(x) >= 0.5), None)
        return row and row[column].strip("[]()-=_+: ") or None


def filled(row: list[str]) -> list[int]:
    return [i for i, cell in enumerate(row) if cell]


def _unit_share(row: list[str]) -> float:
    cells = [cell for cell in row if cell]
    return sum(bool(_UNITS.fullmatch(cell)) for cell in cells) / max(len(cells), 1)


def _describes(row: list[str], above: list[str]) -> bool:
    """Whether a row that could be the names rather says something of those above it."""
    is_caption = not (row[0] or above[0]) and set(filled(row)) < set(filled(above))
    if is_caption or (_PROPERTY.fullmatch(row[0]) and not any(map(_TIME.fullmatch, row))):
        return True
    named = [any(map(_TIME.fullmatch, x)) for x in (row, above)]
    if named[0] != named[1] and len(row) > 1:
        return named[1] and (len(row) > 2 or _unit_share(row) > 0)
    distinct = [len(set(x) - {""}) / len(filled(x)) for x in (row, above)]
    return _unit_share(row) >= max(0.5, _unit_share(above)) or distinct[0] < min(distinct[1], 0.8)


def _lines_above(cells: Cells, first: int) -> list[tuple[int, list[str], bool]]:
    """Upwards: each row's number, its cells, and whether it is a comment."""
    above = [
        (i, row, i in cells.comments)
        for i in range(first - 1, max(first - 1 - 2 * _DEEPEST, -1), -1)
        if any(row := cells.comments.get(i, cells.rows[i]))
    ]
    for _, row, _ in above if cells.separator == " " else ():
        if len(row) > 1 and all(cell.endswith(",") for cell in row[:-1]):
            row[:] = [cell.removesuffix(",") for cell in row]
    # A word that begins every line of the preamble marks comments, as HDR does.
    if cells.separator == " " and len(above) > 1 and len({x[0] for _, x, _ in above}) == 1:
        return [(i, row[1:], True) for i, row, _ in above if row[1:]]
    return above


def _unique(names: list[str], others: list[list[str]]) -> list[str]:
    """Names that repeat are completed from the other rows."""
    for row in others:
        twice = {name for name in names if names.count(name) > 1}
        padded = zip(names, row + [""] * len(names))
        names = [f"{name} {cell}".strip() if name in twice else name for name, cell in padded]
    return names


def find_header(cells: Cells, first: int, core: list[int], width: int) -> Header:
    """The lowest line above the data that names its columns, and does not merely describe them."""
    above, needed = _lines_above(cells, first), set(core[1:] or core)

    def covers(row: list[str]) -> bool:
        # Some exports add a cell to the header, to say what the whole table is of.
        spare = width > 2 and cells.separator != " " and all(row) and row is above[0][1]
        return needed <= set(filled(row)) and filled(row)[-1] < width + spare

    below: list[list[str]] = []
    for place, (i, row, comment) in enumerate(above[:_DEEPEST]):
        label = cells.rows[first][0] if cells.rows[first] else ""
        unnamed = label in ("0", "1") or not values.is_number(label)
        short = len(row) == width - 1 == len(filled(row)) > 1 and _unit_share(row) < 1
        if cells.separator is not None and short and unnamed and not (comment or below):
            return Header(["", *row], [], i)  # R leaves out the heading of its row names
        upper = next((x for k, x, _ in above[place + 1 :] if k > i - 4 and covers(x)), None)
        near = i == (above[place - 1][0] if place else first) - 1
        if covers(row):
            ruled = all(not cell.strip("-=_+: ") for cell in row)
            # Pandas writes the name of its index alone, under all levels of its columns.
            index = [x[0] for x in below if filled(x) == [0]]
            if not ruled and not (upper and (index or _describes(row, upper))):
                names = (index or row)[:1] + row[1:]
                return Header(_unique(names, below + [upper] * bool(upper)), below, i)  # type: ignore[list-item]
        elif not (upper and (_unit_share(row) >= 0.5 or (near and len(row) >= len(upper)))):
            break
        below.insert(0, row)
    return Header([], [], first)
