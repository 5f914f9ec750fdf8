"""From a pool of starts to an optimum that the exact gradient and Hessian confirm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array, Scalar
from carmajax.estimators.search.objective import Objective
from carmajax.estimators.search.race import POLISH, RIVALS, Pool, race
from carmajax.inference.curvature import Curvature, analyse
from carmajax.inference.scores import Derivatives
from carmajax.models.starts.search import Solution

# An estimate has converged when a Newton step would move it by less than 0.03 standard errors.
CONVERGED = 1e-3
_ATTEMPTS = 4


class Optimum(NamedTuple):
    z: Array
    value: Scalar  # of the objective
    derivatives: Derivatives
    curvature: Curvature
    rivals: Array | None = None  # see `Winner`


def free_directions(scales: np.ndarray) -> Float[np.ndarray, "k f"]:
    """One natural step along each coordinate that moves."""
    return np.diag(scales)[:, scales > 0]


def require_optima(optima: list[Solution]) -> None:
    if not optima:
        raise ValueError(
            "no start value gives a finite likelihood; check that fixed values allow a stable "
            "model, and that the model has noise enough to explain every series"
        )


def polish(
    objective: Objective,
    pool: Pool,
    free: Sequence[bool],
    canonical: Callable[[Array], Array],
    differentiate: Callable[[Array, Array], Derivatives],
    unit_free: bool,
) -> Optimum:
    """Race the pool, and go on from the exact Hessian for as long as that gains. To be traced.

    `differentiate(z, directions)` is along one natural step in each `free` coordinate.
    """
    moving, rows = np.array(free), np.arange(len(pool.z))
    # Traced once, though its shapes are needed before the loop.
    differentiate = jax.jit(differentiate)

    def directions_at(z: Array) -> Array:
        return jnp.diag(objective.scales(z))[:, moving]

    def attempt(state: tuple) -> tuple:
        pool, old, admissible, count, _ = state
        winner = race(objective, pool, int(moving.sum()))
        gained = (old.value - winner.value) * objective.count >= 1e-9
        better = (count == 0) | (gained & (winner.admissible >= admissible))
        z = jnp.where(better, canonical(winner.z), old.z)
        directions = directions_at(z)
        found = differentiate(z, directions)
        curvature = analyse(
            found.gradient, found.hessian, found.information, found.jacobian, unit_free
        )
        saddle = jnp.isinf(curvature.decrement) & jnp.isfinite(found.hessian).all()
        sides = np.eye(len(rows), 3) @ np.array([0.0, 0.1, -0.1])
        exact = objective.count * directions @ curvature.metric @ directions.T
        restarts = pool._replace(
            z=z[None] + sides[:, None] * (directions @ curvature.downhill)[None],
            metric=jnp.where(
                (rows == 0)[:, None, None], exact[None], (directions @ directions.T)[None]
            ),
            alive=(rows == 0) | (saddle & (rows < 3)),
            given=jnp.zeros_like(pool.given),
            heat=jnp.asarray(POLISH),
        )
        value = jnp.where(better, winner.value, old.value)
        again = better & jnp.isfinite(value) & ~(curvature.decrement < 1e-7)
        admissible = jnp.where(better, winner.admissible, admissible)
        rivals = jnp.where(count == 0, winner.rivals, old.rivals)
        return restarts, Optimum(z, value, found, curvature, rivals), admissible, count + 1, again

    def blank(z: Array) -> Optimum:
        found = differentiate(z, directions_at(z))
        curvature = Curvature.blank(len(found.gradient), len(found.params))
        return Optimum(z, z[0], found, curvature, jnp.zeros((RIVALS, len(z))))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(blank, pool.z[0]))
    start = (jax.tree.map(jnp.asarray, pool), zeros, True, 0, True)
    return lax.while_loop(lambda x: x[4] & (x[3] < _ATTEMPTS), attempt, start)[1]
