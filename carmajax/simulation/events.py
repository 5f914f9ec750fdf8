"""Paths in any design: points, windows, delays, or the members of a panel."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.types import Array
from carmajax.linalg.flow import over
from carmajax.linalg.small import matvec, semidefinite_root
from carmajax.models.events.schedule import Schedule, row_by_row
from carmajax.models.events.stream import Moves, stream
from carmajax.models.system import System
from carmajax.simulation.gaussian import gaussian_path
from carmajax.simulation.paths import Forcing, event_shocks, levy_path


def exposed_path(
    system: System,
    steps: Float[Array, "*n"],
    schedule: Schedule | None,
    rows: int,
    key: PRNGKeyArray,
    force: Forcing | None = None,
) -> Float[Array, "n d"]:
    """By the schedule if there is one, or else row by row. Without a `force` it is Gaussian."""
    has_rows = schedule is None and system.delays is None
    if has_rows and force is None:
        return gaussian_path(system, steps, rows, key)
    if has_rows and force is not None and system.initial is None:
        return levy_path(system, force, steps, rows, key)
    schedule = schedule or row_by_row(steps, (rows, len(system.mean)))
    return _event_path(system, schedule, rows, key, force)


def _event_path(
    system: System, schedule: Schedule, rows: int, key: PRNGKeyArray, force: Forcing | None
) -> Float[Array, "n d"]:
    """A diffuse state starts at zero. Entries that no event sees are zero."""
    recursion = stream(system, schedule)

    def flows(moving: System, steps: Array) -> Moves:
        # Not the filters' closed forms, with which stored paths would change in their last bits.
        if recursion.events.distinct is not None and moving.continuous:
            moved = jax.vmap(over, (None, None, 0))(moving.dynamics, moving.diffusion, steps)
        else:
            moved = moving.flows(steps)
        return moved.transition, moved.noise

    transitions, noises, loadings = recursion.moves(flows)
    first = recursion.steps.first[:, None, None]
    transitions, noises = transitions * ~first, jnp.where(first, recursion.initial[None], noises)
    if force is None:
        normals = jax.random.normal(key, loadings.shape)
        shocks = jax.vmap(lambda q, z: matvec(semidefinite_root(q), z))(noises, normals)
    else:
        is_given = system.start is not None or (system.initial is not None and system.flat is None)
        shocks = event_shocks(recursion, force, is_given, key)
    if recursion.shift is not None:
        shocks += recursion.steps.first[:, None] * recursion.shift[None]

    def step(state: Array, event: tuple[Array, Array, Array]) -> tuple:
        state = matvec(event[0], state) + event[1]
        return state, jnp.sum(event[2] * state)

    values: Array = lax.scan(
        step, jnp.zeros(len(recursion.initial)), (transitions, shocks, loadings)
    )[1]
    events, blank = recursion.events, jnp.zeros((rows, len(system.mean)))
    values += jnp.asarray(system.mean)[events.columns]
    return blank.at[jnp.where(events.sees, events.rows, rows), events.columns].set(
        values, mode="drop"
    )
