"""The body of a table among its titles, header and footnotes, as named and typed columns."""

import dataclasses
import re
from collections import Counter

import numpy as np

from carmajax.files import values
from carmajax.files.formats.base import Cells

_UNITS = re.compile(r"[\[(].*[\])]|[-=_+: ]+|d|s|h|days?|mag|mm|jy|mjy|%|percent|°?c|yyyy.*", re.I)
_SYNONYMS = {"yr": "year", "yyyy": "year", "mon": "month", "mo": "month", "qtr": "quarter"}
_FOOTER = re.compile(r"total|sum|mean|average|count", re.I)


@dataclasses.dataclass(eq=False)
class Column:
    number: int  # counted from one
    title: str  # empty without a header
    cells: list[str]  # tidy, and empty where missing
    lines: list[int]

    def __post_init__(self) -> None:
        present = [cell for cell in self.cells if cell]
        sample = present[:: 1 + len(present) // 500]
        tests = {
            "number": values.is_number,
            "date": values.is_date,
            "clock": lambda cell: re.fullmatch(values.CLOCK, cell, re.I),
        }
        kinds = (
            name
            for name, test in tests.items()
            if 2 * sum(map(bool, map(test, sample))) > len(sample)
        )
        self.kind = next(kinds, "text" if sample else "empty")

    @property
    def name(self) -> str:
        return self.title or f"column {self.number}"

    @property
    def key(self) -> str:
        """The title in the form in which it is recognised."""
        return _SYNONYMS.get(self.title.casefold(), self.title.casefold())

    @property
    def label(self) -> str:
        """How a message refers to this column."""
        return f"{self.title!r} (column {self.number})" if self.title else self.name

    def fault(self, row: int, what: str) -> ValueError:
        return ValueError(f"line {self.lines[row]}: {self.cells[row]!r} in {self.label} is {what}")


def _filled(row: list[str]) -> list[int]:
    return [i for i, cell in enumerate(row) if cell]


def _is_text(cell: str) -> bool:
    return cell.lower() not in values.MISSING and not values.is_value(cell)


def _body(rows: list[list[str]]) -> tuple[int, int, list[int]]:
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
        names = [rows[i][j] for j in core if j < len(rows[i]) and _is_text(rows[i][j])]
        if len(names) == len(core) > 1 and rows[i] not in rows[:first]:
            first = next((k for k in used if k > i and is_data(rows[k])), first)
    last = next(i for i in reversed(used) if is_data(rows[i]))

    def is_faulty(i: int) -> bool:
        """A row that begins like the data is data, however bad the rest, and must not vanish."""
        cell = rows[i][core[0]] if 0 <= i < len(rows) and core[0] < len(rows[i]) else ""
        return len(core) > 1 and values.is_value(cell)

    while is_faulty(first - 1) and (
        first > 1 and any(rows[first - 2]) or len(_filled(rows[first - 1])) > 1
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


def _header(cells: Cells, first: int, core: list[int], width: int) -> list[str]:
    """The nearest line above the data that names its columns; a line of units is passed over."""
    for i in range(first - 1, max(first - 6, -1), -1):
        row = cells.comments.get(i, cells.rows[i])
        named = _filled(row)
        if not named or (
            all(_UNITS.fullmatch(row[j]) for j in named) and any(cells.rows[i - 1] if i else [])
        ):
            continue
        if (
            cells.separator is not None
            and len(row) == width - 1 == len(named) > 1
            and i not in cells.comments
        ):
            return ["", *row]  # R leaves out the heading of its row names
        covers = set(core[1:] or core) <= set(named) and named[-1] < width
        return row if covers else []
    return []


def find_columns(cells: Cells, missing: set[str]) -> list[Column]:
    """The columns of the table. Notes on what was skipped are added to `cells.notes`."""
    rows = cells.rows
    first, last, core = _body(rows)
    top = [cell for cell in rows[first] if cell]
    numbered = top == list(map(str, range(len(top)))) and (len(top) > 1 or not rows[first][0])
    if numbered and (len(top) > 2 or not rows[first][0]) and not any(map(any, rows[:first])):
        first += 1  # the header that pandas writes for columns without names
    kept = [i for i in range(first, last + 1) if any(rows[i])]
    width = Counter(len(rows[i]) for i in kept[:2000]).most_common(1)[0][0]
    width = max(width, core[-1] + 1)
    header = _header(cells, first, core, max(width, max(len(rows[i]) for i in kept[:2000])))
    width = max(width, len(header))
    kept = [i for i in kept if rows[i] != header]
    if (
        len(core) == 1 == max(len(_filled(rows[i])) for i in kept)
        and np.median(np.diff(kept) if len(kept) > 1 else 1) == 1
    ):
        # In a single column, a blank line is how a spreadsheet writes an empty cell.
        blank = [i for i in range(first, last) if not any(rows[i]) and i not in cells.comments]
        if blank:
            cells.notes.append(
                f"{len(blank)} blank line(s) within the single column count as missing values"
            )
            kept = sorted(kept + blank)
    for i in kept:
        extra = [cell for cell in rows[i][width:] if cell]
        if cells.separator is not None and extra and values.is_value(extra[0]):
            raise ValueError(
                f"line {i + 1} has {len(rows[i])} cells, but the table has {width} columns; "
                "check --separator"
            )
        if cells.separator == " " and 1 < len(rows[i]) <= core[-1]:
            raise ValueError(
                f"line {i + 1} has only {len(rows[i])} of {width} cells; "
                "write NA for a missing value"
            )
    if any(map(any, rows[last + 1 :])):
        cells.notes.append(f"text after line {last + 1} was skipped")

    def column(j: int) -> Column:
        tidy = (values.tidy(rows[i][j]) if j < len(rows[i]) else "" for i in kept)
        title = " ".join(header[j].split()) if j < len(header) else ""
        return Column(
            j + 1, title, ["" if x.lower() in missing else x for x in tidy], [i + 1 for i in kept]
        )

    return [x for x in map(column, range(width)) if x.kind != "empty" or x.title]


def numbers(
    column: Column, others: list[Column], decimal: str | None, separator: str | None
) -> np.ndarray:
    """A column as floats, with NaN where missing."""
    present = [cell for cell in column.cells if cell]
    marks = values.decimal_marks(present) & ({decimal} if decimal else {".", ","})
    if not marks:
        tally = Counter(m for cell in present[:2000] for m in values.decimal_marks([cell]))
        mark = decimal or max(".,", key=tally.__getitem__)
        row = next(
            i for i, x in enumerate(column.cells) if x and mark not in values.decimal_marks([x])
        )
        raise column.fault(
            row, "not a number like the others; correct it, or name it with --missing"
        )
    doubtful = next((cell for cell in present if "." in cell or "," in cell), None)
    if len(marks) == 2 and doubtful:
        # 1.234 or 1,234: other columns may show the convention.
        shown = [
            values.decimal_marks([x for x in c.cells[:2000] if x])
            for c in others
            if c.kind == "number"
        ]
        evidence = {mark for seen in shown if len(seen) == 1 for mark in seen}
        if len(evidence) == 1:
            marks = evidence
        elif "." in doubtful and separator != ";":
            marks = {"."}
        else:
            raise column.fault(
                column.cells.index(doubtful), "ambiguous; give --decimal point or --decimal comma"
            )
    return values.to_numbers(column.cells, max(marks))
