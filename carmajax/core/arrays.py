"""One code path for concrete and for traced arrays."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from carmajax.core.lanes.loops import Lanes, chosen, greatest, map_wanted, taken
from carmajax.core.lanes.target import target
from carmajax.core.types import Array, ArrayLike, Count, Truth

T = TypeVar("T")


with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this runs inside a transformation such as `jit`, whatever its own arguments are."""
    return jax.extend.core.get_opaque_trace_state() != _TOP_LEVEL


def namespace() -> ModuleType:
    """Return jax.numpy inside a transformation, and NumPy outside."""
    return jnp if is_tracing() else np


def is_traced(*trees: PyTree) -> bool:
    """Whether any value is abstract under jit, vmap or grad, and so cannot be inspected."""
    if (len(trees) == 1 and isinstance(trees[0], np.ndarray)) or not is_tracing():
        return False
    tracer = jax.core.Tracer
    return any(type(x) is not np.ndarray and isinstance(x, tracer) for x in jax.tree.leaves(trees))


def backend(*trees: PyTree) -> ModuleType:
    """NumPy for concrete values and jax.numpy for traced ones.

    Eager JAX compiles each small operation on first use, which a first fit would feel.
    """
    return jnp if is_traced(*trees) else np


def when(
    condition: Truth, compute: Callable[[], T], otherwise: PyTree, lanes: Lanes | None = None
) -> T:
    """Return `compute()` if the condition holds, and skip it if that is so for no member.

    With `lanes`, only the members for which it holds are computed.
    """
    if lanes is not None and target().abreast:
        wanted, blank = jnp.asarray(condition)[None], jax.tree.map(jnp.asarray, otherwise)
        return taken(map_wanted(lambda _: compute(), (), wanted, taken(blank, None), lanes), 0)
    if is_traced(condition) and target().fills_accelerator:
        # Among so many members one always needs it, and the host would have to wait to be told.
        return chosen(condition, compute(), otherwise)
    if is_traced(condition):
        needed = greatest(condition)
        return jax.lax.cond(
            needed, lambda: chosen(condition, compute(), otherwise), lambda: otherwise
        )
    return compute() if condition else otherwise


def iterated(step: Callable[[Count, PyTree], PyTree], count: int, state: PyTree) -> PyTree:
    """Return the state after `step(i, state)` for each i below `count`."""
    if is_tracing():
        return jax.lax.fori_loop(0, count, step, state)
    for i in range(count):
        state = step(i, state)
    return state


def each_row(
    function: Callable,
    rows: PyTree,
    wanted: Array | None = None,
    otherwise: PyTree = None,
    lanes: Lanes | None = None,
) -> PyTree:
    """Return `function` of each row, stacked, or `otherwise` for one that is not `wanted`.

    Traced code computes all rows, unless it is given `lanes`.
    """
    if is_tracing():
        if wanted is None:
            return jax.vmap(function)(rows)
        blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(wanted), *np.shape(x))), otherwise)
        if lanes is None:
            return chosen(wanted, jax.vmap(function)(rows), blank)
        return map_wanted(function, rows, wanted, blank, lanes)
    leaves = rows if isinstance(rows, tuple) else (rows,)
    results = [otherwise] * len(leaves[0])
    for i in range(len(results)) if wanted is None else np.flatnonzero(wanted):
        results[i] = function(tuple(x[i] for x in rows) if leaves is rows else rows[i])
    return np.array(results)


def constant(tree: T) -> T:
    """The same values without their derivatives."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def to_host(tree: T) -> T:
    """The same tree with NumPy leaves, unless something in it is traced."""
    leaves, structure = jax.tree.flatten(tree)
    if all(isinstance(leaf, np.ndarray) for leaf in leaves) or is_traced(leaves):
        return tree
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def brief(value: ArrayLike) -> str:
    """A number or an array for a repr."""
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.6g}".format})


def sums_by(labels: Array, values: Array, count: int) -> Array:
    """Return the sum of the rows with each label from 0 to `count`. Higher labels are left out."""
    if is_traced(labels, values):
        return jax.ops.segment_sum(values, labels, count)
    return np.column_stack([np.bincount(labels, x, count)[:count] for x in values.T])
