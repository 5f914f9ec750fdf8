"""The long, regular middle of a text, parsed by pandas.

Whatever pandas might read in another way than the cell-by-cell reader is left to that one.
"""

import io
import re
import warnings
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from carmajax.core.types import Frame, Keywords, PandasSeries
from carmajax.files import values
from carmajax.files.dates import clock_parts
from carmajax.files.formats.base import Choices, Stretch
from carmajax.files.formats.separators import COMMENT, split

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?)?")
_LONGEST = 36
_MISSING = [form for x in values.MISSING for form in (x, x.upper(), x.title())] + ["NaN", "NaT"]


class Run(NamedTuple):
    first: list[str]  # the cells of the first line
    columns: list[Stretch]  # of the others


class Dialect(NamedTuple):
    separator: str
    choices: Choices
    labels: frozenset[int] = frozenset()  # the places of the columns whose cells stay text


class Rest(NamedTuple):
    """A file on disk, which pandas reads sooner than it does pieces of text."""

    path: str
    skipped: int  # lines


class _Bytes:
    """A file that pandas does not take for binary, and so does not decode and encode again."""

    def __init__(self, raw: bytes) -> None:
        self._file = io.BytesIO(raw)
        self.read = self._file.read

    def __iter__(self) -> Iterator[bytes]:
        return self._file


def _word(value: object) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def stretch(column: PandasSeries) -> Stretch:
    """A column of any type that pandas has."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    kind = column.dtype.kind
    if kind in "Mm":
        zone = getattr(column.dtype, "tz", None)
        return Stretch((column.dt.tz_convert(None) if zone else column).to_numpy(), zone=zone)
    if kind in "fiu":
        x = column.to_numpy(dtype=float, na_value=np.nan)
        # A float cannot hold a long id. Long numbers that hardly repeat are counts of time.
        long = kind != "f" and np.fmax.reduce(abs(x), initial=0) >= 2**53
        if not long or (len(x) > 4096 and column.iloc[:4096].is_unique and column.is_unique):
            return Stretch(x)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that are lists
        return Stretch(np.zeros(len(column), dtype=np.int8), ["(arrays)"])
    codes = codes.astype(np.min_scalar_type(-len(distinct) - 1))
    return Stretch(codes, [_word(x).strip() for x in distinct])


def _dates(column: PandasSeries, first: re.Match) -> Stretch:
    """ISO dates from their bytes, which is several times sooner than from Python's strings."""
    cells = np.ascontiguousarray(column.to_numpy(), f"S{_LONGEST}")
    letters, (end, length) = cells.view(np.uint8).reshape(-1, _LONGEST), first.span(2)
    if np.any(letters[:, [4, 7]] != ord("-")) or letters[:, -1].any():
        raise ValueError("no ISO dates")
    kind = "M8[ns]" if letters[:, 26].any() and (not first[2] or end > 26) else "M8[us]"
    if not first[2]:
        if any(map(letters[:, 10:].tobytes().__contains__, b"-+Zz")):
            raise ValueError("some have a zone")
        return Stretch(cells.astype(kind))
    zones = letters[:, end:].copy().view(f"S{_LONGEST - end}").ravel()
    distinct, places = np.unique(zones, return_inverse=True)
    ahead = clock_parts([f"0:00{x.decode()}" for x in distinct])[1]
    if np.isnan(ahead).any() or any(len(x) != length - end for x in distinct):
        raise ValueError("some have no zone, or other digits")
    return Stretch(cells.astype(f"S{end}").astype(kind) - ahead[places].astype("m8[s]"), zone="UTC")


def _labels(column: PandasSeries, kind: str) -> Stretch:
    """Short words from their bytes, eight of which are compared as one integer."""
    import pandas as pd

    cells = np.ascontiguousarray(column.to_numpy(), kind)
    first, *others = cells.view("<u8").reshape(len(cells), -1).T
    if others[-1].max(initial=0) >> 56:
        raise ValueError("a label is cut short")
    codes = pd.factorize(first)[0]
    for part in filter(np.any, others):
        codes = pd.factorize(codes * len(codes) + pd.factorize(part)[0])[0]
    rows = np.empty(codes.max(initial=-1) + 1, dtype=int)
    rows[codes] = np.arange(len(codes))
    words = [x.decode("utf-8", "replace").strip() for x in cells[rows].tolist()]
    return Stretch(codes.astype(np.min_scalar_type(-len(words) - 1)), words)


