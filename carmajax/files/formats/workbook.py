"""Excel workbooks."""

import datetime
import io
import zipfile

from carmajax.files.formats.base import Cells, Choices
from carmajax.files.values import is_value

LARGEST_WORKBOOK = 400 * 2**20  # unpacked


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def read(raw: bytes, choices: Choices) -> Cells:
    import openpyxl

    sheet = choices.sheet
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > LARGEST_WORKBOOK:
            raise MemoryError
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()
                sheets[page.title] = [
                    list(map(_cell_text, row)) for row in page.iter_rows(values_only=True)
                ]
    except MemoryError:
        raise ValueError(
            f"the workbook unpacks to over {LARGEST_WORKBOOK >> 20} MB; save the sheet as CSV"
        ) from None
    except Exception as error:  # openpyxl raises many kinds for a broken file
        raise ValueError(
            f"the file is no readable xlsx workbook ({error}); save it as CSV"
        ) from error
    tables = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_value, row)) for row in rows[:200]) >= 5
    ]
    if sheet is None and len(tables) == 1:
        sheet = tables[0]
    if sheet not in sheets:
        raise ValueError(f"choose a sheet with --sheet; the workbook has {book.sheetnames}")
    notes = [f"sheet {sheet!r}"] if len(book.sheetnames) > 1 else []
    return Cells(sheets[sheet], {}, None, notes)


def refuse_old(raw: bytes, choices: Choices) -> Cells:
    raise ValueError("the file is an old or encrypted Excel workbook; save it as xlsx or CSV")
