"""Flagging and refitting in turn, as one compiled loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.methods.robust.flags import Screening, screen_at
from carmajax.estimators.objective import gaussian
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.optimiser import descend
from carmajax.estimators.search.settings import LOOSE
from carmajax.estimators.search.solution import Solution

_MOST_ROUNDS = 40


class Round(NamedTuple):
    screening: Screening  # the last innovations, and the flags to which `optimum` belongs
    optimum: Solution  # of the likelihood without the flagged values; inf if there is none yet
    settled: Bool[Array, ""]


def leaves_most(flags: Bool[Array, "n d"], seen: Bool[Array, "n d"]) -> Array:
    return (2 * flags.sum(axis=0) < seen.sum(axis=0)).all()


def _pattern(flags: Bool[Array, "n d"]) -> Array:
    """A number that tells sets of flags apart."""
    mixed = jnp.arange(1, flags.size + 1, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 31)) * np.uint64(0xBF58476D1CE4E5B9)
    return jnp.sum(flags.ravel() * (mixed ^ (mixed >> 29)))


@compiled
def alternate(
    problem: ArrayProblem,
    z: Float[Array, " k"],
    metric: Float[Array, "k k"],
    flags: Bool[Array, "n d"],
    threshold: Array | None,
) -> Round:
    """From z, until a set of flags recurs. The given `flags` stand if most would be flagged."""
    series = problem.series

    def turn(state: tuple) -> tuple:
        last, earlier, count, _ = state
        z, metric = last.optimum.z, last.optimum.inverse_hessian
        screening = screen_at(problem.layout, z, series, threshold)
        minority, pattern = leaves_most(screening.flags, series.seen), _pattern(screening.flags)
        # A value right at the threshold can go in and out for ever.
        settled = minority & jnp.any((earlier == pattern) & (np.arange(_MOST_ROUNDS) < count))
        trimmed = problem.without(screening.flags)
        objective = trimmed.objective(gaussian.loss, gaussian.Target(trimmed.series))
        limits = (
            jnp.asarray(LOOSE / objective.count),
            jnp.where(minority & ~settled, 30 * len(z), 0),
        )
        new = descend(objective.function, z, metric, trimmed.scales(z), *limits, problem.optimizer)
        moved = jnp.isfinite(new.value)
        flags, new = jax.tree.map(
            lambda x, y: jnp.where(moved, x, y),
            (screening.flags, new),
            (last.screening.flags, last.optimum),
        )
        last = Round(screening._replace(flags=flags), new, settled)
        return last, earlier.at[count].set(pattern), count + 1, moved

    no, zero = jnp.array(False), jnp.array(0)
    unknown = Solution._make((z, jnp.array(np.inf), metric, no, zero))
    first = Round(Screening(flags, jnp.zeros_like(series.values), jnp.zeros(())), unknown, no)
    start = (first, jnp.zeros(_MOST_ROUNDS, jnp.uint64), zero, ~no)
    return lax.while_loop(lambda x: x[3] & (x[2] < _MOST_ROUNDS), turn, start)[0]
