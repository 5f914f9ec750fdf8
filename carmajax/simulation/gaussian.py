"""Exact Gaussian sample paths."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.types import Array
from carmajax.linalg.small import matvec, semidefinite_root
from carmajax.models.system import System


def gaussian_path(
    system: System, steps: Float[Array, "*n"], rows: int, key: PRNGKeyArray
) -> Float[Array, "n d"]:
    """Y at `rows` times, one regular step or the given `steps` apart."""
    start_key, noise_key = jax.random.split(key)
    size = len(system.dynamics)
    normals = jax.random.normal(noise_key, (rows, size))
    flow, initial = system.along(steps, rows)
    regular = flow.change.ndim == 2
    if regular:
        shocks: Array = normals @ semidefinite_root(flow.noise).T
    else:
        shocks = jax.vmap(lambda q, z: matvec(semidefinite_root(q), z))(flow.noise, normals)
    transition = flow.transition

    def step(state: Array, row: tuple[Array | None, Array]) -> tuple[Array, Array]:
        state = matvec(transition if row[0] is None else row[0], state) + row[1]
        return state, system.mean + matvec(system.observation, state)

    start = matvec(semidefinite_root(initial), jax.random.normal(start_key, (size,)))
    path = lax.scan(step, start, (None if regular else transition, shocks))[1]
    return jnp.where(jnp.isnan(initial).any(), jnp.nan, path)


def shared_errors(
    system: System, shape: tuple[int, ...], key: PRNGKeyArray
) -> Float[Array, "n d"] | float:
    """Errors of the system's `noise` in each row. Any series that watch a part have none."""
    if system.noise is None:
        return 0.0
    size = len(system.noise)
    normals = jax.random.normal(jax.random.fold_in(key, 1), (shape[0], size))
    return jnp.pad(normals @ semidefinite_root(system.noise).T, ((0, 0), (0, shape[1] - size)))
