"""Inputs as a recursion takes them, and the exact response to them."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.sizes import LONG
from carmajax.core.types import Array, Scalar
from carmajax.linalg import tables
from carmajax.linalg.flow import by_doubling
from carmajax.linalg.small import matmul, matvec
from carmajax.models.system import Response

# The numbers of distinct steps for which each one's flow is worked out alone.
FEW_STEPS = (4, 32)
# The steps of a long record whose flows are held at once.
_CHUNK = 8192


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Feed:
    """Steps between all the times at which an input changes or a value is read."""

    lengths: Float[Array, " u"]  # of the steps, or with `which` the distinct ones
    which: Int[Array, " m"] | None
    first: Bool[Array, " m"]  # whether the response begins here, at zero
    levels: Float[Array, "m q"]  # as each step begins; or the impulses that come then
    slopes: Float[Array, "m q"] | None
    ends: Int[Array, "n d"]  # the step at whose end each entry is read
    starts: Int[Array, "n d"] | None  # of the entries' windows
    widths: Float[Array, "n d"] | None
    impulses: tuple[bool, ...] = static()  # which inputs are

    def scaled(self, unit: Scalar) -> "Feed":
        """With times counted in this unit. An impulse is a level times a time."""
        return dataclasses.replace(
            self,
            lengths=self.lengths / unit,
            levels=self.levels / np.where(self.impulses, unit, 1.0)[None],
            slopes=None if self.slopes is None else self.slopes * unit,
            widths=None if self.widths is None else self.widths / unit,
        )

    def only(self, counted: list[bool]) -> "Feed":
        """With all other inputs at zero."""
        kept = np.array(counted)[None]
        slopes = None if self.slopes is None else self.slopes * kept
        return dataclasses.replace(self, levels=self.levels * kept, slopes=slopes)

    def taken(self, rows: slice | np.ndarray, extra: int = 0) -> "Feed":
        """For these rows, followed by so many of padding."""
        per_row = {name: getattr(self, name) for name in ("ends", "starts", "widths")}
        widths = ((0, extra), (0, 0))
        per_row = {k: backend(x).pad(x[rows], widths) for k, x in per_row.items() if x is not None}
        return dataclasses.replace(self, **per_row)


def _changes(dynamics: Array, lengths: Array, states: int) -> Float[Array, "u k w"]:
    """Return the first rows of F - I over each step."""
    if len(lengths) <= FEW_STEPS[-1]:
        return by_doubling(dynamics, None, lengths).change[:, :states]
    longest = jnp.maximum(lengths.max(), 1e-100)

    def over(steps: Array) -> Array:
        flows = tables.flows(dynamics, None, steps, longest=longest, may_grow=True)
        return flows.change[:, :states]

    if len(lengths) <= LONG:
        return over(lengths)
    chunks = lengths.reshape(-1, math.gcd(len(lengths), _CHUNK))
    changes = lax.map(jax.checkpoint(over, prevent_cse=False), chunks)
    return changes.reshape(len(lengths), states, -1)


def _looked_up(table: Float[Array, "u k w"], places: Int[Array, " m"]) -> Float[Array, "m k w"]:
    """Among very few, by a product: the gradient of a look-up is a slow scatter."""
    if len(table) > FEW_STEPS[0]:
        return jnp.asarray(table)[places]
    return jnp.tensordot(1.0 * (places[:, None] == np.arange(len(table))[None]), table, 1)


def response(system: Response, feed: Feed) -> Float[Array, "n d"]:
    """Return the response at each entry, or its mean over the entry's window.

    Over a step, the inputs and their slopes are further states, so one flow integrates all exactly.
    """
    dynamics, entry, observation = map(jnp.asarray, system)
    (series, size), count = observation.shape, entry.shape[1]
    if feed.widths is not None:  # further states integrate the series
        dynamics = jnp.pad(jnp.concatenate([dynamics, observation]), ((0, 0), (0, series)))
        entry = jnp.pad(entry, ((0, series), (0, 0)))
    states, values = len(dynamics), feed.levels
    if feed.slopes is not None:
        values = jnp.concatenate([values, feed.slopes], axis=1)
    width = states + values.shape[1]
    whole = jnp.concatenate([dynamics, entry], axis=1)
    whole = jnp.pad(whole, ((0, width - states), (0, width - states - count)))
    whole += np.eye(width, k=count) * (np.arange(width) >= states)[:, None]

    changes = _changes(whole, feed.lengths, states)
    transitions, pushes = changes[..., :states] + np.eye(states)[None], changes[..., states:]
    if any(feed.impulses):
        spare = (0, values.shape[1] - count)
        jumps = matmul(transitions, jnp.pad(entry, ((0, 0), spare))[None])
        pushes = jnp.where(np.pad(feed.impulses, spare)[None, None], jumps, pushes)
    if feed.which is not None:
        transitions, pushes = (_looked_up(x, feed.which) for x in (transitions, pushes))
    transitions *= ~feed.first[:, None, None]

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        state = matvec(row[0], state) + row[1]
        return state, state

    begun: Array = jnp.zeros(states)
    path = lax.scan(step, begun, (transitions, (pushes * values[:, None]).sum(-1)))[1]
    points = jnp.sum(path[feed.ends, :size] * observation[None], axis=2)
    if feed.widths is None or feed.starts is None:
        return points
    columns, wide = size + np.arange(series)[None], feed.widths > 0
    areas = path[feed.ends, columns] - path[feed.starts, columns]
    return jnp.where(wide, areas / jnp.where(wide, feed.widths, 1.0), points)
