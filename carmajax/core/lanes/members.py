"""A function of one member, for many: all at once on an accelerator, and in pieces on a CPU."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from carmajax.core.lanes.loops import explicit, taken
from carmajax.core.lanes.target import deferred, target, tracing_for
from carmajax.core.types import Array

# A piece has about so many data values, so that its arrays stay in a core's cache.
_PIECE = 2**15
# It has enough members to fill a few vectors, but not so many that a small batch is mostly padding.
_FEWEST, _MOST = 16, 128
# Series of more values than this are taken one by one, to save memory.
_LONGEST = 2**14
# Each further part of `in_parts` costs an accelerator its launches again.
_PARTS, _LEAST_PART = 3, 4096


def piece_size(values: int) -> int:
    """Return how many members, each of so many values, a CPU takes side by side."""
    if values > _LONGEST:
        return 1
    return min(max(_PIECE // values // _FEWEST, 1) * _FEWEST, _MOST)


def over_members(
    function: Callable[[PyTree], PyTree], per_member: PyTree, size: int, count: Array | None = None
) -> PyTree:
    """Return `function` of each row of `per_member`, stacked. A CPU takes `size` rows at a time.

    Given `count`, it may skip the later rows.
    """
    members = len(jax.tree.leaves(per_member)[0])
    return _in_pieces(
        function, per_member, 1 if target().accelerator else -(-members // size), count
    )


def _in_pieces(
    function: Callable, per_member: PyTree, pieces: int, count: Array | None = None
) -> PyTree:
    members = len(jax.tree.leaves(per_member)[0])
    size = -(-members // pieces)

    @jax.jit  # traced once, though its shapes are needed before the loop
    def piece(rows: PyTree) -> PyTree:
        if size == 1:
            return taken(jax.tree.map(jnp.asarray, function(taken(rows, 0))), None)
        with tracing_for(abreast=True):
            return jax.vmap(function)(rows)

    if pieces == 1:
        return piece(per_member)

    def turn(i: Array, results: PyTree) -> PyTree:
        # The last piece may overlap the one before.
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, i * size, size), per_member)
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, i * size, 0), results, piece(rows)
        )

    shapes = piece.eval_shape(taken(per_member, slice(size)))
    blank = jax.tree.map(lambda x: jnp.zeros((members, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, pieces if count is None else -(-count // size), turn, blank)


def in_parts(compute: Callable[[], PyTree]) -> PyTree:
    """Return `compute()`, for which a large batch is cut into a few parts to save memory."""

    @custom_vmap
    def whole(function: Callable) -> PyTree:
        return function(())

    @whole.def_vmap
    def parted(members: int, batched: list, function: Callable) -> tuple[PyTree, PyTree]:
        per_member, shared = eqx.partition(function, batched[0])
        parts = min(-(-members // _LEAST_PART), _PARTS)
        stacked = _in_pieces(lambda x: eqx.combine(x, shared)(()), per_member, parts)
        return stacked, jax.tree.map(lambda _: True, stacked)

    return whole(explicit(lambda _: jax.tree.map(jnp.asarray, compute()), ()))


def as_member(
    function: Callable[..., PyTree], results: PyTree, size: int, *arguments: PyTree
) -> PyTree:
    """Return `function(*arguments)`, which a user's `vmap` is to run by `over_members`.

    `results` has the shapes. It is traced for the device that will run it, and has no derivative.
    """
    leaves, form = jax.tree.flatten(arguments)

    def flat(leaves: list[Array]) -> PyTree:
        return function(*jax.tree.unflatten(form, leaves))

    return _stacked(flat, results, size, [False] * len(leaves), 1)(leaves)


def _stacked(
    function: Callable, results: PyTree, size: int, batched: list[bool], members: int
) -> Callable[[list[Array]], PyTree]:
    """Return the function of a list of arrays, where the `batched` have a row for each member."""

    def each(leaves: list[Array]) -> PyTree:
        per_member, shared = eqx.partition(leaves, batched)
        return over_members(lambda x: function(eqx.combine(x, shared)), per_member, size)

    @custom_vmap
    def run(leaves: list[Array]) -> PyTree:
        if not any(batched):
            return deferred(function, results, leaves)
        shapes = jax.tree.map(lambda x: x.update(shape=(members, *x.shape)), results)
        return deferred(each, shapes, leaves) if members else jax.tree.map(jnp.zeros_like, shapes)

    @run.def_vmap
    def mapped(count: int, outer: list[list[bool]], leaves: list[Array]) -> tuple[PyTree, PyTree]:
        """The axes of nested maps are joined into one."""

        def joined(x: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return x
            x = x if has_outer else x[None]
            x = x if has_inner else x[:, None]
            whole = jnp.broadcast_to(x, (count, members, *x.shape[2:]))
            return whole.reshape(count * members, *x.shape[2:])

        either = [x or y for x, y in zip(outer[0], batched)]
        whole = _stacked(function, results, size, either, count * members)
        outputs = whole(list(map(joined, leaves, outer[0], batched)))
        axes = (count, members) if any(batched) else (count,)
        outputs = jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run
