"""What a catalogue is made of: a table in memory, or pieces of files."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from carmajax.data.labelled.calendar import is_pandas
from carmajax.files.catalogue import columns
from carmajax.files.catalogue.columns import Arrow, Selected
from carmajax.files.formats.base import parsing
from carmajax.files.reading import Request

# So many rows are held at a time.
RUN = 2**20
_SAMPLE = 2**14


class Piece(NamedTuple):
    path: Path
    groups: list[int] | None  # some row groups of a Parquet file; None for a whole other file

    def tables(self, selected: Selected) -> Iterator[Arrow]:
        import pyarrow as pa
        from pyarrow import parquet

        if self.groups is None:
            table, own = columns.of_file(self.path, selected.request)
            if own.titles != selected.titles:
                raise ValueError(f"it has the columns {own.used}, and the first {selected.used}")
            yield table
            return
        with parquet.ParquetFile(
            self.path, page_checksum_verification=True, buffer_size=2**20
        ) as file:
            if absent := [x for x in selected.used if x not in file.schema_arrow.names]:
                raise ValueError(f"it has no column {absent[0]!r}")
            batches = file.iter_batches(RUN, self.groups, selected.used, use_threads=False)
            while True:
                with parsing("Parquet file"):
                    batch = next(batches, None)
                if batch is None:
                    return
                yield columns.by_role(pa.Table.from_batches([batch]), selected)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def paths_of(source: object, spared: list[Path]) -> list[Path] | None:
    """The files, or None for a table in memory. A folder's results are `spared`."""
    given: list = list(source) if isinstance(source, list | tuple) else [source]
    if not given or not all(isinstance(x, str | os.PathLike) for x in given):
        return None
    found: list[Path] = []
    for path in (Path(x).expanduser().resolve() for x in given):
        if path in spared:
            raise ValueError(f"out would overwrite the catalogue's own file {path}")
        own = [path]
        if path.is_dir():
            # Writers keep their notes and unfinished files under such names.
            own = [x for x in sorted(path.rglob("*")) if x.is_file()]
            own = [x for x in own if not any(y[0] in "._" for y in x.relative_to(path).parts)]
            own = [x for x in own if not any(x.is_relative_to(y) for y in spared)]
            own = [x for x in own if x.suffix in (".parquet", ".pq") or _is_parquet(x)]
            if not own:
                raise ValueError(f"the folder {path} holds no Parquet file; name other files")
        found += own
    return list(dict.fromkeys(found))


def pieces_of(path: Path) -> Iterator[Piece]:
    from pyarrow import parquet

    if path.suffix not in (".parquet", ".pq") and not _is_parquet(path):
        yield Piece(path, None)
        return
    with parsing(f"Parquet file {path}"):
        facts = parquet.read_metadata(path)
    groups, rows = list[int](), 0
    for i in range(facts.num_row_groups):
        groups, rows = [*groups, i], rows + facts.row_group(i).num_rows
        if rows and (rows > RUN // 2 or i == facts.num_row_groups - 1):
            yield Piece(path, groups)
            groups, rows = [], 0


def selected_in(piece: Piece, request: Request) -> Selected:
    import pyarrow as pa
    from pyarrow import parquet

    if piece.groups is None:
        return columns.of_file(piece.path, request)[1]
    choices = request.choices._asdict() | {"date_order": request.date_order, "missing": None}
    if unused := [name for name, x in choices.items() if x is not None]:
        raise ValueError(f"--{unused[0].replace('_', '-')} is not for Parquet files")
    with parsing(f"Parquet file {piece.path}"), parquet.ParquetFile(piece.path) as file:
        flat = [x.name for x in file.schema_arrow if not pa.types.is_nested(x.type)]
        sample = next(file.iter_batches(_SAMPLE, piece.groups, flat))
    return columns.of_sample(pa.Table.from_batches([sample]), request)


def in_memory(source: object, request: Request) -> tuple[Arrow, Selected]:
    """Of pandas, polars, Arrow, or a dict of columns."""
    import pyarrow as pa

    try:
        if is_pandas(source, "DataFrame"):
            named = [x for x in source.index.names if x is not None and x not in source.columns]
            frame = (source.reset_index(named) if named else source).rename(columns=str)
            table = pa.Table.from_pandas(frame, preserve_index=False)
        else:
            table = pa.table(source)
    except (TypeError, ValueError, AttributeError, pa.ArrowException) as error:
        raise TypeError(
            "with by=, ys must be a table whose columns each have one type, a file, or a folder "
            f"of Parquet files: {error}"
        ) from error
    if not table.num_rows:
        raise ValueError("the catalogue is empty")
    flat = [x.name for x in table.schema if not pa.types.is_nested(x.type)]
    selected = columns.of_sample(table.select(flat).slice(0, _SAMPLE), request)
    return columns.by_role(table, selected), selected
