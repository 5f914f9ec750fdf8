"""A catalogue from its files to its table of results, in memory that does not grow with it."""

import contextlib
import dataclasses
import itertools
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from carmajax.batch.engine import Execution, progress_bar, run_chunks
from carmajax.core import version
from carmajax.core.devices import accelerator
from carmajax.core.fingerprints import digest
from carmajax.core.tasks import Task
from carmajax.core.types import Arrow, Record
from carmajax.files.catalogue import output
from carmajax.files.catalogue.columns import LABEL, Rows, Selected
from carmajax.files.catalogue.runs import Range, Run, ranges, sorted_run, with_like_labels
from carmajax.files.catalogue.sources import RUN, Piece
from carmajax.results.catalogue.objects import FACTS, Recipe, result_table

# The fewest and the most objects in a range, unless the user says.
_FEWEST, _MOST = 256, 4096
# On an accelerator. Ranges are cut from a sample of labels, so this is safely below a power of two.
_FILLING = 15_000


class Finished(NamedTuple):
    results: Path | output.Written | Arrow
    schema: Arrow
    objects: int
    failed: int
    converged: int


def _as_job(function: Callable[..., Record], *arguments: object) -> Task[Record]:
    yield []
    return function(*arguments)


def _each(
    function: Callable[..., Record], items: Iterable, engine: str, execution: Execution
) -> Iterator[tuple[int, Record]]:
    """Each item's number and result. A fault here is a whole file's, and stops the run."""
    chunks = ([(i, (x,))] for i, x in items)
    with contextlib.closing(
        run_chunks(partial(_as_job, function), chunks, engine, execution)
    ) as results:  # type: ignore[type-var]
        for index, record in itertools.chain.from_iterable(results):
            if "failure" in record:
                raise ValueError(record["failure"])
            yield index, record


def _sort(selected: Selected, folder: Path, numbered: tuple[int, Piece]) -> Record:
    number, piece = numbered
    try:
        runs, notes = [], []
        for i, rows in enumerate(piece.rows(selected)):
            runs.append(sorted_run(rows.table, folder / f"{number}-{i}.arrow"))
            notes += rows.notes
        return {"runs": runs, "notes": notes}
    except ValueError as error:
        raise ValueError(f"{piece.path}: {error}") from error


def _summed(notes: list[str]) -> list[str]:
    """Return the pieces' notes once each, with the counts that begin them added up."""
    counts: dict[str, int] = {}
    for note in notes:
        count, _, rest = note.partition(" ")
        text, added = (rest, int(count)) if count.isdigit() else (note, 0)
        counts[text] = counts.get(text, 0) + added
    return [f"{count} {text}" if count else text for text, count in counts.items()]


@contextlib.contextmanager
def sorted_runs(
    source: list[Piece] | Rows, selected: Selected, folder: Path | None, execution: Execution
) -> Iterator[tuple[list[Run], list[str]]]:
    """With the notes of the reading. Those of files lie in `folder`, or in a temporary one."""
    if isinstance(source, Rows):
        yield [sorted_run(source.table, None)], source.notes
        return
    for stale in folder.glob(".sorted-*") if folder else ():
        shutil.rmtree(stale, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=".sorted-", dir=folder) as scratch:
        job, records = partial(_sort, selected, Path(scratch)), {}
        with progress_bar(execution.progress, len(source), unit="piece") as bar:
            here = Execution(workers=execution.workers if execution.executor is None else None)
            for index, record in _each(job, enumerate(enumerate(source)), "threads", here):
                records[index] = record
                bar.update()
        runs, notes = (
            [x for i in sorted(records) for x in records[i][k]] for k in ("runs", "notes")
        )
        yield with_like_labels(runs), _summed(notes)


def _fit(recipe: Recipe, folder: Path | None, inner: Execution, labels: Range) -> Record:
    rows, path, table = labels.table(), None, None
    if not len(rows):
        return {"rows": 0}
    if folder is not None:
        path = output.part_path(folder, digest((version.__version__, vars(recipe))), rows)
        table = output.read_part(path)
    if table is None:
        table = result_table(rows, recipe, inner)
        if path is not None:
            output.write_part(path, table)
    counts = (np.isnan(table["loglik"].to_numpy()).sum(), table["converged"].to_numpy().sum())
    part = Finished(path or table, table.schema, len(table), *map(int, counts))
    return {"rows": len(rows), "part": part}


