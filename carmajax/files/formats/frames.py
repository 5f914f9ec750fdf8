"""Parquet, Feather and Stata files."""

import importlib.util
import io
import warnings
from typing import IO, Any

from carmajax.core.types import Frame
from carmajax.files.formats.base import (
    Choices,
    Field,
    Fields,
    lacking,
    parsing,
    require_size,
    whole,
)


def _fields(name: str, frame: Frame) -> Fields:
    import pandas as pd

    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        titles = ["" if x is None else x for x in frame.index.names]
        frame = frame.reset_index(names=titles, allow_duplicates=True)
    names = (" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns)
    return Fields(name, [Field(x.strip(), frame.iloc[:, j]) for j, x in enumerate(names)])


def _buffer(file: IO[bytes], name: str) -> Any:
    if importlib.util.find_spec("pyarrow") is None:
        raise ValueError(lacking("pyarrow", name))
    import pyarrow

    return pyarrow.BufferReader(whole(file))


def _frame(table: Any) -> Frame:
    import pandas as pd
    import pyarrow

    table.validate(full=True)
    # Plain integers with gaps would become floats, which cannot hold a long id.
    exact = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=exact.get, date_as_object=False)


def arrow_fields(table: Any) -> Fields:
    return _fields("Arrow", _frame(table))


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
    require_size(size)
    with parsing("Parquet file"):
        opened = parquet.ParquetFile(
            source, read_dictionary=worded, page_checksum_verification=True
        )
        return _fields("Parquet", _frame(opened.read()))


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
    with parsing("Feather file"):
        return _fields(
            "Feather", _frame(opened.read_all() if opened else feather.read_table(source))
        )


def read_stata(file: IO[bytes], choices: Choices) -> Fields:
    import pandas as pd

    raw = io.BytesIO(whole(file))
    with parsing("Stata file"), warnings.catch_warnings(action="ignore"):
        return _fields("Stata", pd.read_stata(raw, convert_categoricals=False))
