"""Delimited text, in any encoding."""

import codecs
import csv
import re
from collections import Counter

from carmajax.files.formats.base import Cells, Choices
from carmajax.files.values import is_value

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


def read(raw: bytes, choices: Choices) -> Cells:
    separator, encoding, sheet = choices
    if sheet is not None:
        raise ValueError("--sheet is only for xlsx workbooks")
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