def _rows_in_a_range(runs: list[Run], objects: int | None, accelerated: bool) -> float:
    total = sum(x.size for x in runs)
    first = next(x for x in map(Range.table, ranges(runs, RUN / 16)) if len(x))
    each = len(first) / len(first[LABEL].unique())
    if objects is not None:
        return max(objects * each, total / (128 * len(runs)))
    if accelerated:
        return min(_FILLING * each, 4 * RUN)
    return min(float(np.clip(total / each / 16, _FEWEST, _MOST)) * each, RUN / 2)


def _schema(parts: list[Finished], recipe: Recipe) -> Arrow:
    """The label, any order, the estimates, their errors, the facts, and then any features."""
    import pyarrow as pa

    fields = pa.unify_schemas([x.schema for x in parts], promote_options="permissive")
    names = set(fields.names)

    def place(name: str) -> int:
        kinds = (
            name == recipe.titles["group"][0],
            name in ("p", "q") and recipe.orders is not None,
            f"stderr[{name}]" in names,
            name.startswith("stderr["),
            name in FACTS,
            True,
        )
        return kinds.index(True)

    ordered = sorted(fields.names, key=place)
    if recipe.orders is not None:  # whichever order the first object had
        ordered.sort(key=lambda x: (place(x), _by_kind(x) if place(x) != 4 else (0, "")))
    return pa.schema([fields.field(x) for x in ordered])


def _by_kind(name: str) -> tuple[int, str]:
    bare = name.partition("[")[2][:-1] if name.startswith(("stderr[", "lower[", "upper[")) else name
    return not bare[1:2].isdigit(), f"{bare} {name != bare} {name}"


def fit_ranges(
    runs: list[Run], recipe: Recipe, folder: Path | None, out: Path | None, execution: Execution
) -> Finished:
    """Parts are kept in `folder` as they come, and are then joined in `out`, or in memory."""
    import pyarrow as pa

    total, engine = sum(x.size for x in runs), execution.engine
    accelerated = (
        engine in ("auto", "vmap") and not execution.executor and accelerator() is not None
    )
    cuts = ranges(runs, _rows_in_a_range(runs, execution.chunk_size, accelerated))
    if execution.executor and folder is None:  # the workers may not see this machine's files
        cuts = (Range(None, None, [x.table()]) for x in cuts)
    todo, parts = enumerate(cuts), dict[int, Finished]()
    local = Execution(engine, execution.workers, progress=False)
    # A worker of an executor may have a card of its own.
    inner = Execution("auto" if execution.executor else "threads", 1, progress=False)
    each = partial(_fit, recipe, folder, inner)
    # The first range has all cores, and compiles for the others. Devices take all, one by one.
    one_by_one = engine == "vmap" or accelerated
    whole = itertools.islice(todo, 0 if execution.executor else None if one_by_one else 1)
    with progress_bar(execution.progress, total, unit="row") as bar:
        first = ((i, _fit(recipe, folder, local, x)) for i, x in whole)
        if engine == "auto":  # all but the plainest fits spend much of their time in Python
            busy = recipe.orders or recipe.features or recipe.spec.keywords["order"] != (1, 0)
            engine = "processes" if busy and total > RUN / 16 else "threads"
        for index, record in itertools.chain(first, _each(each, todo, engine, execution)):
            bar.update(record["rows"])
            parts |= {index: record["part"]} if record["rows"] else {}
    finished = [parts[i] for i in sorted(parts)]
    schema, tables = _schema(finished, recipe), [x.results for x in finished]
    objects, failed, converged = np.sum([x[2:] for x in finished], axis=0).tolist()
    # A run in which all fail leaves any earlier table in place.
    if out is None or failed == objects:
        results = pa.concat_tables(output.uniform(tables, schema))
    else:
        results = output.write_whole(out, tables, schema)
    return Finished(results, schema, objects, failed, converged)


def clear(folder: Path) -> None:
    """Of the parts, and of the folder if nothing else is in it."""
    for path in [*folder.glob("part-*.parquet"), *folder.glob(".pending-*")]:
        path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()


def with_levels(recipe: Recipe, runs: list[Run]) -> Recipe:
    """All objects have the same columns of results, and so the same bands and first levels."""
    levels: dict[str, set] = defaultdict(set)
    for name, of_run in (x for run in runs for x in run.levels.items()):
        levels[name].update(of_run)
    bands, references = sorted(levels.pop("band", ())), {k: min(x) for k, x in levels.items() if x}
    return dataclasses.replace(
        recipe, bands=bands, checks=recipe.checks._replace(references=references)
    )
