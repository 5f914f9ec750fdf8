"""Loops and branches in which only the members that still have work take up a lane.

Under plain `vmap` every member waits for the slowest, and takes both sides of every branch.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.tree_util import Partial
from jaxtyping import Bool, PyTree, UInt

from carmajax.core.lanes.target import target, tracing_for
from carmajax.core.types import Array, Truth

# On an accelerator the stragglers have this many times fewer lanes than the first stage.
_NARROWER = 4


class Lanes(NamedTuple):
    """How the members of a batch share a loop."""

    width: int = 1  # the rows that a CPU takes at a time
    # On an accelerator, so many rows of every member first take so many steps together.
    rows: int = 1
    steps: int = 0
    large: bool = False  # whether a step needs more memory than all members could have at once

    def traced(self) -> AbstractContextManager:
        """Return the context of the loop's body. In a single lane it runs as if alone."""
        now = target()
        return tracing_for(abreast=now.abreast and (now.accelerator or self.width > 1))


ALONE, LARGE = Lanes(), Lanes(large=True)


@custom_vmap
def greatest(x: Array) -> Array:
    """Return x, or under `vmap` the greatest of any member, which all members then share."""
    return x


greatest.def_vmap(lambda size, batched, x: (greatest(x.max(axis=0)), False))


def chosen(condition: Truth, new: PyTree, old: PyTree) -> PyTree:
    """Return `new` in the rows where the condition holds, and `old` in the others."""

    def pick(x: Array, y: Array) -> Array:
        trailing = range(jnp.ndim(condition), jnp.ndim(x))
        return jnp.where(jnp.expand_dims(condition, tuple(trailing)), x, y)

    return jax.tree.map(pick, new, old)


def taken(tree: PyTree, places: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[places], tree)


def _first_places(active: Bool[Array, "*members n"], count: int) -> UInt[Array, "*members count"]:
    """Return distinct places, of which the active ones come first."""
    return lax.top_k(active.astype("float32"), count)[1].astype("uint32")


def _gathered(tree: PyTree, places: Array) -> PyTree:
    return jax.tree.map(lambda x: x.at[places].get(mode="promise_in_bounds"), tree)


def _scattered(tree: PyTree, places: Array, rows: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x, y: x.at[places].set(y, mode="promise_in_bounds", unique_indices=True), tree, rows
    )


# A state, with whether its loop goes on.
Carry = tuple[PyTree, Array]


def explicit(step: Callable, example: PyTree) -> Partial:
    """Return the function as a pytree of the arrays that it closes over, which can be gathered."""
    arrays, rest = eqx.partition(eqx.filter_closure_convert(step, example), eqx.is_array)
    return Partial(lambda arrays, state: eqx.combine(arrays, rest)(state), arrays)


def _advanced(step: Callable, carry: Carry) -> Carry:
    return chosen(carry[1], step(carry[0]), carry)


def to_its_end(step: Callable[[PyTree], Carry], state: PyTree, goes_on: Truth = True) -> Carry:
    """Return the last state of one loop, whose `step` gives the next and whether to go on."""
    first: Carry = (state, jnp.asarray(goes_on))
    return lax.while_loop(lambda x: x[1], lambda x: step(x[0]), first)


