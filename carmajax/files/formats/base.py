"""What the reader of a format is told, and what it gives back."""

import contextlib
import dataclasses
import importlib.util
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from carmajax.core.types import PandasSeries

# Bytes of a table, after any decompression.
LARGEST = 2 * 2**30
_EXTRAS = {"astropy": "astro", "pyarrow": "arrow", "rdata": "stats", "pyreadstat": "stats"}


class Choices(NamedTuple):
    """What the user said of the file; None leaves it to the reader."""

    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    table: str | int | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()  # the columns named as time, value or error
    # Patterns for the titles or numbers of the columns that hold labels, and of those that may.
    labels: str = "(?!)"
    likely_labels: str = "(?!)"

    def is_label(self, number: int, title: str, likely: bool) -> bool:
        """Whether a column's cells are to stay as they are written, so that 1.10 is not 1.1."""
        pattern = f"{self.labels}|{self.likely_labels}" if likely else self.labels
        return any(re.fullmatch(pattern, x, re.I) for x in (title, str(number)))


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
    aliases: tuple[str, ...] = ()


@dataclasses.dataclass
class Fields:
    """Typed columns."""

    format: str
    fields: list[Field]
    notes: list[str] = dataclasses.field(default_factory=list)
    usual: dict[str, str] = dataclasses.field(default_factory=dict)  # the format's own roles
    harmful: int | None = None  # the bits of its own flags that spoil a value; by default all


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
    return (
        f"reading {name} needs {library}, which is not installed; run: pip install {library} "
        f"(it is in carmajax[{_EXTRAS[library]}])"
    )


def require_library(library: str, name: str) -> None:
    if importlib.util.find_spec(library) is None:
        raise ValueError(lacking(library, name))


def one_of(names: list[str], sizes: list[int], wanted: str | int | None) -> tuple[int, list[str]]:
    """The table that was asked for, or else the first that is not far shorter than another."""
    if not names:
        raise ValueError("the file holds no table")
    if wanted is None:
        place = next(i for i, size in enumerate(sizes) if 5 * size >= max(sizes))
    else:
        place = chosen(names, wanted, "--table")
    others = [f"--table {i + 1} {x}".strip() for i, x in enumerate(names) if i != place]
    return place, [f"other tables are left out: {', '.join(others[:10])}"] * bool(others)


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
