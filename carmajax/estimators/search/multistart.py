"""Local searches from many starts, in rounds that each drop the worst.

One source serves a single fit, where it runs in NumPy and only the descents are compiled, and a
batch, where it is traced whole.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from carmajax.core.arrays import each_row, is_tracing, namespace
from carmajax.core.lanes.loops import ALONE, Lanes
from carmajax.core.lanes.target import target
from carmajax.core.tasks import Call, Task, repeated
from carmajax.core.types import Array, Count, Optimizer, Scalar, Truth
from carmajax.estimators.search import settings
from carmajax.estimators.search.optimiser import Loss, minimiser
from carmajax.estimators.search.settings import LANES, RIVAL, SAME
from carmajax.estimators.search.solution import Solution

# The rounds: one evaluation, a brief run, a run to the loose tolerance, and to the tight one.
SCREEN, BRIEF, FINAL, POLISH = range(4)
# Objectives are of order one, so these offsets outweigh any difference between two of them.
_INADMISSIBLE, _PREFERRED = 1e4, 1e5

# From a point and a rough inverse Hessian to a better one.
Refinement = Callable[[Array, Array], Array]


def compressed(value: Float[Array, "*m"], columns: int) -> Float[Array, "*m"]:
    """Return an objective, on a log scale where it is far worse than white noise's.

    A poor start can have an astronomic objective, which Newton steps would wear down only by one
    power of e at a time.
    """
    excess = value - 2.0 * columns
    return jnp.where(excess > 0, 2.0 * columns + jnp.log1p(jnp.maximum(excess, 0.0)), value)


class Candidates(NamedTuple):
    """Candidates, one in each row. The first five fields are those of a `Solution`."""

    z: Float[Array, "r k"]
    value: Float[Array, " r"]
    inverse_hessian: Float[Array, "r k k"]
    converged: Bool[Array, " r"]
    evaluations: Int[Array, " r"]
    alive: Bool[Array, " r"]
    admissible: Bool[Array, " r"]
    given: Bool[Array, " r"]  # the user's own, which no equivalent optimum displaces
    round: Int[Array, ""]  # the next to run
    keep: Int[Array, " 2"]  # how many go on from the screen, and from the brief run
    rough: Bool[Array, ""]  # whether the inverse Hessians are mere estimates

    def solutions(self) -> list[Solution]:
        """Return the candidates that are still alive, on the host."""
        return [Solution._make(x[i, ...] for x in self[:5]) for i in np.flatnonzero(self.alive)]


def candidates_of(
    z: Float[Array, "s k"],
    inverse_hessian: Float[Array, "s k k"],
    first_round: int,
    keep: Sequence[int] = (0, 0),
    alive: Array | None = None,
    given: int = 0,
) -> Candidates:
    """Return these starts as candidates, of which the first `given` are the user's."""
    xp = namespace()
    # The host's program takes whole groups. A saddle needs three rows to be left.
    rows = np.arange(max(len(z), 3) if is_tracing() else -(-max(len(z), 1) // LANES) * LANES)

    def padded(x: Array) -> Array:
        return xp.concatenate([x, np.zeros((len(rows) - len(z), *x.shape[1:]), x.dtype)])

    return Candidates(
        padded(z),
        np.full(len(rows), np.inf),
        padded(inverse_hessian),
        converged=rows < 0,
        evaluations=0 * rows,
        alive=rows < len(z) if alive is None else padded(alive),
        admissible=rows >= 0,
        given=rows < given,
        round=np.asarray(first_round),
        keep=np.array(keep),
        rough=np.asarray(first_round < POLISH),
    )


def distinct_ranks(
    keys: Float[Array, " r"], values: Float[Array, " r"], same: Scalar
) -> Int[Array, " r"]:
    """Return ranks by key. A row that is infinite, or has the value of one ahead, has rank r."""
    xp, size = namespace(), len(keys)
    tied = (keys[None] == keys[:, None]) & np.tri(size, k=-1, dtype=bool)
    ahead = (keys[None] < keys[:, None]) | tied
    repeats = (ahead & (xp.abs(values[None] - values[:, None]) <= same)).any(axis=1)
    distinct = xp.isfinite(keys) & ~repeats
    return xp.where(distinct, (ahead & distinct[None]).sum(axis=1), size)


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """`loss(z, data)`, which is of order one. Times `count` it is like minus a log-likelihood."""

    loss: Loss
    data: PyTree
    count: Count
    scales: Callable[[Array], Array]  # a natural step in each coordinate, or zero
    optimizer: Optimizer | None = None
    admissible: Callable[[Array], Array | bool] = lambda z: True
    inverse_hessian: Refinement | None = None  # for the last descent
    lanes: Lanes = ALONE  # in a batch

    def function(self, z: Array) -> Array:
        return self.loss(z, self.data)

    def descended(
        self, candidates: Candidates, waiting: Array, tolerance: Scalar, budget: Count
    ) -> Task[Candidates]:
        """Return the candidates after a local search from each row that is `waiting`."""
        xp, program = namespace(), minimiser(self.loss, self.optimizer, self.lanes)
        scales = each_row(self.scales, candidates.z, waiting, np.zeros(candidates.z.shape[1]))
        tolerance = xp.maximum(tolerance / self.count, settings.RESOLVED)
        limits = (xp.asarray(tolerance), xp.asarray(budget))
        starts = (candidates.z, candidates.inverse_hessian, scales, waiting)
        width = len(waiting) if is_tracing() else LANES
        groups = [[x[i : i + width] for x in starts] for i in range(0, len(waiting), width)]
        results = yield [Call(program, (self.data, *x, *limits)) for x in groups]
        fields = []
        for old, *new in zip(candidates, *(solutions for solutions, _ in results)):
            moved = waiting.reshape(-1, *[1] * (old.ndim - 1))
            fields.append(xp.where(moved, xp.concatenate(new), old))
        return Candidates._make((*fields, *candidates[len(fields) :]))

    def scored(self, candidates: Candidates) -> Task[Candidates]:
        """Return the candidates with the objective at each start."""
        if not is_tracing():  # the descent's program spares a single fit another
            return (yield from self.descended(candidates, candidates.alive, settings.LOOSE, 1))
        values = each_row(
            self.function, candidates.z, candidates.alive, np.array(np.inf), self.lanes
        )
        return candidates._replace(value=jnp.where(jnp.isfinite(values), values, np.inf))

    def descent(self, z: np.ndarray, metric: np.ndarray, tolerance: float, budget: int) -> Call:
        """Return the call of `descended`'s program for one start, which is its first row."""
        starts = (np.broadcast_to(x, (LANES, *x.shape)) for x in (z, metric, self.scales(z)))
        limits = (np.asarray(tolerance / self.count), np.asarray(budget))
        arguments = (self.data, *starts, np.arange(LANES) == 0, *limits)
        return Call(minimiser(self.loss, self.optimizer, self.lanes), arguments)

    # The rest is for the searches that the host directs, on lists of any length.

    def as_candidates(
        self, starts: Sequence[np.ndarray | Solution], first: int, keep: int
    ) -> Candidates:
        """Return candidates in which a `Solution` goes on from where it stopped."""
        z = np.stack([x.z if isinstance(x, Solution) else x for x in starts])
        inverse_hessians = [
            x.inverse_hessian if isinstance(x, Solution) else np.diag(self.scales(x) ** 2)
            for x in starts
        ]
        return candidates_of(z, np.stack(inverse_hessians), first, (keep, keep))

    def descend(
        self, starts: Sequence[np.ndarray | Solution], tolerance: float, budget: int
    ) -> Task[list[Solution]]:
        """Return the end of a local search from each start."""
        if not starts:
            return []
        candidates = self.as_candidates(starts, FINAL, 0)
        return (
            yield from self.descended(candidates, candidates.alive, tolerance, budget)
        ).solutions()

    def ranked(self, solutions: Sequence[Solution]) -> list[Solution]:
        """Return the distinct valid solutions, best first, with inadmissible ones after all."""
        valid = sorted((s for s in solutions if np.isfinite(s.value)), key=lambda s: float(s.value))
        groups: dict[bool, list[Solution]] = {True: [], False: []}
        for solution in valid:
            group = groups[bool(self.admissible(solution.z))]
            if not group or (solution.value - group[-1].value) * self.count > SAME:
                group.append(solution)
        return groups[True] + groups[False]

    def screen(self, groups: Sequence[Sequence[np.ndarray]], keep: int) -> Task[list[np.ndarray]]:
        """Return the `keep` starts of each group that have the lowest objective."""
        scored = [z for group in groups if len(group) > keep for z in group]
        solutions, kept = iter((yield from self.descend(scored, settings.LOOSE, 1))), []
        for group in groups:
            values = [float(next(solutions).value) if len(group) > keep else 0 for _ in group]
            kept += [group[i] for i in np.argsort(values, kind="stable")[:keep]]
        return kept

    def best_from(
        self, starts: Sequence[np.ndarray | Solution], finalists: int
    ) -> Task[list[Solution]]:
        """Return optima, best first, from the `finalists` starts that do best in a brief run."""
        if not starts:
            return []
        candidates = self.as_candidates(starts, BRIEF, finalists)
        moving = int(np.count_nonzero(self.scales(candidates.z[0])))
        return self.ranked((yield from multistart(self, candidates, moving, FINAL)).solutions())

    def refine(self, rough: Sequence[Solution], scored: bool) -> Task[list[Solution]]:
        """Return optima from those of a surrogate objective that come near its best.

        A single candidate is left for the final polish, unless it must be `scored` now.
        """
        rivals = [x for x in rough[: settings.FINALISTS] if self.gain(rough, [x]) < RIVAL]
        if not rivals or (len(rivals) == 1 and not scored):
            return rivals
        budget = settings.loose_budget(len(rivals[0].z))
        return self.ranked((yield from self.descend(rivals, settings.LOOSE, budget)))

    def gain(self, new: Sequence[Solution], old: Sequence[Solution]) -> float:
        """Return the log-likelihood that the best of `new` adds to the best of `old`."""
        if not new or not old:
            return np.inf if new else 0.0
        return float((old[0].value - new[0].value) * self.count)


def _survivors(objective: Objective, candidates: Candidates, keep: Array) -> Bool[Array, " r"]:
    """Return the `keep` best distinct rows. In the early rounds the user's own come first."""
    xp, same = namespace(), SAME / objective.count
    values = xp.where(
        candidates.alive, candidates.value + _INADMISSIBLE * ~candidates.admissible, np.inf
    )
    keys = values - candidates.given * xp.where(candidates.round < FINAL, _PREFERRED, same)
    close = (candidates.round != FINAL) | (
        (values - values.min()) * objective.count < settings.CLOSE
    )
    return close & (distinct_ranks(keys, values, same) < xp.minimum(keep, len(keys)))


def screened(objective: Objective, candidates: Candidates) -> Task[Candidates]:
    """Return new candidates after any screen, at the first later round that can drop a start."""
    if candidates.round != SCREEN:
        return candidates
    kept, finalists = candidates.keep
    if candidates.alive.sum() > kept:
        candidates = yield from objective.scored(candidates)
        candidates = candidates._replace(alive=_survivors(objective, candidates, kept))
    number = BRIEF if kept > finalists else FINAL if kept > 1 else POLISH
    return candidates._replace(round=np.asarray(number))


def rounds(
    objective: Objective, candidates: Candidates, moving: int, first: int, last: int
) -> Task[Candidates]:
    """Return them after the round `last`. Their next is `first`, or in traced code a later one.

    An earlier round is skipped if it would drop nothing. One loop serves all rounds, so that a
    traced search holds the descent only once.
    """
    xp = namespace()
    tolerances = xp.array([settings.LOOSE] * 3 + [settings.TIGHT])
    budgets = [1, settings.brief_budget(moving), settings.loose_budget(moving)]
    budgets = xp.array([*budgets, settings.tight_budget(candidates.z.shape[1])])
    keeps = xp.concatenate([candidates.keep, np.array([settings.FINALISTS, 1])])
    if target().fills_accelerator and first == BRIEF:
        objective = dataclasses.replace(
            objective, lanes=objective.lanes._replace(rows=len(candidates.z))
        )

    def play(candidates: Candidates) -> Task[Candidates]:
        number = candidates.round
        if (better := objective.inverse_hessian) is not None:
            rough = candidates.alive & candidates.rough & (number == POLISH)
            old = candidates.inverse_hessian
            new = each_row(
                lambda x: better(*x), (candidates.z, old), rough, np.zeros(old.shape[1:]), ALONE
            )
            candidates = candidates._replace(
                inverse_hessian=xp.where(rough[:, None, None], new, old)
            )
        needed = (number == last) | (
            candidates.alive.sum() > xp.where(number == FINAL, 1, keeps[number])
        )
        waiting = (
            needed
            & candidates.alive
            & (number <= last)
            & ((number == POLISH) | ~candidates.converged)
        )
        if not is_tracing() and not needed:
            return candidates._replace(round=number + 1)
        candidates = yield from objective.descended(
            candidates, waiting, tolerances[number], budgets[number]
        )
        admissible = each_row(objective.admissible, candidates.z, waiting, np.array(True))
        candidates = candidates._replace(
            admissible=xp.where(waiting, admissible, candidates.admissible)
        )
        # A search that ends with loose optima keeps them all.
        drops = needed & ((number < last) | (last == POLISH))
        alive = xp.where(drops, _survivors(objective, candidates, keeps[number]), candidates.alive)
        return candidates._replace(alive=alive, round=number + 1)

    return repeated(lambda x: x.round <= last, play, candidates, last + 1 - first)


def multistart(
    objective: Objective, candidates: Candidates, moving: int, last: int = POLISH
) -> Task[Candidates]:
    """Return new candidates after the round `last`. They have so many `moving` coordinates."""
    candidates = yield from screened(objective, candidates)
    return (yield from rounds(objective, candidates, moving, int(candidates.round), last))


def winner(candidates: Candidates) -> tuple[Solution, Truth]:
    """Return the last survivor, of value inf if no start was valid, and if it is admissible."""
    best = candidates.alive.argmax()
    solution = Solution._make(x[best] for x in candidates[:5])
    value = namespace().where(candidates.alive[best], solution.value, np.inf)
    return solution._replace(value=value), candidates.admissible[best]


def rivals_in(candidates: Candidates, best: Scalar, count: Count) -> Float[Array, "rivals k"]:
    """Return the other optima that the data hardly exclude, best first, and then rows of NaN."""
    xp, behind = namespace(), (candidates.value - best) * count
    others = (
        candidates.converged & candidates.admissible & (behind > SAME) & (behind < settings.HARDLY)
    )
    keys = xp.where(others, candidates.value, np.inf)
    places = distinct_ranks(keys, keys, SAME / count)[None] == np.arange(settings.RIVALS)[:, None]
    return xp.where(places.any(axis=1)[:, None], candidates.z[places.argmax(axis=1)], np.nan)
