"""Loops that stop before the padding, so that one compiled program serves many lengths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int, PyTree

from carmajax.core.types import Array

# The rows that `map_rows` takes at a time. Every padded length is a multiple of it.
_CHUNK = 128


@jax.custom_batching.custom_vmap
def _longest(rows: Int[Array, ""]) -> Int[Array, ""]:
    """Return `rows`, or under `vmap` the most of any member.

    Members that stopped at different rows would have all their outputs copied at every step.
    """
    return rows


_longest.def_vmap(lambda size, batched, rows: (_longest(rows.max()), False))


def scan_rows(
    step: Callable, state: PyTree, inputs: PyTree, rows: Array | None, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """Return what `lax.scan` does. Given `rows` it may skip the others, which must be idle.

    The outputs of skipped rows are ones, or zeros in reverse.
    """
    if rows is None:
        return lax.scan(step, state, inputs, reverse=reverse)
    length = len(jax.tree.leaves(inputs)[0])
    rows = jnp.minimum(_longest(rows), length)
    step = jax.jit(step)  # traced once, though its shapes are needed before the loop
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    shapes = step.eval_shape(state, row)[1]

    def turn(i: Array, carry: tuple) -> tuple:
        # An unsigned index needs no test for being negative.
        i = (rows - 1 - i if reverse else i).astype(jnp.uint64)
        row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), inputs)
        state, outputs = step(carry[0], row)
        return state, jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, i, 0), carry[1], outputs
        )

    blank = jax.tree.map(lambda x: lax.full((length, *x.shape), not reverse, x.dtype), shapes)
    return lax.fori_loop(0, rows, turn, (state, blank))


def map_rows(function: Callable, inputs: PyTree, rows: Array | None) -> PyTree:
    """Return `function(inputs)`, which acts on each row alone, without most of the padding."""
    length = len(jax.tree.leaves(inputs)[0])
    if rows is None or length % _CHUNK:
        return function(inputs)
    chunks = jax.tree.map(lambda x: x.reshape(-1, _CHUNK, *x.shape[1:]), inputs)
    count = (rows + (_CHUNK - 1)) // _CHUNK
    outputs = scan_rows(lambda _, x: (None, function(x)), None, chunks, count)[1]
    return jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), outputs)
