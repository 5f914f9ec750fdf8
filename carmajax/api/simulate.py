"""The public simulator."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from carmajax.data.observations import plain, resolve_times
from carmajax.linalg.arrays import as_count, as_key, backend
from carmajax.models.base import Model, require_whole_steps, system_of
from carmajax.models.system import System
from carmajax.models.times import as_errors, steps_between
from carmajax.simulation.gaussian import gaussian_path


@partial(jax.jit, static_argnames=("rows", "paths"))
def _observed(
    system: System,
    steps: Array,
    rank: Array | None,
    errors: Array,
    key: Array,
    rows: int,
    paths: int | None,
) -> Array:
    def one(key: Array) -> Array:
        path_key, error_key = jax.random.split(key)
        path = gaussian_path(system, steps, rows, path_key)
        path = path if rank is None else path[rank]
        path += jnp.atleast_2d(errors) * jax.random.normal(error_key, path.shape)
        return path[:, 0] if path.shape[1] == 1 else path

    if paths is None:
        return one(key)
    return jax.vmap(lambda i: one(jax.random.fold_in(key, i)))(jnp.arange(paths))


def simulate(
    model: Model,
    n: int | None = None,
    *,
    key: PRNGKeyArray | int,
    dt: ArrayLike = 1.0,
    t: ArrayLike | None = None,
    yerr: ArrayLike | None = None,
    paths: int | None = None,
) -> Float[Array, "..."]:
    """Draw exact Gaussian sample paths from a stationary start.

    Returns shape (n,) for one series and (n, d) for several; `paths` adds a leading axis.

    >>> cj.simulate(cj.CARMA([0.5], [1.0]), 100, key=0, paths=3).shape
    (3, 100)
    """
    system = system_of(model)
    if n is None and t is None:
        raise ValueError("give n (the number of regular samples) or t (their times)")
    rows = len(t) if n is None else as_count(n, "n")  # type: ignore[arg-type]
    steps, times, _, _ = resolve_times(None, rows, dt, t)
    rank = None
    if times is not None:
        order = backend(times).argsort(times, stable=True)
        steps, rank = steps_between(times[order]), order.argsort()
    require_whole_steps(system, steps, "dt or t")
    errors = as_errors(plain(yerr, "yerr"), (rows, len(system.observation)))
    paths = None if paths is None else as_count(paths, "paths")
    return _observed(system, steps, rank, errors, as_key(key), rows, paths)
