"""Bytes in any encoding as pieces of text that end with a line."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO, TypeVar

from carmajax.files.formats.base import require_size
from carmajax.files.formats.packing import head

T = TypeVar("T")
PIECE, _LONGEST_LINE = 2**22, 2**23

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The lines that a quoted cell may span where a piece ends. More mean a stray quote.
_QUOTED_LINES = 100


def _last_line_end(text: str) -> int:
    """Outside quotes. A final carriage return may be the first half of a line's end."""
    end = last = (text.rfind("\n") + 1) or (text.rfind("\r", 0, -1) + 1)
    odd = '"' in text and text.count('"', 0, end) % 2
    for _ in range(_QUOTED_LINES if odd else 0):
        before = text.rfind("\n", 0, max(end - 1, 0)) + 1
        if text.count('"', before, end) % 2:
            return before or last
        end = before
    return last


def _pieces(file: IO[bytes], encoding: str, errors: str) -> Iterator[str]:
    file.seek(0)
    decoder, size, rest = codecs.getincrementaldecoder(encoding)(errors), 0, ""
    while raw := file.read(PIECE):
        text = decoder.decode(raw) if size else decoder.decode(raw).lstrip("\ufeff")
        if not size and re.search(r"[\x00-\x08\x0e-\x19]", text[:4096].rstrip("\x00")):
            raise ValueError("the file is not text, or in a format that is read; save it as CSV")
        require_size(size := size + len(raw))
        text = rest + text
        end = _last_line_end(text) if len(raw) == PIECE else 0
        if len(rest := text[end:]) > _LONGEST_LINE and len(raw) == PIECE:
            raise ValueError(f"a line is over the limit of {_LONGEST_LINE >> 20} MB for a table")
        if end:
            yield text[:end]
    yield (rest + decoder.decode(b"", True)).rstrip("\x00\x1a")


def _code_page(file: IO[bytes]) -> str:
    from charset_normalizer import from_bytes

    # Numbers say nothing of a code page, so the detector sees only lines with other bytes.
    file.seek(0)
    unusual, size = b"", 0
    while len(unusual) < 2**16 and (piece := file.read(2**20)):
        require_size(size := size + len(piece))
        if not piece.isascii():
            unusual += b"".join(line for line in piece.splitlines(True) if not line.isascii())
    # A few accented letters among plain ones fit many code pages, of which this is the commonest.
    if not re.search(rb"[\x80-\xff]{3}", unusual):
        return "cp1252"
    best = from_bytes(unusual[: 2**16], cp_exclusion=["utf_16", "utf_16_le", "utf_16_be"]).best()
    return "cp1252" if best is None else best.encoding


def decoded(
    file: IO[bytes], encoding: str | None, notes: list[str], use: Callable[[Iterator[str]], T]
) -> T:
    """What `use` makes of the pieces. It begins again if they turn out not to be UTF-8."""
    start = head(file)
    encoding = encoding or next((x for mark, x in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"--encoding {encoding!r} is not a known encoding") from error
    try:
        return use(_pieces(file, encoding or "utf-8", "strict"))
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"the file is not valid {encoding}; give --encoding") from error
    encoding = _code_page(file)
    notes.append(f"read as {encoding}; if names look wrong, give --encoding")
    return use(_pieces(file, encoding, "replace"))
