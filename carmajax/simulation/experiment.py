"""Whole data sets: a path, measurement errors and outliers."""

import dataclasses
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from carmajax.core.arrays import backend, is_traced
from carmajax.core.compiled import compiled
from carmajax.core.memory import require_memory
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_count
from carmajax.models.base import Model, system_of
from carmajax.models.events.schedule import Schedule
from carmajax.models.system import System, require_whole_steps
from carmajax.models.times import as_errors, steps_between
from carmajax.simulation.driver import Driver, as_driver
from carmajax.simulation.events import exposed_path
from carmajax.simulation.gaussian import shared_errors
from carmajax.simulation.laws import Brownian
from carmajax.simulation.outliers import Outliers, as_outliers, contaminate
from carmajax.simulation.paths import Forcing, forcing, require_feasible


class PathSource(Protocol):
    """What draws a path from shocks of its own. It is a pytree."""

    def path(
        self, system: System, steps: Float[Array, "*n"], rows: int, key: PRNGKeyArray
    ) -> Float[Array, "n d"]: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that a simulated data set depends on, but for the key."""

    system: System
    forcing: Forcing | PathSource | None  # None for Gaussian noise
    steps: Float[Array, "*n"]  # in time order
    rank: Int[Array, " n"] | None  # the place in time order of each of the caller's rows
    errors: Float[Array, "*n d"]
    outliers: Outliers | None
    rows: int = dataclasses.field(metadata={"static": True})
    schedule: Schedule | None = None  # for windows and panels, in place of `steps`
    known: Float[Array, "n d"] | None = None  # what a drift and inputs add, in time order


def require_room(system: System, rows: int, paths: int = 1) -> None:
    """A path holds its random numbers, its states and its values."""
    size = 2 * len(system.dynamics) + 2 * len(system.observation)
    require_memory(8 * size * rows * paths, f"drawing {paths:,} path(s) of {rows:,} rows")


def plan_experiment(
    model: Model,
    rows: int,
    step: Float[Array, ""] | None,
    times: Float[Array, " n"] | None,
    yerr: ArrayLike | None = None,
    driver: Driver | None = None,
    outliers: Outliers | None = None,
    substeps: int | None = None,
    schedule: Schedule | None = None,
) -> Experiment:
    """For rows that are one `step` apart, or at `times` in any order."""
    system, rank = system_of(model), None
    if times is None:
        assert step is not None
        steps = step
    else:
        order = backend(times).argsort(times, stable=True)
        steps, rank = steps_between(times[order]), order.argsort()
    require_whole_steps(system, steps, "dt or t")
    columns = len(system.observation)
    require_room(system, rows)
    errors = as_errors(yerr, (rows, columns))
    substeps = None if substeps is None else as_count(substeps, "substeps")
    force = None if driver is None else forcing(model, as_driver(driver), substeps)
    force = None if isinstance(driver, Brownian) else force
    if schedule is not None and not system.continuous:
        raise ValueError("window and group need a model in continuous time")
    if force is not None and not system.continuous:
        system.require_stationary("driver=")
    if force is not None and system.continuous and not is_traced(system, driver, steps):
        gaps = np.broadcast_to(steps, rows) if schedule is None else np.diff(schedule.times).clip(0)
        require_feasible(system, force.driver, gaps)
    outliers = as_outliers(outliers, columns)
    return Experiment(system, force, steps, rank, errors, outliers, rows, schedule)


@compiled
def draw(plan: Experiment, key: PRNGKeyArray) -> Float[Array, "..."]:
    """One data set, of shape (n,) or (n, d)."""
    path_key, error_key, outlier_key = jax.random.split(key, 3)
    placing = plan.system, plan.steps, plan.schedule, plan.rows, path_key
    if plan.forcing is None:
        path = exposed_path(*placing)
    elif isinstance(plan.forcing, Forcing):
        path = exposed_path(*placing, plan.forcing)
    else:
        path = plan.forcing.path(plan.system, plan.steps, plan.rows, path_key)
    path = path if plan.known is None else path + plan.known
    errors = jnp.atleast_2d(plan.errors)
    if plan.rank is not None and plan.errors.ndim == 2:
        errors = jnp.zeros_like(errors).at[plan.rank].set(errors)
    path += errors * jax.random.normal(error_key, path.shape)
    path += shared_errors(plan.system, path.shape, error_key)
    path = path if plan.outliers is None else contaminate(path, plan.outliers, outlier_key)
    path = path if plan.rank is None else path[plan.rank]
    return path[:, 0] if path.shape[1] == 1 else path


@compiled
def draw_numbered(
    plan: Experiment, key: PRNGKeyArray, index: Int[Array, ""]
) -> Float[Array, "..."]:
    """Data set number `index`, which does not depend on how many others are drawn."""
    return draw(plan, jax.random.fold_in(key, index))


@partial(compiled, static_argnames="paths")
def draw_many(plan: Experiment, key: PRNGKeyArray, paths: int) -> Float[Array, "..."]:
    one = partial(draw_numbered, plan, key)
    if plan.forcing is not None and jax.default_backend() == "cpu":
        # Each path already fills a core, and under vmap every path would hold a block in memory.
        return jax.lax.map(one, jnp.arange(paths))
    return jax.vmap(one)(jnp.arange(paths))
