"""R's .rda and .rds files, through rdata: data frames, vectors, matrices, ts, zoo and xts."""

import warnings
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from carmajax.core.types import Frame, Index
from carmajax.files.formats.base import Choices, Fields, one_of, parsing, require_library, whole
from carmajax.files.formats.frames import frame_fields

Converted = Any  # what rdata makes of an object of R


def _floats(numbers: Converted) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(getattr(numbers, "values", numbers), float), np.nan)


def _dates(days: Converted, _: Mapping) -> np.ndarray:
    return np.floor(_floats(days)).astype("M8[D]").astype("M8[s]")


def _instants(seconds: Converted, attributes: Mapping) -> Index:
    import pandas as pd

    instants = pd.DatetimeIndex(np.round(1e6 * _floats(seconds)).astype("M8[us]"), tz="UTC")
    return instants.tz_convert(str(np.ravel(attributes.get("tzone", ""))[0]) or "UTC")


def _periods(years: Converted, _: Mapping) -> np.ndarray:
    """Return the first days of months or quarters that are given as fractions of years."""
    return np.round(12 * (_floats(years) - 1970)).astype("M8[M]").astype("M8[s]")


def _matrix(numbers: Converted, attributes: Mapping) -> Frame:
    import pandas as pd

    values = _floats(numbers).reshape(len(numbers), -1)
    titles = attributes.get("dimnames", [None, None])[-1]
    if titles is None and values.shape[1] == 1:
        titles = ["value"]
    return pd.DataFrame(values, columns=titles if titles is not None else [""] * values.shape[1])


def _indexed(numbers: Converted, attributes: Mapping) -> Frame:
    return _matrix(numbers, attributes).set_axis(attributes["index"]).rename_axis("time")


def _regular(numbers: Converted, attributes: Mapping) -> Frame:
    start, _, frequency = attributes["tsp"]
    times = start + np.arange(len(numbers)) / frequency
    is_calendar = frequency in (4, 12) and start > 1000
    return _indexed(numbers, {**attributes, "index": _periods(times, {}) if is_calendar else times})


def _extensible(numbers: Converted, attributes: Mapping) -> Frame:
    return _indexed(numbers, {**attributes, "index": _instants(attributes["index"], attributes)})


_CLASSES = {"Date": _dates, "POSIXct": _instants, "yearmon": _periods, "yearqtr": _periods}
_CLASSES |= {"ts": _regular, "zoo": _indexed, "xts": _extensible}


def _table(value: Converted) -> Frame | None:
    """Return an object as a table, or None if it is none."""
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        is_counted = value.index.name is None and value.index.dtype.kind in "iu"
        return value.reset_index(drop=True) if is_counted else value
    if getattr(value, "ndim", 0) not in (1, 2) or value.dtype.kind not in "fiu":
        return None
    titled = hasattr(value, "dims") and value.ndim == 2 and value.dims[1] in value.coords
    return _matrix(value, {"dimnames": [value[value.dims[1]].values]} if titled else {})


def read(file: IO[bytes], choices: Choices) -> Fields:
    require_library("rdata", "R data")
    from rdata import conversion, parser

    raw = whole(file)
    with parsing("R data file"), warnings.catch_warnings(action="ignore"):
        parsed = parser.parse_data(raw, extension=".rda" if raw.startswith(b"RD") else ".rds")
        classes: dict = {**conversion.DEFAULT_CLASS_MAP, **_CLASSES}
        converted = conversion.convert(parsed, constructor_dict=classes)
        objects = converted if isinstance(converted, dict) else {"": converted}
        tables = {str(k): table for k, x in objects.items() if (table := _table(x)) is not None}
    place, notes = one_of(list(tables), [len(x) for x in tables.values()], choices.table)
    table = list(tables.values())[place]
    # R's NA is a signalling NaN, at which NumPy would warn.
    fields = frame_fields("R", table.where(table.notna()))
    fields.notes += notes
    return fields
