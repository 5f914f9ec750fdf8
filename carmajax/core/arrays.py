"""One code path for concrete and for traced arrays."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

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


def when(condition: Truth, compute: Callable[[], T], otherwise: PyTree) -> T:
    """`compute()` if the condition holds, which is then the only time that it runs."""
    if is_traced(condition):
        return jax.lax.cond(condition, compute, lambda: otherwise)
    return compute() if condition else otherwise


def iterated(step: Callable[[Count, PyTree], PyTree], count: int, state: PyTree) -> PyTree:
    """Return the state after `step(i, state)` for each i below `count`."""
    if is_tracing():
        return jax.lax.fori_loop(0, count, step, state)
    for i in range(count):
        state = step(i, state)
    return state


def each_row(
    function: Callable, rows: PyTree, wanted: Array | None = None, otherwise: PyTree = None
) -> PyTree:
    """Return `function` of each row, stacked, or `otherwise` for one that is not `wanted`.

    In traced code `otherwise` is zeros by default.
    """
    if is_tracing() and wanted is None:
        return jax.vmap(function)(rows)
    if is_tracing():
        return _in_turn(function, jax.tree.map(jnp.asarray, rows), jnp.asarray(wanted), otherwise)
    leaves = rows if isinstance(rows, tuple) else (rows,)
    results = [otherwise] * len(leaves[0])
    for i in range(len(results)) if wanted is None else np.flatnonzero(wanted):
        results[i] = function(tuple(x[i] for x in rows) if leaves is rows else rows[i])
    return np.array(results)


def _in_turn(function: Callable, rows: PyTree, wanted: jax.Array, otherwise: PyTree) -> PyTree:
    """Under `vmap` a loop over the wanted rows skips the others, which a `cond` would not."""

    def turn(state: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        results, waiting = state
        i = waiting.argmax().astype(jnp.uint64)
        result = function(jax.tree.map(lambda x: x[i], rows))
        results = jax.tree.map(lambda x, y: x.at[i].set(y), results, result)
        return results, waiting & (np.arange(len(waiting)) != i)

    if otherwise is None:
        function = jax.jit(function)  # traced once, though its shapes are needed before the loop
        row = jax.tree.map(lambda x: x[0], rows)
        otherwise = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, row))
    blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(wanted), *np.shape(x))), otherwise)
    return jax.lax.while_loop(lambda state: state[1].any(), turn, (blank, wanted))[0]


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
