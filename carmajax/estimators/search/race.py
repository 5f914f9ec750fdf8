"""Local searches from a pool of starts, inside compiled code: try all, and finish the best few."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Scalar
from carmajax.estimators.search.objective import LOOSE, TIGHT, Objective
from carmajax.estimators.search.optimiser import descend
from carmajax.models.starts.search import SAME

# The heats of a race: one evaluation, a brief run, a run to a loose tolerance, and to a tight one.
SCREEN, BRIEF, FINAL, POLISH = range(4)
# Pools are padded to a multiple of this many rows, so that they share compiled code.
ROWS = 8
# A loose optimum this close to the best may be ahead once both are tight.
CLOSE = 0.5
# The data hardly exclude an optimum against which the odds are below 100; so many are kept.
HARDLY, RIVALS = 4.6, 5
# A smaller gain in an objective of order one is lost in its rounding, however many rows it has.
_RESOLVED = 1e-14


class Pool(NamedTuple):
    z: Float[Array, "r k"]
    metric: Float[Array, "r k k"]  # a guess at the inverse Hessian
    alive: Bool[Array, " r"]
    given: Bool[Array, " r"]  # the user's own, which no equivalent optimum displaces
    heat: Int[Array, ""]  # the first to run
    keep: Int[Array, " 2"]  # how many rows go on from the screen, and from the brief run


def pool_of(
    z: Float[Array, "s k"],
    metric: Float[Array, "s k k"],
    heat: int,
    keep: Sequence[int] = (0, 0),
    alive: Array | None = None,
    given: int = 0,
) -> Pool:
    """The first `given` rows are the user's."""
    xp, rows = backend(z, metric, alive), np.arange(-(-max(len(z), 1) // ROWS) * ROWS)
    alive = np.ones(len(z), dtype=bool) if alive is None else alive

    def padded(x: Array) -> Array:
        return xp.concatenate([x, np.zeros((len(rows) - len(z), *x.shape[1:]), x.dtype)])

    return Pool(
        padded(z), padded(metric), padded(alive), rows < given, np.asarray(heat), np.array(keep)
    )


def distinct_ranks(
    keys: Float[Array, " r"], values: Float[Array, " r"], same: Scalar
) -> Int[Array, " r"]:
    """Ranks by key. A row that is infinite, or has the value of one ahead of it, has rank r."""
    size = len(keys)
    tied = (keys[None] == keys[:, None]) & np.tri(size, k=-1, dtype=bool)
    ahead = (keys[None] < keys[:, None]) | tied
    repeated = jnp.any(ahead & (jnp.abs(values[None] - values[:, None]) <= same), axis=1)
    distinct = jnp.isfinite(keys) & ~repeated
    return jnp.where(distinct, jnp.sum(ahead & distinct[None], axis=1), size)


class Winner(NamedTuple):
    z: Float[Array, " k"]
    value: Float[Array, ""]  # inf if no start was valid
    admissible: Bool[Array, ""]
    metric: Float[Array, "k k"]
    rivals: Float[Array, "rivals k"]  # other optima, best first, and then NaN


class _State(NamedTuple):
    z: Array
    metric: Array
    alive: Array
    values: Array
    converged: Array
    admissible: Array


def race(objective: Objective, pool: Pool, moving: int) -> Winner:
    """A heat is skipped if it would drop no row. One loop serves all, so it is compiled once."""
    rows, size = pool.z.shape
    tolerances = jnp.array([LOOSE, LOOSE, LOOSE, TIGHT]) / objective.count
    tolerances = jnp.maximum(tolerances, _RESOLVED)
    budgets = jnp.array([1, 4 + 3 * moving, 30 * moving, 100 * size])
    keeps, same = jnp.concatenate([pool.keep, jnp.array([3, 1])]), SAME / objective.count

    def heat(number: Array, state: _State) -> _State:
        def run(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, waiting = carry
            row = jnp.argmax(waiting)
            limits = (objective.scales(state.z[row]), tolerances[number], budgets[number])
            z, metric = state.z[row], state.metric[row]
            if objective.metric is not None:
                # A pool that enters the last heat brings the exact Hessian.
                rough = (number == POLISH) & (pool.heat < POLISH)
                metric = lax.cond(rough, objective.metric, lambda _, x: x, z, metric)
            found = descend(objective.function, z, metric, *limits, objective.optimizer)
            admissible = lax.cond(
                number > SCREEN, lambda: objective.admissible(found.z), lambda: True
            )
            new = _State(
                found.z,
                found.inverse_hessian,
                np.array(True),
                found.value,
                found.converged,
                admissible,
            )
            state = jax.tree.map(lambda x, y: x.at[row].set(y), state, new)
            return state, waiting & (jnp.arange(rows) != row)

        last = number == POLISH
        needed = last | (state.alive.sum() > jnp.where(number == FINAL, 1, keeps[number]))
        waiting = needed & state.alive & (last | ~state.converged)
        state = lax.while_loop(lambda carry: carry[1].any(), run, (state, waiting))[0]

        # Objectives are of order one, so these offsets outweigh any difference between them.
        values = jnp.where(state.alive, state.values + 1e4 * ~state.admissible, np.inf)
        keys = values - pool.given * jnp.where(number < FINAL, 1e5, same)
        close = (number != FINAL) | ((values - values.min()) * objective.count < CLOSE)
        kept = close & (distinct_ranks(keys, values, same) < jnp.minimum(keeps[number], rows))
        return state._replace(alive=jnp.where(needed, kept, state.alive))

    unknown = jnp.full(rows, np.inf), jnp.zeros(rows, dtype=bool), jnp.ones(rows, dtype=bool)
    state = lax.fori_loop(pool.heat, POLISH + 1, heat, _State(*pool[:3], *unknown))
    best = jnp.argmax(state.alive)
    value = jnp.where(state.alive[best], state.values[best], np.inf)
    behind = (state.values - value) * objective.count
    others = state.converged & state.admissible & (behind > SAME) & (behind < HARDLY)
    keys = jnp.where(others, state.values, np.inf)
    places = distinct_ranks(keys, keys, same)[None] == np.arange(RIVALS)[:, None]
    rivals = jnp.where(places.any(axis=1)[:, None], state.z[places.argmax(axis=1)], np.nan)
    return Winner(state.z[best], value, state.admissible[best], state.metric[best], rivals)
