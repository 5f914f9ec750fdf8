"""The table of results: parts as they come, and then one Parquet or CSV file."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from carmajax.core.types import Arrow
from carmajax.core.writing import replacing
from carmajax.files.values import as_text

SUFFIXES = (".parquet", ".csv")


def part_path(folder: Path, settings: str, rows: Arrow) -> Path:
    """A part is named by all that it depends on, so a resumed run can never take a wrong one."""
    import pyarrow as pa

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_table(rows.combine_chunks())
    name = hashlib.sha256(settings.encode())
    name.update(sink.getvalue())
    return folder / f"part-{name.hexdigest()[:32]}.parquet"


def write_part(path: Path, table: Arrow) -> None:
    from pyarrow import parquet

    with replacing(path) as file:
        parquet.write_table(table, file, write_page_checksum=True)


def read_part(part: Path | Arrow) -> Arrow | None:
    """None for one that is absent or damaged."""
    import pyarrow as pa
    from pyarrow import parquet

    if not isinstance(part, Path):
        return part
    try:
        with parquet.ParquetFile(part, page_checksum_verification=True) as file:
            return file.read(use_threads=False)
    except (OSError, pa.ArrowException):
        return None


def uniform(parts: Sequence[Path | Arrow], schema: Arrow) -> Iterator[Arrow]:
    """With nulls in the columns that a part lacks."""
    import pyarrow as pa

    for part in parts:
        if (table := read_part(part)) is None:
            raise ValueError(f"{part} was damaged or removed during the run; run it again")
        present = dict(zip(table.column_names, table.columns))
        columns = [present.get(x.name, pa.nulls(len(table))).cast(x.type) for x in schema]
        yield pa.table(columns, schema)


def _for_spreadsheets(table: Arrow) -> Arrow:
    import pyarrow as pa

    columns = [
        pa.array([x and as_text(x) for x in column.to_pylist()], column.type)
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        else column
        for column in table.columns
    ]
    return pa.table(columns, list(map(as_text, table.column_names)))


class Written(NamedTuple):
    path: Path
    checksum: str  # by which a later run's table is told from this one


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_whole(out: Path, parts: Sequence[Path | Arrow], schema: Arrow) -> Written:
    _write(out, parts, schema)
    return Written(out, _checksum(out))


def _write(out: Path, parts: Sequence[Path | Arrow], schema: Arrow) -> None:
    from pyarrow import csv, parquet

    with replacing(out) as file:
        if out.suffix.lower() == ".csv":
            for i, table in enumerate(uniform(parts, schema)):
                csv.write_csv(
                    _for_spreadsheets(table), file, csv.WriteOptions(include_header=not i)
                )
            return
        with parquet.ParquetWriter(file, schema) as writer:
            for table in uniform(parts, schema):
                writer.write_table(table)


def read_whole(written: Written, schema: Arrow) -> Arrow:
    import pyarrow as pa
    from pyarrow import compute, csv, parquet

    if not (out := written.path).is_file() or _checksum(out) != written.checksum:
        raise ValueError(
            f"{out} has been replaced or removed since this run wrote it; fit again, and give "
            "each run its own out"
        )
    if out.suffix.lower() != ".csv":
        return parquet.read_table(out)
    table = csv.read_csv(
        out,
        csv.ReadOptions(column_names=schema.names, skip_rows=1),
        csv.ParseOptions(newlines_in_values=True),
        csv.ConvertOptions(column_types=schema),
    )
    for i, field in enumerate(schema):
        if pa.types.is_string(field.type) or pa.types.is_large_string(field.type):
            plain = compute.replace_substring_regex(table[i], r"^'(\s*[=+\-@])", r"\1")
            table = table.set_column(i, field, plain)
    return table
