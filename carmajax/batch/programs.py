"""The program that runs a kernel for a chunk of members: on one core, or on all local devices."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import PyTree

from carmajax.batch import stacked
from carmajax.core.compiled import compiled
from carmajax.core.devices import accelerator
from carmajax.core.lanes.members import over_members
from carmajax.core.lanes.target import tracing_for
from carmajax.core.tasks import Call, Kernel
from carmajax.core.types import Array, Keywords

# A core's chunk has so many pieces, and about so many members if pieces are small: few enough to
# share out and to interrupt.
_PIECES, _MEMBERS = 4, 128
# The members that fill a GPU, and the fewest for which one is compiled.
FILLING, FEWEST = 2**16, 2**10
# A program is used again for a batch of up to so many of its chunks, since compiling takes minutes.
_REUSED = 8
_CORE_OPTIONS = {
    # Members are short, and XLA's own loops reduce short arrays sooner than its library does.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    # Each core has its own chunk, and a small product is done sooner than handed to a thread.
    "xla_cpu_multi_thread_eigen": False,
}


class Program(NamedTuple):
    # From the shared arguments, `width` members' own and the number that count, to their results.
    run: Callable[[PyTree, PyTree, Array], PyTree]
    width: int


def chunk(
    kernel: Kernel, piece: int, accelerated: bool, shared: PyTree, members: PyTree, count: Array
) -> PyTree:
    """Return `kernel(shared, x)` for each row x of `members`. A CPU stops after `count` of them."""
    with tracing_for(accelerator=accelerated):
        return over_members(partial(kernel, shared), members, piece, count)


def core_width(piece: int) -> int:
    return piece * max(_PIECES, _MEMBERS // piece)


@lru_cache(maxsize=64)
def _for_a_core(kernel: Kernel, piece: int) -> compiled:
    return compiled(partial(chunk, kernel, piece, False), _CORE_OPTIONS)


def on_a_core(kernel: Kernel, piece: int, shared: PyTree, members: PyTree) -> Program:
    """Return the program for chunks like `members`, ready to run."""
    program = _for_a_core(kernel, piece)
    program.prepare(shared, members, np.asarray(0))
    return Program(program, len(jax.tree.leaves(members)[0]))


@lru_cache(maxsize=64)
def _earlier(form: Hashable) -> list[tuple[int, Program]]:
    """Return the devices' programs of this form, each with the members that it was asked for."""
    return []


def on_devices(
    kernel: Kernel, piece: int, shared: PyTree, member: PyTree, count: int, size: int | None
) -> Program:
    """Return a program for `count` members like this one, in chunks that fit the devices' memory.

    Given `size`, a chunk has no more than that. The devices never communicate.
    """
    accelerated, devices = accelerator() is not None, jax.local_device_count()
    wanted = min(count, size or FILLING * devices)
    if accelerated and size is None:
        wanted = max(1 << (wanted - 1).bit_length(), FEWEST)
    earlier = _earlier((Call(kernel, (shared, member)).signature(), piece, size, accelerated))
    for asked, program in earlier:
        if asked / _REUSED <= wanted <= asked * _REUSED:
            return program

    places = (PartitionSpec(), stacked.ALONG, PartitionSpec())
    shardings = tuple(NamedSharding(stacked.mesh(), x) for x in places)
    specs: Keywords = {"in_specs": places, "out_specs": stacked.ALONG, "check_vma": False}
    whole = jax.shard_map(partial(chunk, kernel, piece, accelerated), mesh=stacked.mesh(), **specs)

    def compile_for(width: int) -> Compiled:
        members = jax.tree.map(lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), member)
        return (
            compiled(whole, in_shardings=shardings).lower(shared, members, np.asarray(0)).compile()
        )

    width, ready = stacked.fitting_width(compile_for, wanted)
    earlier.append((wanted, Program(lambda *x: ready(*jax.device_put(x, shardings)), width)))
    return earlier[-1][1]
