"""The search for the maximum of a structural VARMA likelihood.

A barrier keeps it away from the unit circle, and the kink of a Laplace density is rounded off.
Both shrink in stages, each of which starts from the optimum and the metric of the one before.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from carmajax.core.tasks import Call, Task
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.search.settings import LOOSE
from carmajax.estimators.search.solution import Solution
from carmajax.svarma.densities import GAUSSIAN
from carmajax.svarma.estimation import mirrors, starts
from carmajax.svarma.estimation.objective import Point, innovations
from carmajax.svarma.estimation.problem import Problem

# The barrier's weight and the kink's width.
STAGES = ((0.3, 0.2), (0.03, 0.03), (0.003, 0.003), (0.003, 1e-4))
_STARTS = 8
_FINALISTS = 3
# Optima that trail by more log-likelihood than this after a stage are given up.
_BEHIND = 3.0
# A zero this close to the unit circle is a sign of a likelihood with many optima.
_NEAR_CIRCLE = 0.05
# Further whole searches, where one has ended on the circle.
_RESTARTS = 3
# A mirror image is followed if it trails by less than this for each parameter, so many times over.
_SLACK, _MIRRORINGS = 3.0, 4


def primed(problem: Problem, points: Sequence[Point]) -> Task[list[Solution]]:
    stage = problem.stage()
    results = (yield [Call(innovations, (x.z, stage)) for x in points]) if points else []
    return [problem.primed(x, u) for x, (u, _) in zip(points, results)]


def _rotations(
    problem: Problem, fits: list[Solution], count: int, rng: np.random.Generator
) -> Task[list[Solution]]:
    """Starts for the model's own densities, from the best Gaussian fits."""
    objective, points = problem.objective(*STAGES[0]), [problem.form.point(x.z) for x in fits]
    recursive = all(i < j for i, j in problem.fixed) and not problem.long_run
    if set(problem.form.densities) == {GAUSSIAN} and recursive:
        return (yield from primed(problem, [problem.restricted(x) for x in points]))
    entrants = []
    for rank, (point, fit) in enumerate(zip(points, fits)):
        if objective.gain(fits, [fit]) > 10 * _BEHIND:
            break
        ((u, _),) = yield [Call(innovations, (fit.z, objective.data))]
        for ways in starts.structures(problem, point, u, 2 if rank else count, rng):
            for z in (yield from objective.screen([[x.z for x in ways]], 2)):
                entrants.append(problem.primed(problem.form.point(z), u))
    return entrants


def explore(problem: Problem, guesses: Sequence[Point] = ()) -> Task[list[Solution]]:
    """Optima of the first stage, best first, from Gaussian fits and their rotations."""
    rng, count = np.random.default_rng(problem.seed), problem.starts or _STARTS
    entrants = [problem.primed(*x, True) for x in starts.dynamics(problem, count, rng)]
    fits = yield from problem.objective(*STAGES[0], True).best_from(entrants, _FINALISTS)
    require_optima(fits)
    entrants = (yield from primed(problem, guesses)) + (
        yield from _rotations(problem, fits, count, rng)
    )
    objective = problem.objective(*STAGES[0])
    optima = yield from objective.best_from(entrants, _FINALISTS)
    require_optima(optima)
    if count == 1 or not all(problem.order):
        return optima
    if len(fits) == 1 and problem.gaps(fits[0].z)[1] > _NEAR_CIRCLE:
        return optima
    # The dynamics have rival optima, and the best need not be near the best Gaussian one.
    best = problem.form.point(optima[0].z)
    entrants = [
        problem.primed(best._replace(slopes=x.slopes), u)
        for x, u in starts.dynamics(problem, 4 * count, rng)
    ]
    return objective.ranked(optima + (yield from objective.best_from(entrants, count)))


def tighten(
    problem: Problem, optima: Sequence[Solution], stages: Sequence[tuple[float, float]] = STAGES[1:]
) -> Task[Solution]:
    """The best optimum after the `stages`, with no barrier left unless it rests on that."""
    budget, optima = 40 * problem.count, list(optima)
    for barrier, width in stages:
        objective = problem.objective(barrier, width)
        optima = objective.ranked((yield from objective.descend(optima, LOOSE, budget)))
        require_optima(optima)
        optima = [x for x in optima if objective.gain(optima, [x]) < _BEHIND]
    if problem.on_circle(optima[0].z).any():
        return optima[0]
    (free,) = yield from problem.objective(0.0, width).descend(optima[:1], LOOSE, budget)
    return optima[0] if problem.on_circle(free.z).any() else free


def _is_rugged(problem: Problem, best: Solution) -> bool:
    """Cancelling factors on the circle give so many optima that rounding decides between them.

    Those of a Gaussian likelihood, which has no rotation to choose, score nearly alike.
    """
    gaussian = set(problem.form.densities) == {GAUSSIAN}
    return all(problem.order) and not gaussian and bool(problem.on_circle(best.z)[1])


def _from_images(problem: Problem, images: Sequence[mirrors.Image]) -> Task[Solution]:
    """Return the best optimum that these lead to, in a problem that is two-sided."""
    rng, entrants = np.random.default_rng(problem.seed), []
    for image in images[:_FINALISTS]:
        start = Solution.untried(image.point.z, np.zeros((len(image.point.z),) * 2))
        entrants += yield from _rotations(problem, [start], 2, rng)
    optima = yield from problem.objective(*STAGES[0]).best_from(entrants, _FINALISTS)
    return (yield from tighten(problem, optima))


def across(problem: Problem, best: Solution) -> Task[tuple[Solution, float]]:
    """Return the best optimum among the mirror images too, and the log-likelihood that it gains.

    The program for both sides is compiled only if an image comes near.
    """
    both = problem.replace(form=dataclasses.replace(problem.form, two_sided=True))
    slack, gain = problem.count * (_SLACK if problem.form.two_sided else 0.5), 0.0
    for _ in range(_MIRRORINGS):
        ((u, loglik),) = yield [Call(innovations, (best.z, problem.stage()))]
        images = yield from mirrors.images(problem, best.z, u)
        if not (near := [x for x in images if -problem.nobs * x.value > loglik - slack]):
            break
        try:
            rival = yield from _from_images(both, near)
        except ValueError:  # restrictions can leave an image no valid start
            break
        ((_, reached),) = yield [Call(innovations, (rival.z, both.stage()))]
        if not reached > loglik + 0.01:
            break
        problem, best, gain = both, rival, gain + float(reached - loglik)
    return best, gain


def search(problem: Problem, guesses: Sequence[Point] = ()) -> Task[Solution]:
    """The best optimum; with `starts=1` and a guess, the one that the guess leads to."""
    if guesses and problem.starts == 1:
        return (yield from tighten(problem, (yield from primed(problem, guesses)), STAGES))
    optima = yield from explore(problem, guesses)
    # A guess that is already sharp can lose the first stage and still be the best in the last.
    best = yield from tighten(problem, optima + (yield from primed(problem, guesses)))
    if problem.starts is None and _is_rugged(problem, best):
        for seed in np.random.SeedSequence(problem.seed).generate_state(_RESTARTS):
            optima = yield from explore(problem.replace(seed=int(seed)))
            best = min(best, (yield from tighten(problem, optima)), key=lambda x: float(x.value))
    return (yield from across(problem, best))[0] if problem.form.two_sided else best
