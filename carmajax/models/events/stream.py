"""A system and a schedule as one linear recursion, with a transition and a loading for each event.

Clearing a slot zeroes a column of the next transition.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.types import Array
from carmajax.linalg.small import block_diagonal, symmetrise
from carmajax.models.events.schedule import Schedule
from carmajax.models.system import System

# F and Q for each of some steps.
Moves = tuple[Float[Array, "m k k"], Float[Array, "m k k"]]


class Steps(NamedTuple):
    """What sets each event's transition and loading."""

    lengths: Float[Array, "*m"] | Int[Array, "*m"]  # or places among the distinct ones
    first: Bool[Array, "*m"]
    columns: Int[Array, "*m"]
    slots: Int[Array, "*m"] | None
    widths: Float[Array, "*m"] | None
    cleared: Int[Array, "*m"] | None  # the slot of the event before


class Stream(NamedTuple):
    system: System  # with the slots as its last states
    moving: System  # of its first states; the others are constant
    times: Float[Array, " m"]  # on the clock of the process
    initial: Float[Array, "k k"]
    shift: Float[Array, " k"] | None  # the mean at the start
    events: Schedule
    steps: Steps
    varying: Float[Array, "s d e"] | None  # see `System`

    def moves(self, flows: Callable[[System, Array], Moves]) -> tuple[Array, Array, Array]:
        """Return F, Q and the loading of each event, as if none were a member's first.

        `flows` gives a system's F and Q over some steps.
        """
        system, steps, size = self.system, self.steps, len(self.initial)
        if self.events.distinct is None:
            moved = flows(self.moving, steps.lengths)
        else:
            moved = jax.tree.map(
                lambda x: x[steps.lengths], flows(self.moving, self.events.distinct)
            )
        transitions, noises = moved
        if still := size - len(self.moving.dynamics):
            transitions, noises = (jnp.pad(x, ((0, 0), (0, still), (0, still))) for x in moved)
            transitions += np.diag(np.arange(size) >= size - still)[None]
        loadings = jnp.asarray(system.observation)
        if len(loadings) > 1:
            loadings = loadings[steps.columns]
        loadings = jnp.broadcast_to(loadings, (len(steps.first), size))
        if steps.slots is not None and steps.widths is not None and steps.cleared is not None:
            places = np.arange(size)[None] - (size - len(self.events.owners))
            transitions *= ((places != steps.cleared[:, None]) | (places < 0))[:, None, :]
            wide = steps.widths[:, None] > 0
            widths = jnp.where(wide, steps.widths[:, None], 1.0)
            averaging = (places == steps.slots[:, None]) / widths
            loadings = jnp.where(wide, averaging, loadings)
        if self.varying is not None and self.events.design is not None:
            slopes = jnp.asarray(self.varying)[:, steps.columns].swapaxes(0, 1)
            of_slopes = jnp.sum(self.events.design[:, :, None] * slopes, axis=1)
            after = len(self.events.owners)
            loadings += jnp.pad(of_slopes, ((0, 0), (size - after - of_slopes.shape[1], after)))
        return transitions, noises, loadings


def _started(system: System) -> tuple[System, Array | None]:
    """With the covariance that a given start implies for all states, and their mean."""
    if system.start is None:
        return system, None
    (offset, cov), usual = system.start, system.first_covariance()
    crosses = system.observation[: len(offset)] @ usual
    gain = jnp.linalg.solve(crosses @ system.observation[: len(offset)].T, crosses).T
    initial = symmetrise(usual - gain @ crosses + gain @ cov @ gain.T)
    return dataclasses.replace(system, initial=initial), gain @ offset


def with_constants(system: System) -> System:
    """With a state for each entry of the vector that gives a member's level and slopes."""
    if (between := system.between) is None:
        if system.varying is None:
            return system
        between = np.zeros(system.varying.shape[1:])
    count = between.shape[1]
    return System(
        jnp.pad(system.dynamics, (0, count)),
        jnp.pad(system.diffusion, (0, count)),
        jnp.concatenate([system.observation, between], axis=1),
        system.mean,
        initial=block_diagonal([system.first_covariance(), np.eye(count)]),
    )


def _with_slots(system: System, owners: tuple[int, ...]) -> System:
    extra, square = len(owners), ((0, len(owners)),) * 2
    dynamics = jnp.concatenate([system.dynamics, jnp.asarray(system.observation)[np.array(owners)]])
    return System(
        jnp.pad(dynamics, ((0, 0), (0, extra))),
        jnp.pad(system.diffusion, square),
        jnp.pad(system.observation, ((0, 0), (0, extra))),
        system.mean,
        initial=jnp.pad(system.first_covariance(), square),
    )


def stream(system: System, events: Schedule, lengths: Float[Array, " m"] | None = None) -> Stream:
    """`lengths` are the steps between the events, where they are known better than the times."""
    times = events.times
    if system.delays is not None:
        events, lengths = events.in_order(system.delays), None
        times = events.times - jnp.asarray(system.delays)[events.columns]
    moving = dataclasses.replace(system, delays=None, closed_form=True)
    varying, (system, shift) = system.varying, _started(moving)
    system = with_constants(system)
    if events.owners:
        moving = system = _with_slots(system, events.owners)
    if events.distinct is not None:
        lengths = events.which
    elif lengths is None:
        lengths = jnp.diff(times, prepend=times[:1])
        # An order that was settled beforehand may be off by the rounding of the delays.
        lengths = jnp.where(events.first | (lengths < 0), 0.0, lengths)
    assert lengths is not None
    cleared = None if events.slots is None else jnp.roll(events.slots, 1)
    steps = Steps(lengths, events.first, events.columns, events.slots, events.widths, cleared)
    shift = None if shift is None else jnp.pad(shift, (0, len(system.dynamics) - len(shift)))
    return Stream(system, moving, times, system.first_covariance(), shift, events, steps, varying)
