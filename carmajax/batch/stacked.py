"""Many tasks in lock-step, with their calls stacked under vmap and sharded over local devices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import PyTree

from carmajax.batch.cores import Chunk, Finished, Job, free_memory
from carmajax.core.compiled import compiled
from carmajax.core.devices import host
from carmajax.core.tasks import Call, Kernel, advance, failure
from carmajax.core.types import Array, Keywords

ALONG = PartitionSpec("members")


def mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("members",), (jax.sharding.AxisType.Auto,))


@lru_cache(maxsize=64)
def sharded(kernel: Kernel) -> compiled:
    """A kernel over stacked arguments. Devices never communicate, so none waits for another."""

    def stacked(*arguments: PyTree) -> PyTree:
        return jax.vmap(kernel)(*arguments)

    specs: Keywords = {"in_specs": ALONG, "out_specs": ALONG}
    return compiled(jax.shard_map(stacked, mesh=mesh(), check_vma=False, **specs))


def stack(calls: list[Call], width: int) -> tuple[PyTree, ...]:
    """The calls' arguments along a new axis, with the last repeated to fill `width`."""

    def join(*leaves: Array) -> Array:
        keys = jax.dtypes.issubdtype(getattr(leaves[0], "dtype", float), jax.dtypes.prng_key)
        return (jnp if keys else np).stack([*leaves, *leaves[-1:] * (width - len(leaves))])

    stacked = jax.tree.map(join, *(call.arguments for call in calls))
    return jax.device_put(stacked, NamedSharding(mesh(), ALONG))


def device_memory() -> int:
    """Bytes that one call may use on each device."""
    devices = jax.local_devices()
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    return limit // 2 if limit else free_memory() // (2 * len(devices))


def fitting_width(compile_for: Callable[[int], Compiled], members: int) -> tuple[int, Compiled]:
    """Return the most members, up to so many, whose program fits the devices, and that program."""
    devices = jax.local_device_count()
    each = -(-members // devices)
    while True:
        program = compile_for(each * devices)
        use = program.memory_analysis()
        need = (
            use and use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
        )
        if each == 1 or not need or need <= device_memory():
            return each * devices, program
        each = max(1, min(each // 2, each * device_memory() // need))


def _width(call: Call, members: int) -> int:
    """How many such calls to stack: one for each member, if the compiler says that they fit."""
    return fitting_width(
        lambda x: sharded(call.kernel).lower(*stack([call], x)).compile(), members
    )[0]


def _execute(calls: list[Call], width: int) -> list[PyTree]:
    results = []
    for first in range(0, len(calls), width):
        group = calls[first : first + width]
        outputs = jax.device_get(sharded(group[0].kernel)(*stack(group, width)))
        # Copies, so that a member that is kept does not hold the whole stack in memory.
        results += [jax.tree.map(lambda x, i=i: np.array(x[i]), outputs) for i in range(len(group))]
    return results


def _lock_step(job: Job, chunk: Chunk, width: Callable[[Call], int]) -> Iterator[Finished]:
    tasks = {index: job(*arguments) for index, arguments in chunk}
    replies: dict[int, PyTree] = dict.fromkeys(tasks)
    while replies:
        finished, asked = [], {}
        with jax.default_device(host()):  # the tasks' own arrays are small
            for index, results in replies.items():
                try:
                    asked[index] = advance(tasks[index], results)
                except StopIteration as stop:
                    finished.append((index, stop.value))
                except Exception as error:  # one member's fault must not cost the others
                    finished.append((index, failure(error)))
        yield finished

        groups = defaultdict(list)
        for index, calls in asked.items():
            for place, call in enumerate(calls):
                if not call.ahead:
                    groups[call.signature()].append((index, place))
        replies = {index: [None] * len(calls) for index, calls in asked.items()}
        faults: dict[int, Exception] = {}
        for places in groups.values():
            calls = [asked[index][place] for index, place in places]
            try:
                for (index, place), result in zip(places, _execute(calls, width(calls[0]))):
                    replies[index][place] = result
            except jax.errors.JaxRuntimeError:
                raise  # a fault of the device, which no member should be blamed for
            except Exception as error:
                faults |= {index: error for index, _ in places}
        replies |= faults


def on_devices(job: Job, chunks: Iterable[Chunk], members: int) -> Iterator[Finished]:
    """Run chunks of up to `members` tasks. Each kind of call is compiled for one width only."""
    widths: dict[Hashable, int] = {}

    def width(call: Call) -> int:
        signature = call.signature()
        if signature not in widths:
            widths[signature] = _width(call, members)
        return widths[signature]

    for chunk in chunks:
        yield from _lock_step(job, chunk, width)
