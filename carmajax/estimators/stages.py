"""A fit on the host: the compiled search first, and the wide one only if that leaves a doubt."""

import dataclasses
from collections.abc import Callable

import numpy as np

from carmajax.core.sizes import LONG
from carmajax.core.tasks import Task
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.search.first import Start, trusted_start
from carmajax.estimators.search.multistart import FINAL, candidates_of
from carmajax.estimators.search.settings import RIVAL, RIVALS, SAME
from carmajax.estimators.search.solution import Optima
from carmajax.estimators.status import UNSETTLED, Status


def _minimum_phase(problem: Problem, z: np.ndarray) -> np.ndarray:
    """The mirror image of a model with fixed parameters, if it keeps their values."""
    if problem.relaxed is None:
        return z
    params, extras = np.split(z, [problem.relaxed.size])
    mirror = problem.relaxed.minimum_phase(params, problem.layout.units, 1e-12)
    held = problem.scales(z)[: len(params)] == 0
    if mirror is None or np.any(abs(mirror - params)[held] > 1e-7 * abs(params)[held]):
        return z
    return np.concatenate([np.where(held, params, mirror), extras])


def start_from(problem: Problem, optima: Optima, count: int = 1 + RIVALS) -> Start:
    """The optima of a search on the host, for a compiled stage to finish."""
    require_optima(optima.solutions)
    best = optima.solutions[0].value
    near = [x for x in optima.solutions[:count] if (x.value - best) * problem.sample.nobs < RIVAL]
    near = near[:1] + [x for x in near[1:] if problem.in_band(x.z)]
    z = np.stack([_minimum_phase(problem, x.z) for x in near])
    metrics = [
        x.inverse_hessian if np.allclose(x.z, point) else np.diag(problem.scales(point) ** 2)
        for x, point in zip(near, z)
    ]
    return trusted_start(
        candidates_of(z, np.stack(metrics), FINAL, given=1), optima.gain_over_cancelled
    )


def seeds(problem: Problem) -> first.Seeds:
    uniform = first.draws(problem.seed, problem.starts, problem.layout.coordinates.size)
    return first.Seeds(problem.located_guesses, problem.extras, uniform, problem.starts)


def _has_first_stage(problem: Problem) -> bool:
    """Fixed values and periods need the host's starts, and a long series its surrogate."""
    coordinates, starts = problem.layout.coordinates, problem.starts
    cheap = coordinates.is_simple or coordinates.simpler_order is not None
    few = starts is not None and starts <= max(len(problem.guesses), 1)
    long = (problem.sample.complete and problem.sample.nobs > LONG) or problem.sample.is_large_panel
    free = problem.relaxed is None and not problem.sample.band.lowest > 0
    return free and (few or ((cheap or not long) and not first.is_wide(problem.arrays)))


def two_stages(
    problem: Problem,
    settle: Callable[[Start], Task[Outcome]],
    explore: Callable[[], Task[Optima]],
) -> Task[Outcome]:
    """`settle` finishes a search, and `explore` is the wide search."""
    if not _has_first_stage(problem):
        return (yield from settle(start_from(problem, (yield from explore()))))
    if (early := problem.early) is None:
        start = yield from first.begin(problem.arrays, seeds(problem))
        early = yield from settle(start)
    if not early.status & UNSETTLED:
        return early
    optima, usable = (yield from explore()), not early.status & Status.INVALID
    if usable and not optima.solutions:
        return early
    late = yield from settle(start_from(problem, optima))
    lead = float(late.value - early.value) * problem.sample.nobs
    more_aliased = early.evidence.poles.aliased.sum() > late.evidence.poles.aliased.sum()
    if not (usable and lead > SAME) or more_aliased:
        return late
    z = np.asarray(early.z)
    if problem.early is not None:  # its standard units came from rougher quantiles
        z = np.asarray(problem.at(early.params[: problem.layout.coordinates.size], z))
    of_early = optima.solutions[0]._replace(z=z, inverse_hessian=np.diag(problem.scales(z) ** 2))
    gain = optima.gain_over_cancelled + 2 * lead
    optima = dataclasses.replace(
        optima, solutions=[of_early, *optima.solutions], gain_over_cancelled=gain
    )
    return (yield from settle(start_from(problem, optima)))
