"""Excel workbooks."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from carmajax.files.formats.base import Cells, Choices, parsing, whole
from carmajax.files.values import is_value

LARGEST_WORKBOOK = 400 * 2**20  # unpacked
_NO_VALUE = re.compile(rb"(</f>|<f\b[^>]*/>)\s*(<v\s*/>|<v></v>)?\s*</c>")


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _rows(page: Any) -> Iterator[list[str]]:
    """Without the empty cells at their ends, of which formatting may make thousands."""
    page.reset_dimensions()
    for row in page.iter_rows(values_only=True):
        left, cells = len(row) - row.count(None), list[str]()
        while left:
            left -= row[len(cells)] is not None
            cells.append(_cell_text(row[len(cells)]))
        yield cells


def _book(raw: bytes, stored: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=stored)


def _uncomputed(raw: bytes, sheet: str, rows: list[list[str]]) -> list[int]:
    """The row of each formula whose value the file does not hold."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        pages = (archive.read(x) for x in archive.namelist() if "worksheets/" in x)
        if not any(map(_NO_VALUE.search, pages)):
            return []
    return [
        i + 1
        for i, (formulas, row) in enumerate(zip(_rows(_book(raw, False)[sheet]), rows))
        for j, cell in enumerate(formulas)
        if cell and not any(row[j : j + 1])
    ]


def read(file: IO[bytes], choices: Choices) -> Cells:
    raw, sheet = whole(file), choices.sheet
    with parsing("xlsx workbook"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > LARGEST_WORKBOOK:
        raise ValueError(
            f"the workbook unpacks to over {LARGEST_WORKBOOK >> 20} MB; save the sheet as CSV"
        )
    with parsing("xlsx workbook"), warnings.catch_warnings(action="ignore"):
        book = _book(raw, True)
        sheets = {
            page.title: list(_rows(page))
            for page in book.worksheets
            if page.title == sheet or (sheet is None and page.sheet_state == "visible")
        }
    tables = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_value, row)) for row in rows[:200]) >= 5 or len(sheets) == 1
    ]
    if sheet is None and len(tables) == 1:
        sheet = tables[0]
    if sheet is None or sheet not in sheets:
        raise ValueError(f"choose a sheet with --sheet; the workbook has {book.sheetnames}")
    rows, notes = sheets[sheet], [f"sheet {sheet!r}"] if len(book.sheetnames) > 1 else []
    with parsing("xlsx workbook"), warnings.catch_warnings(action="ignore"):
        if lost := _uncomputed(raw, sheet, rows):
            notes.append(
                f"{len(lost)} formula(s) have no stored value and count as missing, the first in "
                f"row {lost[0]}; open the workbook in a spreadsheet program and save it"
            )
    return Cells("xlsx", rows, list(range(1, len(rows) + 1)), notes=notes)
