"""One engine for every batch: it runs a task for each item, wherever that is quickest.

A compiled first stage may settle most members (see `bulk`). For the others there is the job: a
generator function from an item to a record (see `tasks` and `records`). A result depends on the
item alone, so chunks, workers, devices, hosts and restarts change it by rounding at most.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from carmajax.batch import cores, hosts, remote
from carmajax.batch.bulk import LEAST, Block, Bulk, run_bulk, send_bulk
from carmajax.batch.checkpoint import Checkpoint
from carmajax.batch.cores import Chunk, Finished, Job
from carmajax.batch.programs import FEWEST
from carmajax.batch.stacked import on_devices
from carmajax.core.devices import accelerator
from carmajax.core.fingerprints import digest
from carmajax.core.lanes.loops import taken
from carmajax.core.types import FilePath, Record
from carmajax.core.validation import as_choice, as_count, as_flag

ENGINES = ("auto", "threads", "processes", "vmap")
# A process must load JAX and trace the kernels again, which only this many members each repay.
_MEMBERS_PER_PROCESS = 128
_PROCESS_BYTES = 2**30
# A generous bound on the memory of a running fit, and of a waiting one, for each data value.
_RUNNING_BYTES, _WAITING_BYTES = 4096, 512
_MOST_THREADS = 8
_WIDEST = 1024


@dataclasses.dataclass(frozen=True)
class Execution:
    """The user's choices of how to run a batch, none of which changes its results."""

    engine: str = "auto"
    workers: int | None = None
    chunk_size: int | None = None
    checkpoint: FilePath | None = None
    progress: bool | None = None
    executor: object = None

    def __post_init__(self) -> None:
        as_choice(self.engine, "engine", ENGINES)
        for name in ("workers", "chunk_size"):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name)
        if self.progress is not None:
            as_flag(self.progress, "progress")
        if self.executor is not None:
            remote.as_executor(self.executor)
            if self.engine != "auto":
                raise ValueError("executor takes the place of engine; give only one of them")

    def first_stage(self, count: int) -> tuple[str, int, int | None]:
        """Return the engine, workers and chunk size of a `Bulk`, which holds no GIL."""
        filling = self.engine == "auto" and count >= FEWEST and accelerator() is not None
        if self.engine == "vmap" or filling:
            return "vmap", 1, self.chunk_size
        return "threads", self.workers or cores.core_count(), self.chunk_size

    def resolved(self, count: int, values: int) -> tuple[str, int, int]:
        """Return the same for `count` whole tasks, each with up to `values` numbers."""
        engine, memory = self.engine, cores.free_memory()
        if engine == "vmap":
            fitting = min(_WIDEST * jax.local_device_count(), memory // (values * _WAITING_BYTES))
            return "vmap", 1, min(self.chunk_size or max(1, fitting), count)
        room = max(1, memory // (_PROCESS_BYTES + values * _RUNNING_BYTES))
        workers = self.workers or min(cores.core_count(), room)
        if engine == "auto":
            repaid = min(workers, count // _MEMBERS_PER_PROCESS)
            engine = "processes" if repaid > 1 else "threads"
            workers = self.workers or (repaid if repaid > 1 else workers)
        if engine == "threads":
            return engine, self.workers or min(workers, _MOST_THREADS), self.chunk_size or 1
        return engine, workers, self.chunk_size or min(4, -(-count // (8 * workers)))


def run_chunks(
    job: Job, chunks: Iterable[Chunk], engine: str, execution: Execution
) -> Iterator[Finished]:
    """Whole chunks, on the executor if there is one, and otherwise on threads or processes."""
    if execution.executor is None:
        runner = cores.on_threads if engine == "threads" else cores.on_processes
        return runner(job, chunks, execution.workers or cores.core_count())
    sent = remote.mapped(
        execution.executor, partial(cores.run_chunk, job), chunks, execution.workers
    )
    return (finished for _, finished in sent)


def _compute(
    job: Job, arguments: Callable[[int], tuple], todo: np.ndarray, values: int, execution: Execution
) -> Generator[Finished]:
    if not len(todo):
        return
    if execution.executor is None:
        engine, workers, size = execution.resolved(len(todo), values)
        execution = dataclasses.replace(execution, workers=workers)
    else:
        engine, size = "", execution.chunk_size or 4
    chunks = (
        [(i, arguments(i)) for i in todo[first : first + size].tolist()]
        for first in range(0, len(todo), size)
    )
    if engine == "vmap":
        yield from on_devices(job, chunks, size)
    else:
        yield from run_chunks(job, chunks, engine, execution)


def progress_bar(wanted: bool | None, total: int, done: int = 0, unit: str = "fit") -> Any:
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched and jax.process_index() == 0 if wanted is None else wanted
    return tqdm(total=total, initial=done, disable=not shown, unit=unit, leave=bool(wanted))


def run_batch(
    job: Job,
    items: Sequence[object],
    execution: Execution,
    *,
    values: int,
    identity: Callable[[], Record],
    bulks: Callable[[int], Iterable[Bulk]] = lambda least: (),
    take: Callable[[Block], None] | None = None,
) -> Iterator[tuple[int, Record]]:
    """Each item's number and record, once, in any order. Every host gets them all.

    A member that raised has the record {"failure": reason}. `values` is the size of the largest
    data set. `identity` gives, by name, everything that the records depend on; it tells
    checkpoints and hosts of different batches apart.

    `bulks(least)` gives the sets of so many members or more that a compiled first stage may
    settle. Their results go to `take` as arrays, unless records are needed for saving or sending.
    """
    shared, store, prints = jax.process_count() > 1, None, {}
    if shared or execution.checkpoint is not None:
        prints = {name: digest(value) for name, value in identity().items()}
    if shared:
        hosts.require_agreement(prints | {"number of members": str(len(items))})
    wanted = np.arange(len(items)) % jax.process_count() == jax.process_index()
    share, to_share = int(wanted.sum()), []
    if execution.checkpoint is not None:
        store = Checkpoint(execution.checkpoint, prints)
        for index, record in store.members():
            if 0 <= index < len(items) and wanted[index]:
                wanted[index] = False
                to_share += [(index, record)] * shared
                yield index, record

    unsettled: dict[int, tuple[PyTree, int]] = {}

    def arguments(index: int) -> tuple:
        early = [taken(*unsettled.pop(index))] if index in unsettled else []
        return items[index], *early

    def compute() -> Generator[Finished]:
        engine, workers, size = execution.first_stage(len(items))
        for bulk in bulks(1 if execution.engine == "vmap" else LEAST) if wanted.any() else ():
            if execution.executor is None:
                blocks = run_bulk(bulk, wanted, engine, workers, size)
            else:
                blocks = send_bulk(
                    bulk, wanted, execution.executor, execution.workers, execution.chunk_size
                )
            for block, rest in blocks:
                unsettled.update(
                    {i: (rest.results, j) for j, i in enumerate(rest.members.tolist())}
                )
                wanted[block.members] = False
                if take is None or store or shared:
                    yield list(block.records())
                else:
                    take(block)
                    bar.update(len(block.members))
        yield from _compute(job, arguments, np.flatnonzero(wanted), max(values, 1), execution)

    with contextlib.ExitStack() as stack:
        done = share - int(wanted.sum())
        bar = stack.enter_context(progress_bar(execution.progress, share, done))
        if store:
            stack.callback(store.flush)
        for finished in stack.enter_context(contextlib.closing(compute())):
            bar.update(len(finished))
            to_share += finished * shared
            for index, record in finished:
                if store:
                    store.add(index, record)
                yield index, record
    if shared:
        yield from hosts.gather(to_share)
