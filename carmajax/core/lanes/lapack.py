"""LAPACK for members side by side, in calls that are too small to be shared among threads.

JAX hands a larger call to its pool of threads, and waits for it on a thread of that pool. If every
thread does so at once, the process hangs for good.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from carmajax.core.lanes.target import target
from carmajax.core.types import Array

# The operations from which jaxlib 0.10 shares a call out, and a generous bound on those that it
# counts for each entry and each column of a matrix.
_SHARED_FROM, _OPERATIONS = 200_000, 20


def group_size(members: int, shapes: list[tuple[int, ...]]) -> int:
    """Return the largest divisor of `members` that keeps a call on these shapes small."""
    each = _OPERATIONS * sum(map(math.prod, shapes)) * min(shapes[0][-2:])
    most = min(max((_SHARED_FROM - 1) // max(each, 1), 1), members)
    return next(size for size in range(most, 0, -1) if members % size == 0)


def lapack(routine: Callable[..., PyTree], *arrays: Array, **keywords: object) -> PyTree:
    """Return `routine(*arrays, **keywords)`, for one of NumPy's `linalg` or of JAX's."""
    if not target().abreast:
        return routine(*arrays, **keywords)

    def one(arrays: tuple[Array, ...]) -> PyTree:
        return routine(*arrays, **keywords)

    each = custom_vmap(one)

    @each.def_vmap
    def in_groups(members: int, batched: list, arrays: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        arrays = tuple(x if y else lax.broadcast(x, (members,)) for x, y in zip(arrays, batched[0]))
        size = group_size(members, [x.shape[1:] for x in arrays])
        on_cpu = jax.vmap(one) if size == members else partial(lax.map, one, batch_size=size)
        results = lax.platform_dependent(arrays, cpu=on_cpu, default=jax.vmap(one))
        return results, jax.tree.map(lambda _: True, results)

    return each(arrays)