def _joined(frames: list[Frame]) -> Frame:
    import pandas as pd

    columns = {}
    for j, parts in enumerate(zip(*([x for _, x in frame.items()] for frame in frames))):
        if len({x.dtype.kind in "fiu" for x in parts}) > 1:
            raise ValueError("numbers and words")
        if isinstance(parts[0].dtype, pd.CategoricalDtype):
            columns[j] = pd.Series(pd.api.types.union_categoricals(parts))
        else:
            columns[j] = pd.concat(parts, ignore_index=True)
    return pd.DataFrame(columns, copy=False)


def _parsed(text: str, first: list[str], dialect: Dialect, rest: Rest | None) -> list:
    """Raises a ValueError if the lines are not alike."""
    import pandas as pd

    separator, choices, labels = dialect
    commas = separator != "," and re.search(r"\d,\d", text[:4096])
    mark = choices.decimal or ("," if commas else ".")
    cells = [values.tidy(cell) for cell in first]
    numeric = [x.lower() in values.MISSING or values.is_number(x) for x in cells]
    numeric = [x and j not in labels for j, x in enumerate(numeric)]
    stamps = [None if j in labels else _ISO.fullmatch(cell) for j, cell in enumerate(first)]
    missing = _MISSING + [x for x in choices.missing if not values.is_number(x)]
    # Whether midnights with a zone are plain days is decided among all the words.
    stamps = [None if x and x[2] and not x[1].strip("0:.") else x for x in stamps]
    spaced = " " in text and (re.search(r"[\n,;|\t] ", text[:4096]) or '"' in text)
    kinds = {j: f"S{_LONGEST}" if stamps[j] else "category" for j, x in enumerate(numeric) if not x}
    # Pandas may read the levels of a category as numbers, so such labels are kept as bytes.
    spelled = {
        j: f"S{len(x) // 8 * 8 + 16}"
        for j, x in enumerate(first)
        if j in labels and values.is_number(x)
    }
    options: Keywords = {
        "sep": {" ": r"\s+", "": "\x1f"}.get(separator, separator),
        "header": None,
        "decimal": mark,
        "dtype": kinds | spelled,
        "na_values": {j: missing if x else [""] for j, x in enumerate(numeric)},
        "keep_default_na": False,
        "skipinitialspace": bool(spaced),
        "skip_blank_lines": False,
    }
    # Before 3.1, pandas' own parser is off in the last digits.
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    if rest:
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(rest.path, skiprows=rest.skipped, compression=None, **options)
    else:
        # In chunks, the parser uses its buffers again.
        size, raw = 1 + 2**17 // len(cells), text.encode()
        frame = _joined(list(pd.read_csv(_Bytes(raw), chunksize=size, low_memory=False, **options)))
        if len(frame) != np.count_nonzero(np.frombuffer(raw, np.uint8) == ord("\n")):
            raise ValueError("a cell spans lines")
    last = frame.iloc[:, -1]
    empty = (last.to_numpy() == b"") if len(cells) - 1 in spelled else last.isna().to_numpy()
    if empty.any() and (
        separator == " " or frame[empty].drop(columns=[*spelled]).isna().all(axis=1).any()
    ):
        raise ValueError("a line may be blank or short")
    stretches = []
    for cell, stamp, (j, column) in zip(cells, stamps, frame.iloc[1:].items(), strict=True):
        kind = column.dtype.kind
        if kind == "b" or (numeric[j] and values.is_number(cell) and kind not in "fiu"):
            raise ValueError("words among numbers")
        if kind == "f" and (np.isinf(column).any() or (cell.isdigit() and len(cell) > 15)):
            raise ValueError("numbers that a float does not hold")
        if j in spelled:
            stretches.append(_labels(column, spelled[j]))
            continue
        if j in labels and column.cat.categories.dtype.kind != "O":
            raise ValueError("labels that were read as numbers")
        parsed = _dates(column, stamp) if stamp else stretch(column)
        stretches.append(parsed._replace(mark=mark) if kind == "f" and mark in text else parsed)
    return stretches


def parse_run(text: str, dialect: Dialect, rest: Rest | None = None) -> Run | None:
    """The lines of `text`, or of the `rest` of a file that begins so, if all are like the first."""
    (first,) = split([text[: text.find("\n")].rstrip("\r")], dialect.separator)
    if not any(map(values.is_value, first)) or "\x00" in text:
        return None
    if any(x[0] in text and re.search(rf'(^|\n)[ \t"]*{x}', text) for x in COMMENT):
        return None
    try:
        return Run(first, _parsed(text, first, dialect, rest))
    except (ValueError, TypeError, OverflowError, Warning):
        return None


def is_plain(file: IO[bytes]) -> bool:
    """Whether the rest of a file is ASCII, with nothing that could be a comment or a quote."""
    return not any(
        not x.isascii() or any(map(x.__contains__, b'\x00"#%!')) or (b"/" in x and b"//" in x)
        for x in iter(lambda: file.read(2**18), b"")
    )
