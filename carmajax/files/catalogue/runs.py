"""An external sort by label: runs of rows in order, from which ranges of labels are then cut.

An object's rows may be anywhere, so each piece is sorted to disk first. Memory holds one run, or
one range, and a few hundred labels for each run.
"""

import bisect
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carmajax.core.types import Arrow
from carmajax.files.catalogue.columns import LABEL

_MARKS = 256


class Run(NamedTuple):
    rows: Path | Arrow  # an Arrow file, or the table itself
    size: int
    marks: Arrow  # labels at even steps, from the first to the last
    levels: dict[str, list[Hashable]]  # of the bands, and of each regressor of text

    def table(self) -> Arrow:
        import pyarrow as pa

        if not isinstance(self.rows, Path):
            return self.rows
        return pa.ipc.open_file(pa.memory_map(str(self.rows))).read_all()


def sorted_run(table: Arrow, path: Path | None) -> Run:
    """Rows of one label keep their order."""
    import pyarrow as pa
    from pyarrow import compute

    labels = table[LABEL]
    if absent := compute.sum(compute.is_null(labels, nan_is_null=True)).as_py():
        raise ValueError(f"{absent} row(s) have no label in the column of by; drop or label them")
    if compute.any(compute.less(labels[1:], labels[:-1])).as_py():
        table = table.take(compute.sort_indices(labels))
    table = table.combine_chunks()
    marks = table[LABEL].take(np.linspace(0, len(table) - 1, _MARKS).astype(int))
    texts = [x.name for x in table.schema if x.type == pa.large_string()]
    texts = [name for name in texts if name.startswith("regressors")]
    texts += ["band"] * ("band" in table.column_names)
    levels = {name: table[name].unique().drop_null().to_pylist() for name in texts}
    if path is not None:
        with pa.ipc.new_file(str(path), table.schema) as file:
            file.write_table(table)
    return Run(path or table, len(table), marks, levels)


def with_like_labels(runs: list[Run]) -> list[Run]:
    """Return runs whose labels are all text, if some are: 100 is a number only without 007."""
    import pyarrow as pa

    if not any(x.marks.type == pa.large_string() for x in runs):
        return runs

    def as_text(run: Run) -> Run:
        table = run.table()
        table = table.set_column(0, LABEL, table[LABEL].cast(pa.large_string()))
        return sorted_run(
            table, run.rows.with_suffix(".text") if isinstance(run.rows, Path) else None
        )

    return [as_text(x) if pa.types.is_integer(x.marks.type) else x for x in runs]


class Range(NamedTuple):
    """The labels from `low` up to `high`, without it. None is no bound."""

    low: object
    high: object
    runs: list[Path | Arrow]

    def table(self) -> Arrow:
        """The rows, by label."""
        import pyarrow as pa
        from pyarrow import compute

        parts = [_cut(Run(x, 0, None, {}).table(), self.low, self.high) for x in self.runs]
        try:
            table = pa.concat_tables(parts, promote_options="permissive")
        except pa.ArrowException as error:
            raise ValueError(f"the files' columns differ in their types: {error}") from error
        return table.take(compute.sort_indices(table[LABEL])) if len(parts) > 1 else table


def _cut(table: Arrow, low: object, high: object) -> Arrow:
    first, last = (
        end if x is None else bisect.bisect_left(table[LABEL], x, key=lambda y: y.as_py())  # type: ignore[call-overload]
        for x, end in ((low, 0), (high, len(table)))
    )
    # A copy, which holds neither the file's mapping nor the rest of the table.
    return table.take(np.arange(first, last))


def ranges(runs: Sequence[Run], rows: float) -> Iterator[Range]:
    """Of about so many rows each, in the order of the labels."""
    import pyarrow as pa
    from pyarrow import compute

    kinds = {
        "whole numbers" if pa.types.is_integer(x.marks.type) else str(x.marks.type) for x in runs
    }
    if len({x.removeprefix("large_") for x in kinds}) > 1:
        raise ValueError(f"the files' labels are of different types: {', '.join(sorted(kinds))}")
    tables = [pa.table({LABEL: x.marks}) for x in runs]
    marks = pa.concat_tables(tables, promote_options="permissive")[LABEL]
    order = compute.sort_indices(marks).to_numpy()
    below = np.repeat([x.size / _MARKS for x in runs], _MARKS)[order].cumsum()
    cuts = np.searchsorted(below, np.arange(rows, below[-1] - rows / 2, rows))
    bounds = [None, *marks.take(order[cuts]).unique().to_pylist(), None]
    ends = [(x.marks[0].as_py(), x.marks[-1].as_py()) for x in runs]
    for low, high in zip(bounds, bounds[1:]):
        within = [
            x.rows if isinstance(x.rows, Path) else _cut(x.rows, low, high)
            for x, (first, last) in zip(runs, ends)
            if (low is None or last >= low) and (high is None or first < high)
        ]
        if within:
            yield Range(low, high, within)
