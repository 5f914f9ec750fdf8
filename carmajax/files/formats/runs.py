"""The long, regular middle of a text, parsed by pandas.

Whatever pandas might read in another way than the cell-by-cell reader is left to that one.
"""

import io
import re
import warnings

import numpy as np

from carmajax.core.types import Keywords, PandasSeries
from carmajax.files import values
from carmajax.files.formats.base import Choices, Stretch
from carmajax.files.formats.separators import COMMENT

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?)?")
_MISSING = [form for x in values.MISSING for form in (x, x.upper(), x.title())] + ["NaN", "NaT"]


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


def _dates(column: PandasSeries, zoned: bool) -> Stretch | None:
    import pandas as pd

    # Pandas would take a stamp without a zone, among those with one, for UTC.
    found = pd.to_datetime(column, format="ISO8601", utc=zoned, cache=False)
    return stretch(found) if zoned == (found.dt.tz is not None) else None


def _parsed(text: str, first: list[str], separator: str, choices: Choices) -> list | None:
    import pandas as pd

    commas = separator != "," and re.search(r"\d,\d", text[:4096])
    mark = choices.decimal or ("," if commas else ".")
    cells = [values.tidy(cell) for cell in first]
    numeric = [x.lower() in values.MISSING or values.is_number(x) for x in cells]
    # Before 3.1, pandas' own parser is off in the last digits.
    exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    options: Keywords = {} if exact else {"float_precision": "round_trip"}
    stamps = [_ISO.fullmatch(cell) for cell in cells]
    frame = pd.read_csv(
        io.BytesIO(text.encode()),
        sep={" ": r"\s+", "": "\x1f"}.get(separator, separator),
        header=None,
        decimal=mark,
        dtype={j: object if stamps[j] else "category" for j, x in enumerate(numeric) if not x},
        na_values=_MISSING + [x for x in choices.missing if not values.is_number(x)],
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **options,
    )
    if frame.shape != (text.count("\n"), len(cells)):
        return None
    # Such rows may be blank or short.
    empty = frame.iloc[:, -1].isna().to_numpy()
    if empty.any() and (separator == " " or frame[empty].isna().all(axis=1).any()):
        return None
    found = []
    for cell, stamp, (_, column) in zip(cells, stamps, frame.iloc[1:].items()):
        kind = column.dtype.kind
        if kind == "b" or (values.is_number(cell) and kind not in "fiu"):
            return None
        if kind == "f" and (np.isinf(column).any() or (cell.isdigit() and len(cell) > 15)):
            return None
        # Whether midnights with a zone are plain days is decided among all the words.
        dated = stamp and not (stamp[2] and not stamp[1].strip("0:."))
        own = _dates(column, bool(stamp[2])) if stamp and dated else stretch(column)
        if own is None:
            return None
        found.append(own._replace(mark=mark) if kind == "f" and mark in text else own)
    return found


def parse_run(
    text: str, first: list[str], separator: str, choices: Choices
) -> list[Stretch] | None:
    """The columns of all lines but the `first`, or None unless they are all like it."""
    if not any(map(values.is_value, first)) or "\x00" in text:
        return None
    if any(x[0] in text and re.search(rf'(^|\n)[ \t"]*{x}', text) for x in COMMENT):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return _parsed(text, first, separator, choices)
    except (ValueError, OverflowError, AttributeError):
        return None
