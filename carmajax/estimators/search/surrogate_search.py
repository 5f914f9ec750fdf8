"""Local searches from many starts side by side, on a surrogate objective.

Some starts are of a simpler order, which tells whether a pole and a zero are needed at all.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from carmajax.core.arrays import namespace
from carmajax.core.compiled import compiled
from carmajax.core.lanes.loops import Lanes
from carmajax.core.tasks import Call, Task, repeated
from carmajax.core.types import Array, Scalar
from carmajax.estimators.layout import Layout
from carmajax.estimators.search import settings
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.multistart import distinct_ranks
from carmajax.estimators.search.optimiser import descend_together
from carmajax.estimators.search.settings import CLOSE, FINALISTS, HOPELESS, RIVAL, SAME
from carmajax.estimators.search.solution import Solution
from carmajax.estimators.search.surrogates import Losses, Surrogate


class SurrogateOptima(NamedTuple):
    z: Float[Array, "finalists k"]
    inverse_hessian: Float[Array, "finalists k k"]
    alive: Bool[Array, " finalists"]
    value: Scalar
    gain: Scalar  # twice the log-likelihood gained over the simpler order


def _best(values: Array, among: Array) -> Array:
    return namespace().where(among, values, np.inf).min()


def _one_round(
    losses: Losses,
    width: int,
    layout: Layout,
    data: PyTree,
    starts: tuple[Array, Array, Array],
    simpler: Bool[Array, " lanes"],
    facts: Float[Array, " 4"],
    wanted: Bool[Array, ""],
) -> Solution:
    """Return the ends of the searches, once none that might lead is still running.

    `facts` are the best earlier values of each order, the rows, and how far behind is hopeless.
    """
    xp, (earlier, earlier_simpler, count, hopeless) = namespace(), facts
    moving = xp.count_nonzero(starts[2], axis=1).max()

    def awaited(solution: Solution) -> Array:
        top = xp.where(simpler, np.inf, solution.value)
        leads = distinct_ranks(top, top, SAME / count) < FINALISTS
        leads_simpler = solution.value <= xp.minimum(
            earlier_simpler, _best(solution.value, simpler)
        )
        behind = (solution.value - xp.minimum(earlier, top.min())) * count
        hopeful = xp.where(
            simpler, leads_simpler & (behind < 2 * RIVAL), leads & (behind < hopeless)
        )
        return (solution.evaluations < settings.surrogate_budget(moving)) | hopeful

    limits = (settings.LOOSE / count, settings.loose_budget(moving))
    # Few surrogate searches end before twice their budget.
    lanes = Lanes(width, steps=2 * settings.surrogate_budget(starts[0].shape[1]))
    return descend_together(
        lambda z: losses(layout, data, z, simpler), *starts, *limits, awaited, wanted, lanes
    )


@cache
def _program(losses: Losses, width: int) -> compiled:
    return compiled(partial(_one_round, losses, width))


def surrogate_search(
    problem: ArrayProblem,
    surrogate: Surrogate,
    starts: Float[Array, "rounds lanes k"],
    widening: Float[Array, "k k"],
    simpler: Bool[np.ndarray, "rounds lanes"],
    may_stop: bool,
) -> Task[SurrogateOptima]:
    """Return the best few optima. With `may_stop`, rounds end once starts agree on a clear one.

    `widening` is added to the first inverse Hessians.
    """
    xp, layout, count = namespace(), problem.layout, surrogate.rows
    free, size = np.array(problem.free), layout.coordinates.size
    levels = np.zeros(len(free), dtype=bool)
    levels[size : len(free) - layout.jitter] = surrogate.level_variance is not None
    both_orders = [layout.coordinates.at_simpler_order(np.array(x)) for x in (False, True)]
    full, lower = (
        xp.append(x.scales(np.zeros(size)), (free & ~levels)[size:]) for x in both_orders
    )
    scales = xp.where(simpler[..., None], lower[None, None], full[None, None])
    starts = xp.where((np.arange(len(free)) < size)[None, None] & (scales == 0), 0.0, starts)
    unit = (np.eye(len(free)) + widening)[None, None]
    inverse_hessians = scales[..., None] * scales[..., None, :] * unit
    # On an approximate objective every rival is awaited, or the exact one would have to finish it.
    hopeless = HOPELESS if surrogate.exact else RIVAL

    def play(state: tuple[Array, Solution]) -> Task[tuple[Array, Solution]]:
        number, so_far = state
        earlier = [_best(so_far.value, x) for x in (~simpler, simpler)]
        facts = xp.array([*earlier, count, hopeless])
        first = (starts[number], inverse_hessians[number], scales[number])
        of_round = (first, xp.asarray(simpler)[number], facts, running(state))
        arguments = (layout, surrogate.data, *of_round)
        (new,) = yield [Call(_program(surrogate.losses, surrogate.width), arguments)]
        now = np.arange(len(starts)) == number
        fields = (xp.where(now.reshape(-1, *[1] * y.ndim), y[None], x) for x, y in zip(so_far, new))
        return number + 1, Solution._make(fields)

    def running(state: tuple[Array, Solution]) -> Array:
        number, so_far = state
        behind = (so_far.value - _best(so_far.value, ~simpler)) * count
        apart = so_far.converged & (behind > CLOSE) & (behind < HOPELESS)
        has_rival = xp.where(simpler, behind < RIVAL, apart).any()
        agree = (~simpler & (behind < settings.AGREEMENT)).sum() >= settings.AGREEING
        return xp.asarray((number < len(starts)) & ~(agree & ~has_rival & may_stop))

    untried = (np.full(simpler.shape, np.inf), inverse_hessians, simpler & False, 0 * simpler)
    first = np.array(0), Solution._make((starts, *untried))
    _, ends = yield from repeated(running, play, first, len(starts))

    values = xp.where(simpler, np.inf, ends.value).ravel()
    places = distinct_ranks(values, values, SAME / count)[None] == np.arange(FINALISTS)[:, None]
    chosen = places.argmax(axis=1)
    margin = RIVAL
    if surrogate.exact:
        margin = xp.where(ends.converged.ravel()[chosen], settings.HARDLY, CLOSE)
    near = (values[chosen] - values.min()) * count < margin
    z, inverse = (x.reshape(-1, *x.shape[2:])[chosen] for x in (ends.z, ends.inverse_hessian))
    if surrogate.level_variance is not None:
        inverse = inverse + surrogate.level_variance * np.diag(1.0 * (levels & free))[None]
    gain = 2 * count * (_best(ends.value, simpler) - values.min())
    return SurrogateOptima(z, inverse, places.any(axis=1) & near, values.min(), gain)
