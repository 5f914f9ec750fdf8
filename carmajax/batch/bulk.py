"""The first stage of a batch: one compiled call for a whole chunk of members.

It leaves some members unsettled. Only those are then run as tasks, which get what it found.
"""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from carmajax.batch import cores, remote
from carmajax.batch.programs import Program, core_width, on_a_core, on_devices
from carmajax.core.devices import accelerator
from carmajax.core.lanes.loops import taken
from carmajax.core.tasks import Kernel, failure
from carmajax.core.types import Array, Record

# Fewer members than this do not repay a program of their own.
LEAST = 100


class Bulk(NamedTuple):
    """Members that share a program."""

    members: Int[np.ndarray, " m"]  # their numbers, rising
    # From `shared` and one member's own arguments to its result, and whether that is final.
    kernel: Kernel
    shared: PyTree
    arguments: Callable[[np.ndarray], PyTree]  # stacked, for the members at these places
    record: Callable[[int, PyTree], Record]  # from a member's number and result
    about: Any = None  # whatever its owner needs in order to read the results
    piece: int = 1  # the members that a CPU takes side by side


class Block(NamedTuple):
    """Members of a `Bulk`, with their results stacked."""

    bulk: Bulk
    members: Int[np.ndarray, " m"]
    results: PyTree

    def records(self) -> Iterator[tuple[int, Record]]:
        for place, index in enumerate(self.members.tolist()):
            yield index, self.bulk.record(index, taken(self.results, place))


def dispatch(program: Program, shared: PyTree, members: PyTree, count: int) -> PyTree:
    return jax.tree.map(np.asarray, program.run(shared, members, np.asarray(count)))


def _padded(places: np.ndarray, width: int) -> np.ndarray:
    return np.pad(places, (0, width - len(places)), "edge")


def _on_a_worker(
    kernel: Kernel, piece: int, shared: PyTree, chunk: tuple[np.ndarray, PyTree]
) -> PyTree:
    """Return the results of a chunk, from the worker's card if it has one."""
    count, members = len(chunk[0]), chunk[1]
    if accelerator() is None:
        return dispatch(on_a_core(kernel, piece, shared, members), shared, members, count)
    program = on_devices(kernel, piece, shared, taken(members, 0), count, None)
    parts = (np.arange(i, min(i + program.width, count)) for i in range(0, count, program.width))
    results = [
        dispatch(program, shared, taken(members, _padded(x, program.width)), len(x)) for x in parts
    ]
    return jax.tree.map(lambda *x: np.concatenate(x), *results)


def _blocks(bulk: Bulk, chosen: np.ndarray, results: PyTree, settled: Array) -> tuple[Block, Block]:
    final, rest = (np.flatnonzero(x[: len(chosen)]) for x in (settled, ~settled))
    return (
        Block(bulk, bulk.members[chosen[final]], taken(results, final)),
        Block(bulk, bulk.members[chosen[rest]], taken(results, rest)),
    )


def send_bulk(
    bulk: Bulk, wanted: np.ndarray, executor: object, workers: int | None, size: int | None
) -> Iterator[tuple[Block, Block]]:
    """`run_bulk` on an executor."""
    places, width = np.flatnonzero(wanted[bulk.members]), size or core_width(bulk.piece)
    parts = (places[i : i + width] for i in range(0, len(places), width))
    chunks = ((x, bulk.arguments(_padded(x, width))) for x in parts)
    kernel = partial(_on_a_worker, bulk.kernel, bulk.piece, bulk.shared)
    for (chosen, _), results in remote.mapped(executor, kernel, chunks, workers):
        yield _blocks(bulk, chosen, *results)


def run_bulk(
    bulk: Bulk, wanted: np.ndarray, engine: str, workers: int, size: int | None
) -> Iterator[tuple[Block, Block]]:
    """The settled and the other `wanted` members of each chunk, of `size` if that is given."""
    places = np.flatnonzero(wanted[bulk.members])
    if not len(places):
        return
    form = (bulk.kernel, bulk.piece, bulk.shared)
    try:
        # Traced and compiled here, or each thread would do so.
        if engine == "vmap":
            program = on_devices(*form, taken(bulk.arguments(places[:1]), 0), len(places), size)
        else:
            program = on_a_core(
                *form, bulk.arguments(_padded(places[:1], size or core_width(bulk.piece)))
            )
    except jax.errors.JaxRuntimeError:
        raise
    except Exception as error:  # as in a user's function; any fault that stays is each member's
        logging.getLogger("carmajax").warning(
            "carmajax: the batch runs member by member, for it could not be compiled whole (%s)",
            failure(error)["failure"],
        )
        return

    def run(chosen: np.ndarray) -> tuple[Block, Block]:
        members = bulk.arguments(_padded(chosen, program.width))
        return _blocks(bulk, chosen, *dispatch(program, bulk.shared, members, len(chosen)))

    if not size and workers > 1:  # several chunks for each, but of whole pieces
        size = bulk.piece * -(-len(places) // (4 * workers * bulk.piece))
    size = min(size or program.width, program.width)
    chunks = [places[i : i + size] for i in range(0, len(places), size)]
    if workers == 1:
        yield from map(run, chunks)
        return
    with ThreadPoolExecutor(workers) as pool:
        for _, blocks in cores.completed(lambda x: pool.submit(run, x), chunks, 2 * workers):
            yield blocks
