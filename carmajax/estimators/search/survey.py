"""Local searches from many starts side by side, on a stand-in for the objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.types import Array
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.objective import LOOSE
from carmajax.estimators.search.optimiser import descend_together
from carmajax.estimators.search.race import CLOSE, HARDLY, distinct_ranks
from carmajax.estimators.search.stand_ins import StandIn
from carmajax.models.starts.search import RIVAL, SAME, Solution

# Searches in one round. More would take the filter's loop past what XLA compiles as one kernel.
LANES = 8
# After its brief run, a search that is this far behind the best is not waited for. On an
# approximate objective every rival is, or the exact one would have to finish it.
_HOPELESS = 5.0
_FINALISTS = 3


class Survey(NamedTuple):
    z: Float[Array, "finalists k"]
    metric: Float[Array, "finalists k k"]
    alive: Bool[Array, " finalists"]
    value: Float[Array, ""]
    gain: Float[Array, ""]  # twice the log-likelihood gained over the simpler order


def survey(
    problem: ArrayProblem,
    stand_in: StandIn,
    starts: Float[Array, "rounds lanes k"],
    persistence: Float[Array, "k k"],
    simpler: Bool[np.ndarray, "rounds lanes"],
    may_stop: bool,
) -> Survey:
    """Round after round. With `may_stop`, only until several starts agree on a clear optimum."""
    layout, count, size = problem.layout, stand_in.rows, problem.layout.coordinates.size
    free, levels = np.array(problem.free), np.zeros(len(problem.free), dtype=bool)
    levels[size : len(free) - layout.jitter] = stand_in.level_variance is not None
    moving, same = int((free & ~levels).sum()), SAME / count

    def scales_of(z: Array, simpler: Array) -> Array:
        own = layout.coordinates.at_simpler_order(simpler).scales(z[:size])
        return jnp.concatenate([own, (free & ~levels)[size:]])

    def best(values: Array, kind: Array) -> Array:
        return jnp.where(kind, values, np.inf).min()

    def one_round(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        number, found = state
        z, low = starts[number], jnp.asarray(simpler)[number]
        scales = jax.vmap(scales_of)(z, low)
        z = jnp.where((np.arange(len(free)) < size)[None] & (scales == 0), 0.0, z)
        earlier = best(found.value, ~simpler), best(found.value, simpler)

        def awaited(own: Solution) -> Array:
            lead = [jnp.minimum(x, best(own.value, kind)) for x, kind in zip(earlier, (~low, low))]
            top = jnp.where(low, np.inf, own.value)
            leading = jnp.where(
                low, own.value <= lead[1], distinct_ranks(top, top, same) < _FINALISTS
            )
            behind = (own.value - lead[0]) * count
            hopeful = behind < jnp.where(low, 2 * RIVAL, _HOPELESS if stand_in.exact else RIVAL)
            return (own.evaluations < 4 + 2 * moving) | (leading & hopeful)

        def losses(z: Array) -> Array:
            return stand_in.losses(z, low)

        metric = jax.vmap(lambda x: jnp.diag(x**2) + jnp.outer(x, x) * persistence)(scales)
        new = descend_together(losses, z, metric, scales, LOOSE / count, 30 * moving, awaited)
        return number + 1, jax.tree.map(lambda x, y: x.at[number].set(y), found, new)

    def running(state: tuple[Array, Solution]) -> Array:
        number, found = state
        behind = (found.value - best(found.value, ~simpler)) * count
        rival = jnp.where(
            simpler, behind < RIVAL, found.converged & (behind > CLOSE) & (behind < _HOPELESS)
        )
        clear = (jnp.sum(~simpler & (behind < 0.1)) >= 3) & ~rival.any()
        return (number < len(starts)) & ~(clear & may_stop)

    shape = simpler.shape
    unknown = jnp.full(shape, np.inf), jnp.zeros((*starts.shape, len(free)))
    blank = Solution(starts, *unknown, jnp.zeros(shape, dtype=bool), jnp.zeros(shape, dtype=int))  # type: ignore[arg-type]
    start: tuple[Array, Solution] = (np.array(0), blank)
    found = lax.while_loop(running, one_round, start)[1]

    values = jnp.where(simpler, np.inf, found.value).ravel()
    places = distinct_ranks(values, values, same)[None] == np.arange(_FINALISTS)[:, None]
    chosen = jnp.argmax(places, axis=1)
    margin = jnp.where(found.converged.ravel()[chosen], HARDLY, CLOSE) if stand_in.exact else RIVAL
    near = (values[chosen] - values.min()) * count < margin
    z, metric = (x.reshape(-1, *x.shape[2:])[chosen] for x in (found.z, found.inverse_hessian))
    if stand_in.level_variance is not None:
        metric += stand_in.level_variance * np.diag(1.0 * (levels & free))[None]
    gain = 2 * count * (best(found.value, simpler) - values.min())
    return Survey(z, metric, places.any(axis=1) & near, values.min(), gain)
