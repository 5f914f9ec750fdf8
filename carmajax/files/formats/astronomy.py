"""FITS tables, VOTable, ECSV and IPAC, through astropy."""

import importlib.util
import io
import re
import warnings
from typing import IO, Any

import numpy as np

from carmajax.files.formats import text
from carmajax.files.formats.base import (
    Cells,
    Choices,
    Field,
    Fields,
    lacking,
    one_of,
    parsing,
    require_library,
    whole,
)
from carmajax.files.formats.decoding import decoded

# The columns of Kepler's, K2's and TESS's light curves, the preferred first.
_MISSIONS = {
    "time": ("TIME",),
    "value": ("PDCSAP_FLUX", "SAP_FLUX"),
    "flags": ("QUALITY", "SAP_QUALITY"),
}
# The quality flags that lightkurve 2.6 masks by default. K2's telescope is Kepler.
_HARMFUL = {"KEPLER": 1_130_799, "TESS": 17_087}


def _field(title: str, column: Any) -> Field:
    import pandas as pd
    from astropy.time import Time, TimeDelta

    unit = getattr(column, "unit", None)
    if isinstance(column, TimeDelta):
        column, unit = column.to_value("jd"), "d"
    elif isinstance(column, Time):
        counted = np.asarray(column.value).dtype.kind == "f"
        unit = f"{column.format}, {column.scale}" if counted else None
        column = column.value if counted else column.datetime64
    hidden = np.broadcast_to(getattr(column, "mask", False), np.shape(column))
    data = np.asarray(getattr(column, "unmasked", column))
    values = pd.Series(data.astype(data.dtype.newbyteorder("=")))
    if data.dtype.kind in "iub" and hidden.any():
        values = values.convert_dtypes()
    return Field(title, values.mask(hidden) if hidden.any() else values, str(unit or "") or None)


def _unrolled(table: Any) -> Any:
    """Return a table of one row of vectors with a row for each of their entries."""
    from astropy.table import Column, MaskedColumn, Table

    cells = {name: x[0] for name, x in table.columns.items() if isinstance(x, Column)}
    lengths = [len(x) for x in cells.values() if np.ndim(x) == 1]
    if not lengths:
        return table
    length, unrolled = max(lengths, key=lambda x: (lengths.count(x), x)), Table()
    for name, cell in cells.items():
        rows = cell if np.shape(cell) == (length,) else table[name].repeat(length, axis=0)
        unrolled[name] = MaskedColumn(rows, unit=table[name].unit)
    return unrolled


def _fields(name: str, table: Any, notes: list[str], units: dict | None = None) -> Fields:
    from astropy.coordinates import SkyCoord

    table = _unrolled(table) if len(table) == 1 else table
    flat = [x for x in table.colnames if table[x].ndim == 1 and not isinstance(table[x], SkyCoord)]
    if nested := [x for x in table.colnames if x not in flat]:
        notes.append(f"columns of arrays are left out: {', '.join(nested)}")
    fields = [_field(x, table[x]) for x in flat]
    return Fields(
        name, [x._replace(unit=(units or {}).get(x.title, x.unit)) for x in fields], notes
    )


def _with_nulls(part: Any, table: Any) -> Any:
    """Return a FITS table whose null values are masked. They are given before any scaling."""
    from astropy.table import MaskedColumn

    for column in part.columns:
        if isinstance(column.null, int) and (column.bscale or column.bzero):
            stored = part.data.view(np.ndarray)[column.name]
            table[column.name] = MaskedColumn(part.data[column.name], mask=stored == column.null)
    return table