def _in_turn(function: Callable, rows: PyTree, wanted: Array, results: PyTree) -> PyTree:
    """Return the `results`, with `function` of each wanted row in its place."""

    def turn(state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        results, waiting = state
        i = waiting.argmax().astype("uint64")
        results = jax.tree.map(lambda x, y: x.at[i].set(y), results, function(taken(rows, i)))
        return results, waiting & (jnp.arange(len(waiting)) != i)

    rows, results, wanted = jax.tree.map(jnp.asarray, (rows, results, wanted))
    return lax.while_loop(lambda state: state[1].any(), turn, (results, wanted))[0]


def _alone(step: Callable, carry: Carry) -> Carry:
    if len(carry[1]) == 1:  # a loop around the loop would be slower to compile
        return taken(to_its_end(step, *taken(carry, 0)), None)
    return _in_turn(lambda row: to_its_end(step, *row), carry, carry[1], carry)


def _first_stage(step: Callable, carry: Carry, lanes: Lanes) -> Carry:
    """Return one member's states after a fixed number of steps, for which the host never waits."""
    places = _first_places(carry[1], lanes.rows)
    advance = jax.vmap(partial(_advanced, step))
    rows = lax.fori_loop(0, lanes.steps, lambda _, x: advance(x), _gathered(carry, places))
    return _scattered(carry, places, rows)


def _in_lanes(
    per_member: PyTree, shared: PyTree, carry: Carry, width: int, accelerated: bool
) -> Carry:
    """Return the final states. `width` unfinished rows are gathered, advanced and put back.

    The step is in two parts: the arrays of each member, and those that all share.
    """
    members, rows = carry[1].shape

    def advance(per_member: PyTree, carry: Carry) -> Carry:
        return _advanced(eqx.combine(per_member, shared), carry)

    def one_to_its_end(carry: Carry) -> Carry:
        place = carry[1].argmax().astype("uint32")
        step = eqx.combine(_gathered(per_member, place // rows), shared)
        return _scattered(carry, place, to_its_end(step, *_gathered(carry, place)))

    def several(carry: Carry) -> Carry:
        places = _first_places(carry[1], width)
        step = partial(jax.vmap(advance), _gathered(per_member, places // rows))
        if accelerated:
            return _scattered(carry, places, step(_gathered(carry, places)))
        # On a CPU gathering costs as much as a step, so it waits until some lanes are idle.
        busy = jnp.where(carry[1].sum() > width, 3 * width // 4, 0)
        last = lax.while_loop(lambda x: x[1].sum() > busy, step, _gathered(carry, places))
        return _scattered(carry, places, last)

    queue = jax.tree.map(lambda x: x.reshape(members * rows, *x.shape[2:]), carry)
    queue = lax.while_loop(lambda x: x[1].any(), several if width > 1 else one_to_its_end, queue)
    return jax.tree.map(lambda x: x.reshape(members, rows, *x.shape[1:]), queue)


def loop_rows(
    step: Callable[[PyTree], Carry], states: PyTree, active: Bool[Array, " r"], lanes: Lanes
) -> PyTree:
    """Return each row of `states` once its loop has ended. Only the `active` rows begin one.

    `step` gives the next state, and whether to go on. Under `vmap` all rows form one queue.
    """
    accelerated = target().accelerator
    states = jax.tree.map(jnp.asarray, states)

    def typed(state: PyTree) -> Carry:
        new, goes_on = step(state)
        return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), new, state), goes_on

    if not target().abreast:  # a single fit is spared the time that it takes to trace the rest
        return _alone(typed, (states, jnp.asarray(active)))[0]
    with lanes.traced():
        converted = explicit(typed, taken(states, 0))
    loop = custom_vmap(_alone)

    @loop.def_vmap
    def side_by_side(members: int, batched: list, step: Callable, carry: Carry) -> tuple:
        per_member, shared = eqx.partition(step, batched[0])
        carry = jax.tree.map(
            lambda x, y: x if y else lax.broadcast(x, (members,)), carry, batched[1]
        )
        if accelerated and lanes.steps:
            carry = jax.vmap(lambda x, y: _first_stage(eqx.combine(x, shared), y, lanes))(
                per_member, carry
            )
        width = -(-members * lanes.rows // _NARROWER) if accelerated else min(lanes.width, members)
        carry = _in_lanes(per_member, shared, carry, width, accelerated)
        return carry, jax.tree.map(lambda _: True, carry)

    return loop(converted, (states, jnp.asarray(active)))[0]


def map_wanted(
    function: Callable, rows: PyTree, wanted: Bool[Array, " r"], otherwise: PyTree, lanes: Lanes
) -> PyTree:
    """Return `function` of each row that is `wanted`, and that row of `otherwise` for the rest."""
    if not target().abreast:
        return _in_turn(function, rows, wanted, otherwise)
    if target().fills_accelerator and not lanes.large:
        return chosen(wanted, jax.vmap(function, axis_size=len(wanted))(rows), otherwise)

    def step(state: tuple[PyTree, PyTree]) -> Carry:
        return (state[0], function(state[0])), jnp.array(False)

    return loop_rows(step, (rows, otherwise), wanted, lanes)[1]
