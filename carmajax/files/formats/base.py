"""What the reader of a format is told, and what it gives back."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from carmajax.core.types import PandasSeries

# Bytes of a table, after any decompression.
LARGEST = 2 * 2**30


class Choices(NamedTuple):
    """What the user said of the file; None leaves it to the reader."""

    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    table: str | int | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()


class Stretch(NamedTuple):
    """Cells of one column that need no further parsing, or that are few distinct words."""

    values: np.ndarray  # floats, datetime64 or timedelta64; or else places in `words`, or -1
    words: list[str] | None = None
    zone: object = None
    mark: str | None = None  # the decimal mark with which text was parsed


@dataclasses.dataclass
class Cells:
    """Rows of text. A long run of like rows is parsed already, and its first stands for it."""

    format: str
    rows: list[list[str]]  # stripped; empty for a blank line or a comment
    lines: list[int]  # the number of each in the file
    separator: str | None = None  # None for a workbook
    notes: list[str] = dataclasses.field(default_factory=list)
    # The cells of comment lines, one of which may be the header.
    comments: dict[int, list[str]] = dataclasses.field(default_factory=dict)
    runs: dict[int, list[Stretch]] = dataclasses.field(default_factory=dict)  # after those rows


class Field(NamedTuple):
    title: str
    values: PandasSeries
    unit: str | None = None


@dataclasses.dataclass
class Fields:
    """Typed columns."""

    format: str
    fields: list[Field]
    notes: list[str] = dataclasses.field(default_factory=list)
    usual: dict[str, str] = dataclasses.field(default_factory=dict)  # the format's own roles


def too_large() -> ValueError:
    return ValueError(
        f"the table is over the limit of {LARGEST >> 20} MB when unpacked; "
        "load it in Python and pass arrays"
    )


def require_size(size: float) -> None:
    if size > LARGEST:
        raise too_large()


def whole(file: IO[bytes]) -> bytes:
    """All that is left of a stream, within the limit."""
    pieces, size = [], 0
    while piece := file.read(2**24):
        require_size(size := size + len(piece))
        pieces.append(piece)
    return b"".join(pieces)


def lacking(library: str, name: str) -> str:
    return f"reading {name} needs {library}, which is not installed; run: pip install {library}"


@contextlib.contextmanager
def parsing(name: str) -> Iterator[None]:
    """Around another library's reader, which raises many kinds for a broken file."""
    try:
        yield
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"the file is no readable {name}; it may be damaged ({reason})") from error


def chosen(names: list[str], wanted: str | int, option: str) -> int:
    """The place of a part of a file that is given by its name, or by its number from one."""
    for labels in ([x.casefold() for x in names], [str(i + 1) for i in range(len(names))]):
        if str(wanted).casefold() in labels:
            return labels.index(str(wanted).casefold())
    known = ", ".join(f"{i + 1} {name}".strip() for i, name in enumerate(names[:20]))
    raise ValueError(f"{option} {wanted} is not in the file, which has: {known}")
