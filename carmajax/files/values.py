"""Cells as numbers. What could be read in two ways is never guessed."""

import re
import unicodedata

import numpy as np

from carmajax.files.dates import is_clock, is_date

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "–", "—", "?", ":", "\\n"}
    | {"na", "n/a", "n.a.", "nan", "-nan", "nat", "nd", "null", "none", "missing", "<na>"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!"}
    | {"*" * count for count in range(1, 12)}
)
NO, YES = frozenset({"0", "false", "f", "no", "n"}), frozenset({"1", "true", "t", "yes", "y"})

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{2,3}})*(?:[, ']\d{{3}})+)"
        rf"(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_DIGITS = {
    ".": str.maketrans({",": "", " ": "", "'": "", "d": "e", "D": "e"}),
    ",": str.maketrans({".": "", " ": "", "'": "", "d": "e", "D": "e", ",": "."}),
}
_LIMIT = re.compile(r"[<>≤≥]=? ?(.+)")


def unwrapped(cell: str) -> str:
    """Return a cell without the quotes by which spreadsheets keep it as text."""
    if cell.isalnum():
        return cell
    return re.sub(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", cell.replace("\u200b", "").strip())


def tidy(cell: str) -> str:
    """A cell without what spreadsheets and footnotes put around a value."""
    is_plain = cell[-1:].isdigit() and cell[0] in "-0123456789" and cell.isascii()
    if not cell or (is_plain and "$" not in cell):
        return cell
    cell = unwrapped(unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'"))
    cell = cell[:-1] if is_marked(cell) else cell
    cell = re.sub(r"^([-+(]?)[$€£¥] ?| ?[$€£¥%](?=\)?$)", r"\1", cell)
    return re.sub(r"^\((\d[\d.,' ]*)\)$|^(\d[\d.,' ]*)-$|^–(?=\d)", r"-\1\2", cell)


def is_marked(cell: str) -> bool:
    """Whether a cell is a number with a footnote's mark, like 143.9*."""
    return cell.endswith(("#", "*", "†")) and is_number(cell[:-1])


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_limit(cell: str) -> bool:
    """Whether a cell is a bound like >16.5, which is no measurement."""
    return bool((match := _LIMIT.fullmatch(cell)) and is_number(match[1]))


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a limit, a date or a time of day."""
    cell = tidy(cell)
    return is_number(cell) or is_date(cell) or is_clock(cell) or is_limit(cell)


def is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def decimal_marks(cells: list[str]) -> set[str]:
    """The decimal marks with which all of these numbers can be read."""
    return {mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, cells))}


def to_numbers(cells: list[str], mark: str) -> np.ndarray:
    """Tidy cells that `decimal_marks` allows, or empty ones, as floats."""
    table = _DIGITS[mark]
    return np.array([float(cell.translate(table)) if cell else np.nan for cell in cells])


def as_text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, so such a one is quoted."""
    return "'" * text.lstrip().startswith(tuple("=+-@")) + text
