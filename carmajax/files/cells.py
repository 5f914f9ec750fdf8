"""A text file or a workbook as rows of text cells."""

import codecs
import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from carmajax.files.values import is_value

LARGEST_TEXT = 200 * 2**20
LARGEST_WORKBOOK = 400 * 2**20  # unpacked
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In order of preference. A space is any run of white space, and "" a single column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": ""}
COMMENT = ("#", "%", "//", "!")


class Cells(NamedTuple):
    rows: list[list[str]]  # one for each line, stripped; empty for a blank line or a comment
    comments: dict[int, list[str]]  # the cells of comment lines, one of which may be the header
    separator: str | None  # None for a workbook
    notes: list[str]


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding") from error
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"the file is not valid {encoding}; give --encoding") from error
        text = _decode_legacy(raw, notes)
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096].rstrip("\x00")):
        raise ValueError("the file is not text or an xlsx workbook; save it as CSV")
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def _decode_legacy(raw: bytes, notes: list[str]) -> str:
    from charset_normalizer import from_bytes

    # Numbers say nothing about a code page, so only lines with other bytes are shown to the
    # detector.
    unusual = b"\n".join(line for line in raw[: 2**20].splitlines() if not line.isascii())
    matches = from_bytes(unusual[: 2**16], cp_exclusion=["utf_16", "utf_16_le", "utf_16_be"])
    best = matches.best()
    # A few accented letters among plain ones fit many code pages, of which this is the commonest.
    western = not re.search(rb"[\x80-\xff]{3}", unusual)
    encoding = "cp1252" if western or best is None else best.encoding
    notes.append(f"read as {encoding}; if names look wrong, give --encoding")
    return raw.decode(encoding, errors="replace")


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == "":
        return [[line.strip().strip('"')] for line in lines]
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    for cells in reader:
        rows.append([cell.strip() for cell in cells])
        rows += [[]] * (reader.line_num - len(rows))  # a quoted cell may span lines
    return rows


def _separator(lines: list[str]) -> str:
    """The one under which most cells are numbers or dates, in rows of one length."""
    body = [line for line in lines if re.search(r"\d", line)]
    sample = body[len(body) // 4 :: max(1, len(body) // 200)]

    def score(separator: str) -> float:
        rows = [_split([line], separator)[0] for line in sample]
        width, alike = Counter(map(len, rows)).most_common(1)[0]
        if width == 1 and separator:
            return -1.0
        cells = [cell for row in rows for cell in row if cell]
        share = sum(map(is_value, cells)) / max(len(cells), 1)
        # Commas and spaces also occur within values, which they would cut into valid pieces.
        return share * (alike / len(rows)) ** 0.5 + 0.5 * (
            separator in ("\t", ";", "|") and share > 0
        )

    if not sample:
        raise ValueError("the file holds no numbers")
    best = max(_SEPARATORS, key=lambda separator: round(score(separator), 2))
    if best not in (",", " ") or score("") < 0.98:
        return best
    # Each line is also one valid value, like 3,5 or 1 234: a header or a rising first column
    # decides.
    titles = [
        line
        for line in lines[: lines.index(sample[0])]
        if line.strip() and not is_value(line.strip())
    ]
    if titles:
        return best if best == "," and "," in titles[-1] else ""
    pieces = [_split([line], best)[0] for line in sample]
    first = [row[0] for row in pieces]
    paired = all(len(row) == 2 for row in pieces) and all(x.isdigit() for x in first)
    if paired and all(int(a) < int(b) for a, b in zip(first, first[1:])):
        return best
    raise ValueError(
        f"lines like {sample[0]!r} could be one number or two columns; give --separator "
        f"{'comma' if best == ',' else 'space'} or --separator none"
    )


def _text_cells(raw: bytes, separator: str | None, encoding: str | None) -> Cells:
    notes: list[str] = []
    lines = re.split(r"\r*\n|\r", _decode(raw, encoding, notes))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        lines[0], separator = "", separator or declared[1]
    commented = {}
    for i, line in enumerate(lines):
        start = line.lstrip(' \t"')
        if start.startswith(COMMENT) and not re.match(r"#[A-Z/0]+[!?A](\W|$)", start):  # not #N/A
            commented[i], lines[i] = line.strip().lstrip("#%/! "), ""
    separator = _separator(lines) if separator is None else _NAMED.get(separator, separator)
    if len(separator) > 1:
        raise ValueError(
            f"--separator must be one character, tab, space or none; got {separator!r}"
        )
    try:
        rows = _split(lines, separator)
        comments = {i: _split([line], separator)[0] for i, line in commented.items()}
    except csv.Error as error:
        raise ValueError(
            f"the file is not a table ({error}); look for an unclosed quote"
        ) from error
    return Cells(rows, comments, separator, notes)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _workbook_cells(raw: bytes, sheet: str | None) -> Cells:
    import openpyxl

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


def read_cells(path: Path, separator: str | None, encoding: str | None, sheet: str | None) -> Cells:
    with path.open("rb") as file:
        too_large = path.stat().st_size > LARGEST_TEXT
        raw = b"" if too_large else file.read(LARGEST_TEXT + 1)
    if too_large or len(raw) > LARGEST_TEXT:
        raise ValueError(
            f"the file is over the limit of {LARGEST_TEXT >> 20} MB; "
            "load it in Python and pass arrays"
        )
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old or encrypted Excel workbook; save it as xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        return _workbook_cells(raw, sheet)
    if sheet is not None:
        raise ValueError("--sheet is only for xlsx workbooks")
    return _text_cells(raw, separator, encoding)
