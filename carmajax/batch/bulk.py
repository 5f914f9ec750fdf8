"""The first stage of a batch: one compiled call for a whole chunk of members.

It leaves some members unsettled. Only those are then run as tasks, which get what it found.
"""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Int, PyTree

from carmajax.batch import cores, remote, stacked
from carmajax.core.compiled import compiled
from carmajax.core.tasks import Kernel, failure
from carmajax.core.types import Array, Keywords, Record

# Fewer members than this do not repay a program of their own.
LEAST = 100
# The members of a core's chunk: few enough to share out and to interrupt.
_WIDTH = 128
# Members are short, and XLA's own loops reduce short arrays sooner than its library does.
_SHORT_ARRAYS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


class Bulk(NamedTuple):
    """Members that share a program."""

    members: Int[np.ndarray, " m"]  # their numbers, rising
    # From `shared` and one member's own arguments to its result, and whether that is final.
    kernel: Kernel
    shared: PyTree
    own: Callable[[np.ndarray], PyTree]  # the stacked arguments of the members at these places
    record: Callable[[int, PyTree], Record]  # from a member's number and result
    about: Any = None  # whatever its owner needs in order to read the results


class Block(NamedTuple):
    """Members of a `Bulk`, with their results stacked."""

    bulk: Bulk
    members: Int[np.ndarray, " m"]
    results: PyTree

    def records(self) -> Iterator[tuple[int, Record]]:
        for place, index in enumerate(self.members.tolist()):
            yield index, self.bulk.record(index, taken(self.results, place))


def taken(tree: PyTree, places: Array | int) -> PyTree:
    return jax.tree.map(lambda x: x[places], tree)


@lru_cache(maxsize=64)
def in_turns(kernel: Kernel) -> compiled:
    """A core's program. It stops after `count` members, so one width serves all chunks.

    On a CPU a loop beats vmap, under which every search waits for the slowest.
    """
    each = jax.jit(kernel)

    def chunk(shared: PyTree, own: PyTree, count: Array) -> PyTree:
        width, shapes = len(jax.tree.leaves(own)[0]), jax.eval_shape(each, shared, taken(own, 0))

        def turn(i: Array, results: PyTree) -> PyTree:
            return jax.tree.map(lambda x, y: x.at[i].set(y), results, each(shared, taken(own, i)))

        blank = jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, count, turn, blank)

    return compiled(chunk, _SHORT_ARRAYS)


@lru_cache(maxsize=64)
def side_by_side(kernel: Kernel) -> compiled:
    """The devices' program: all members under vmap, and shared out. Devices never communicate."""

    def chunk(shared: PyTree, own: PyTree, count: Array) -> PyTree:
        return jax.vmap(kernel, in_axes=(None, 0))(shared, own)

    whole = PartitionSpec()
    specs: Keywords = {"in_specs": (whole, stacked.ALONG, whole), "out_specs": stacked.ALONG}
    return compiled(jax.shard_map(chunk, mesh=stacked.mesh(), check_vma=False, **specs))


def dispatch(program: compiled, *arguments: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, program(*arguments))


def _in_turns(kernel: Kernel, shared: PyTree, chunk: tuple[np.ndarray, PyTree]) -> PyTree:
    return dispatch(in_turns(kernel), shared, chunk[1], np.asarray(len(chunk[0])))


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
    places, width = np.flatnonzero(wanted[bulk.members]), size or _WIDTH
    parts = (places[i : i + width] for i in range(0, len(places), width))
    chunks = ((x, bulk.own(np.pad(x, (0, width - len(x)), "edge"))) for x in parts)
    kernel = partial(_in_turns, bulk.kernel, bulk.shared)
    for (chosen, _), found in remote.mapped(executor, kernel, chunks, workers):
        yield _blocks(bulk, chosen, *found)


def run_bulk(
    bulk: Bulk, wanted: np.ndarray, engine: str, workers: int, size: int | None
) -> Iterator[tuple[Block, Block]]:
    """The settled and the other `wanted` members of each chunk, of `size` if that is given."""
    places = np.flatnonzero(wanted[bulk.members])
    if not len(places):
        return
    if engine == "vmap":
        program, grain = side_by_side(bulk.kernel), jax.local_device_count()
        size = width = -(-min(size or len(places), len(places)) // grain) * grain
    else:
        program, width = in_turns(bulk.kernel), size or _WIDTH
        size = size or (width if workers == 1 else min(width, -(-len(places) // (4 * workers))))
    shared = jax.device_put(bulk.shared) if engine != "vmap" else bulk.shared

    def run(chosen: np.ndarray) -> tuple[Block, Block]:
        own = bulk.own(np.pad(chosen, (0, width - len(chosen)), "edge"))
        return _blocks(bulk, chosen, *dispatch(program, shared, own, np.asarray(len(chosen))))

    chunks = [places[i : i + size] for i in range(0, len(places), size)]
    try:
        # Traced and compiled here, or each thread would do so.
        program.prepare(shared, bulk.own(np.full(width, places[0])), np.asarray(0))
    except jax.errors.JaxRuntimeError:
        raise
    except Exception as error:  # as in a user's function; any fault that stays is each member's
        logging.getLogger("carmajax").warning(
            "carmajax: the batch runs member by member, for it could not be compiled whole (%s)",
            failure(error)["failure"],
        )
        return
    if workers == 1:
        yield from map(run, chunks)
        return
    with ThreadPoolExecutor(workers) as pool:
        for _, blocks in cores.completed(lambda x: pool.submit(run, x), chunks, 2 * workers):
            yield blocks
