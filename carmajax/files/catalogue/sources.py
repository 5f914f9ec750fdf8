"""What a catalogue is made of: a table in memory, or pieces of files."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carmajax.data.labelled.calendar import is_pandas
from carmajax.files.catalogue import columns, folders
from carmajax.files.catalogue.columns import Rows, Selected
from carmajax.files.formats.base import parsing
from carmajax.files.formats.frames import with_units
from carmajax.files.formats.nested import Flat, flattened, titles_of
from carmajax.files.reading import Request

# So many rows are held at a time.
RUN = 2**20
# The roles of the columns are found from about so many rows, of up to so many pieces.
_SAMPLE, _SAMPLED = 2**14, 4


def _stamp(path: Path) -> tuple[int, ...]:
    facts = path.stat()
    return facts.st_size, facts.st_mtime_ns, facts.st_ino


class Piece(NamedTuple):
    path: Path
    stamp: tuple[int, ...]  # by which a change of the file shows
    groups: list[int] | None = None  # some row groups of a Parquet file; None for another file
    depth: float = 1.0  # the entries in a row's lists

    def batches(
        self, rows: int, measures: Sequence[str], selected: Selected | None
    ) -> Iterator[Flat]:
        """Yield about so many rows at a time, with the lists of the `measures` written out."""
        import pyarrow as pa
        from pyarrow import parquet

        options = {"page_checksum_verification": True, "buffer_size": 2**20}
        with parsing("Parquet file"):
            file = parquet.ParquetFile(self.path, **options)
        with file:
            schema, keys = file.schema_arrow, folders.partitions(self.path)
            holders = {title: leaf.column for leaf, title in titles_of(schema).items()}
            holders = {x.strip(): x for x in schema.names} | holders
            needed = selected and list({holders[x]: 0 for x in selected.used if x in holders})
            size = max(int(rows / self.depth), 1)
            batches = file.iter_batches(size, self.groups, needed, use_threads=False)
            while True:
                with parsing("Parquet file"):
                    batch = next(batches, None)
                if batch is None:
                    return
                table = pa.Table.from_batches([batch]).replace_schema_metadata(schema.metadata)
                table = with_units(table).replace_schema_metadata()
                for key in (x for x in keys if x not in holders):
                    text = pa.repeat(pa.scalar(keys[key], pa.large_string()), len(table))
                    is_object = selected and [key] == selected.titles["group"]
                    table = table.append_column(key, columns.numbered(text) if is_object else text)
                yield flattened(table, measures, schema)

    def rows(self, selected: Selected) -> Iterator[Rows]:
        if not self.path.exists() or _stamp(self.path) != self.stamp:
            raise ValueError(f"{self.path} has changed since the run began; fit it again")
        for rows in self._rows(selected):
            selected.require_same(rows.selected)
            yield rows

    def _rows(self, selected: Selected) -> Iterator[Rows]:
        if self.groups is None:
            yield columns.of_file(self.path, selected.request)
            return
        titles = selected.titles
        for flat in self.batches(RUN, titles["time"] + titles["value"], selected):
            yield columns.of_arrow(flat.table, selected)


def paths_of(source: object, spared: list[Path]) -> list[Path] | None:
    """The files, or None for a table in memory. A folder's results are `spared`."""
    given: list = list(source) if isinstance(source, list | tuple) else [source]
    if not given or not all(isinstance(x, str | os.PathLike) for x in given):
        return None
    distinct: dict[Path, Path] = {}
    for path in (Path(os.path.abspath(Path(x).expanduser())) for x in given):
        if path.resolve() in spared:
            raise ValueError(f"out would overwrite the catalogue's own file {path}")
        if not (files := list(folders.parquet_files(path, spared)) if path.is_dir() else [path]):
            raise ValueError(f"the folder {path} holds no Parquet file; name other files")
        # A file counts once, however many links lead to it.
        for file in files:
            distinct.setdefault(file.resolve(), file)
    return list(distinct.values())


def pieces_of(path: Path) -> Iterator[Piece]:
    from pyarrow import parquet

    stamp = _stamp(path)
    if not folders.is_parquet(path):
        yield Piece(path, stamp)
        return
    with parsing(f"Parquet file {path}"):
        facts = parquet.read_metadata(path)
    groups, rows, entries = list[int](), 0, 0
    for i, group in enumerate(map(facts.row_group, range(facts.num_row_groups))):
        groups, rows = [*groups, i], rows + group.num_rows
        entries += max((group.column(j).num_values for j in range(group.num_columns)), default=0)
        if rows and (entries > RUN // 2 or i == facts.num_row_groups - 1):
            yield Piece(path, stamp, groups, max(entries / rows, 1.0))
            groups, rows, entries = [], 0, 0


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def selected_in(pieces: list[Piece], request: Request) -> Selected:
    import pyarrow as pa

    if pieces[0].groups is None:
        return columns.of_file(pieces[0].path, request).selected
    for option in ("separator", "encoding", "sheet", "table"):
        if getattr(request.choices, option) is not None:
            raise ValueError(f"--{option} is not for Parquet files")
    samples, measures = [], request.choices.measures
    for piece in (pieces[i] for i in _spread(len(pieces), _SAMPLED) if pieces[i].groups):
        try:
            samples.append(next(piece.batches(_SAMPLE // _SAMPLED, measures, None)))
        except ValueError as error:
            raise ValueError(f"{piece.path}: {error}") from error
    alike = [x.table for x in samples if x.table.schema == samples[0].table.schema]
    return _of_sample(samples[0]._replace(table=pa.concat_tables(alike)), request)


def _of_sample(sample: Flat, request: Request) -> Selected:
    import pyarrow as pa

    plain = [i for i, x in enumerate(sample.table.schema) if not pa.types.is_nested(x.type)]
    return columns.of_sample(sample._replace(table=sample.table.select(plain)), request)


def in_memory(source: object, request: Request) -> Rows:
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
    flat = flattened(with_units(table).replace_schema_metadata(), request.choices.measures)
    # Stretches from both ends, for the table may be sorted by its bands.
    half, rows = _SAMPLE // 2, flat.table
    ends = rows if len(rows) <= _SAMPLE else pa.concat_tables([rows[:half], rows[-half:]])
    return columns.of_arrow(rows, _of_sample(flat._replace(table=ends), request))
