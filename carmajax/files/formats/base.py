"""What the reader of a format is told, and what it gives back."""

from typing import NamedTuple


class Choices(NamedTuple):
    """What the user said of the file; None leaves it to the reader."""

    separator: str | None
    encoding: str | None
    sheet: str | None


class Cells(NamedTuple):
    rows: list[list[str]]  # one for each line, stripped; empty for a blank line or a comment
    comments: dict[int, list[str]]  # the cells of comment lines, one of which may be the header
    separator: str | None  # None for a workbook
    notes: list[str]
