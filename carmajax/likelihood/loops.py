"""Loops that stop before the padding, so that one compiled program serves many lengths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from carmajax.core.lanes.loops import greatest
from carmajax.core.lanes.target import target
from carmajax.core.types import Array

# The rows that `map_rows` takes at a time. Every padded length is a multiple of it.
_CHUNK = 128
# Each entry of a row that is written out adds a second or more to the first fit.
_WRITTEN_OUT = 3


@custom_vmap
def _rearranged(x: Array) -> Array:
    return x


@_rearranged.def_vmap
def _members_second(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    x = x.swapaxes(0, 1)
    # XLA moves this idle operation out of a search's loop, and the transposition with it.
    return jnp.where(jnp.isnan(x), jnp.nan, x).swapaxes(0, 1), True


_laid_out = jax.custom_jvp(lambda x: _rearranged(x))
_laid_out.defjvps(lambda change, *_: _rearranged(change))


def by_time(rows: PyTree) -> PyTree:
    """Return these rows, laid out for a batch as a loop over them reads them.

    XLA would otherwise copy them in each pass, by a routine that is slower than the filter.
    """
    return jax.tree.map(_laid_out, rows) if target().abreast else rows


def scan_rows(
    step: Callable,
    state: PyTree,
    inputs: PyTree,
    rows: Array | None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[PyTree, PyTree]:
    """Return what `lax.scan` does. Given `rows` it may skip the others, which must be idle.

    The outputs of skipped rows are ones, or zeros in reverse. An accelerator takes `unroll` rows
    in each turn.
    """
    # Only a plain scan puts the members of a batch after the time, where they fill vectors, and
    # only a loop of known length runs without waiting for the host.
    if rows is None or any(target()):
        unroll = unroll if target().accelerator else 1
        return lax.scan(step, state, inputs, reverse=reverse, unroll=unroll)
    length = len(jax.tree.leaves(inputs)[0])
    # Under `vmap`, members that stopped at different rows would have all outputs copied each time.
    rows = jnp.minimum(greatest(rows), length)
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
    if rows is None or length % _CHUNK or any(target()):
        return function(inputs)
    chunks = jax.tree.map(lambda x: x.reshape(-1, _CHUNK, *x.shape[1:]), inputs)
    count = (rows + (_CHUNK - 1)) // _CHUNK
    outputs = scan_rows(lambda _, x: (None, function(x)), None, chunks, count)[1]
    return jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), outputs)


def scan_entries(
    step: Callable, state: PyTree, entries: PyTree, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """Return `lax.scan` over the entries of one row. A few are written out, which runs faster."""
    count = len(jax.tree.leaves(entries)[0])
    if count > _WRITTEN_OUT and not any(target()):
        return lax.scan(step, state, entries, reverse=reverse)
    outputs = {}
    for j in reversed(range(count)) if reverse else range(count):
        state, outputs[j] = step(state, jax.tree.map(lambda x, j=j: x[j], entries))
    return state, jax.tree.map(lambda *x: jnp.stack(x), *(outputs[j] for j in range(count)))
