"""A file of any format as rows of text cells."""

from pathlib import Path

from carmajax.files.formats import text, workbook
from carmajax.files.formats.base import Cells, Choices

LARGEST_TEXT = 200 * 2**20
# Each reader by the bytes that its files begin with. The first that matches is used.
READERS = {b"\xd0\xcf\x11\xe0": workbook.refuse_old, b"PK\x03\x04": workbook.read, b"": text.read}


def read_cells(path: Path, separator: str | None, encoding: str | None, sheet: str | None) -> Cells:
    with path.open("rb") as file:
        too_large = path.stat().st_size > LARGEST_TEXT
        raw = b"" if too_large else file.read(LARGEST_TEXT + 1)
    if too_large or len(raw) > LARGEST_TEXT:
        raise ValueError(
            f"the file is over the limit of {LARGEST_TEXT >> 20} MB; "
            "load it in Python and pass arrays"
        )
    read = next(read for mark, read in READERS.items() if raw.startswith(mark))
    return read(raw, Choices(separator, encoding, sheet))
