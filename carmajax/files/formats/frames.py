"""Parquet, Feather, Stata and SPSS files."""

import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import IO

from carmajax.core.types import Arrow, Frame
from carmajax.files.formats.base import (
    Choices,
    Field,
    Fields,
    parsing,
    require_library,
    require_size,
    whole,
)
from carmajax.files.formats.nested import Flat, flattened


def frame_fields(name: str, frame: Frame) -> Fields:
    import pandas as pd

    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        titles = ["" if x is None else x for x in frame.index.names]
        frame = frame.reset_index(names=titles, allow_duplicates=True)
    names = (" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns)
    return Fields(name, [Field(x.strip(), frame.iloc[:, j]) for j, x in enumerate(names)])


def _buffer(file: IO[bytes], name: str) -> Arrow:
    require_library("pyarrow", name)
    import pyarrow

    return pyarrow.BufferReader(whole(file))


def with_units(table: Arrow) -> Arrow:
    """Return an Arrow table whose fields have any units from astropy's description of it."""
    import pyarrow

    described = (table.schema.metadata or {}).get(b"table_meta_yaml", b"")
    units = dict(re.findall(rb"name: '?([^,'\n]+)'?(?:,|\n) +unit: '?([^,'}\n]+)", described))
    fields = [
        x.with_metadata({b"unit": units[x.name.encode()]}) if x.name.encode() in units else x
        for x in table.schema
    ]
    return pyarrow.table(table.columns, pyarrow.schema(fields, table.schema.metadata))


def arrow_fields(name: str, flat: Flat) -> Fields:
    import pandas as pd
    import pyarrow

    # Plain integers with gaps would become floats, which cannot hold a long id.
    exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    frame = flat.table.to_pandas(types_mapper=exact.get, date_as_object=False, use_threads=False)
    fields = frame_fields(name, frame)
    units = {x.name: (x.metadata or {}).get(b"unit", b"").decode() for x in flat.table.schema}
    fields.fields = [
        x._replace(unit=units.get(x.title) or None, aliases=flat.aliases.get(x.title, ()))
        for x in fields.fields
    ]
    return fields


def _read_arrow(name: str, read: Callable[[], Arrow], choices: Choices) -> Fields:
    with parsing(f"{name} file"):
        (table := read()).validate(full=True)
    flat = flattened(with_units(table), choices.measures)
    with parsing(f"{name} file"):
        return arrow_fields(name, flat)


def read_parquet(file: IO[bytes], choices: Choices) -> Fields:
    source = _buffer(file, "Parquet")
    from pyarrow import parquet

    with parsing("Parquet file"):
        facts = parquet.ParquetFile(source).metadata
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        parts = [x.column(j) for x in groups for j in range(x.num_columns)]
        size = sum(max(x.total_uncompressed_size, 8 * x.num_values) for x in parts)
        # Repeated words are kept once, so the size that the file states bounds what is read.
        worded = list({x.path_in_schema for x in parts if x.physical_type == "BYTE_ARRAY"})
        worded = [x for x in worded if x in facts.schema.to_arrow_schema().names]
    require_size(size)
    with parsing("Parquet file"):
        opened = parquet.ParquetFile(
            source, read_dictionary=worded, page_checksum_verification=True
        )
    return _read_arrow("Parquet", opened.read, choices)


def read_feather(file: IO[bytes], choices: Choices) -> Fields:
    source = _buffer(file, "Feather")
    import pyarrow
    from pyarrow import feather

    first, size = source.read_at(4, 0) == b"FEA1", 0  # that version has no compression
    with parsing("Feather file"):
        opened = None if first else pyarrow.ipc.open_file(source)
    for i in range(opened.num_record_batches if opened else 0):
        with parsing("Feather file"):
            size += opened.get_batch(i).nbytes  # type: ignore[union-attr]
        require_size(size)
    read = opened.read_all if opened else partial(feather.read_table, source)
    return _read_arrow("Feather", read, choices)


def read_stata(file: IO[bytes], choices: Choices) -> Fields:
    import pandas as pd

    raw = io.BytesIO(whole(file))
    with parsing("Stata file"), warnings.catch_warnings(action="ignore"):
        return frame_fields("Stata", pd.read_stata(raw, convert_categoricals=False))


def read_spss(file: IO[bytes], choices: Choices) -> Fields:
    require_library("pyreadstat", "SPSS data")
    import pyreadstat

    raw = io.BytesIO(whole(file))
    with parsing("SPSS file"), warnings.catch_warnings(action="ignore"):
        frame = pyreadstat.read_sav(raw, dates_as_pandas_datetime=True)[0]
        return frame_fields("SPSS", frame)