def read_fits(file: IO[bytes], choices: Choices) -> Fields:
    require_library("astropy", "FITS")
    from astropy.io import fits
    from astropy.table import Table

    raw = whole(file)
    with parsing("FITS file"), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", message=".*(truncated|Error validating header)")
        parts = list(fits.open(io.BytesIO(raw), lazy_load_hdus=False, memmap=False))
        tables = [x for x in parts if type(x) in (fits.BinTableHDU, fits.TableHDU)]
        for part in tables:
            if part.fileinfo()["datLoc"] + part.size > len(raw):
                raise EOFError("it is cut short")
            if part.verify_datasum() == 0:
                raise ValueError("its data do not match their checksum")
        names, sizes = [x.name for x in tables], [int(x.header["NAXIS2"]) for x in tables]
    if not tables:
        raise ValueError("the file holds no table; it may be an image")
    place, notes = one_of(names, sizes, choices.table)
    with parsing("FITS file"), warnings.catch_warnings(action="ignore"):
        units = {x.name: x.unit for x in tables[place].columns if x.unit}
        table = _with_nulls(tables[place], Table.read(tables[place]))
        fields = _fields("FITS", table, notes, units)
        missions = [str(x.header.get("TELESCOP")).upper() for x in (tables[place], parts[0])]
    fields.harmful = next((_HARMFUL[x] for x in missions if x in _HARMFUL), None)
    titles = {x.title.upper(): x.title for x in fields.fields}
    if "TIME" in titles:
        for role, usual in _MISSIONS.items():
            if present := [titles[x] for x in usual if x in titles]:
                fields.usual[role] = present[0]
    return fields


def read_votable(file: IO[bytes], choices: Choices) -> Fields:
    require_library("astropy", "VOTable")
    from astropy.io import votable

    raw = whole(file)
    if re.search(rb"<(\w+:)?STREAM[^>]*href|<!ENTITY", raw):
        raise ValueError("the VOTable refers to data outside it, which are not fetched")
    with parsing("VOTable"), warnings.catch_warnings(action="ignore"):
        # Or a cell that is no number would count as missing.
        warnings.simplefilter("error", votable.exceptions.W30)
        # Astropy would set memory aside for as many rows as the file claims.
        raw = re.sub(rb"""(<(?:\w+:)?TABLE\b[^>]*?)\snrows\s*=\s*["'][^>"']*["']""", rb"\1", raw)
        parsed = votable.parse(io.BytesIO(raw), verify="warn")
        tables = list(parsed.iter_tables())
        status = {x.value: x.content for x in parsed.iter_info() if x.name == "QUERY_STATUS"}
    if "ERROR" in status:
        reason = " ".join((status["ERROR"] or "no reason is given").split())[:200]
        raise ValueError(f"the VOTable reports that its query failed ({reason}); run it again")
    names, sizes = [x.name or "" for x in tables], [len(x.array) for x in tables]
    place, notes = one_of(names, sizes, choices.table)
    if "OVERFLOW" in status:
        notes.append("the query met the service's limit on rows (OVERFLOW), so some are missing")
    with parsing("VOTable"), warnings.catch_warnings(action="ignore"):
        return _fields("VOTable", tables[place].to_table(use_names_over_ids=True), notes)


def _read_ascii(name: str, file: IO[bytes], choices: Choices) -> Cells | Fields:
    """These are text too, and are read as such with a separator, or without astropy."""
    if choices.separator is not None:
        return text.read(file, choices)
    if importlib.util.find_spec("astropy") is None:
        cells = text.read(file, choices)
        cells.notes.append(f"read as plain text, for {lacking('astropy', name)}")
        return cells
    from astropy.table import Table

    _, notes = one_of([""], [1], choices.table)
    lines = decoded(file, choices.encoding, notes, lambda x: "".join(x).splitlines())
    with parsing(f"{name} table"), warnings.catch_warnings(action="ignore"):
        return _fields(name, Table.read(lines, format=f"ascii.{name.lower()}", guess=False), notes)


def read_ecsv(file: IO[bytes], choices: Choices) -> Cells | Fields:
    return _read_ascii("ECSV", file, choices)


def read_ipac(file: IO[bytes], choices: Choices) -> Cells | Fields:
    return _read_ascii("IPAC", file, choices)
