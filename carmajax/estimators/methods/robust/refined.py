"""Flag outliers under a robust start, and fit the other values by likelihood, until both settle."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from carmajax.core.arrays import backend, to_host
from carmajax.core.tasks import Call, Task, inline
from carmajax.core.types import Array
from carmajax.data.sample import Sample
from carmajax.estimators import stages, wide
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.methods import qml
from carmajax.estimators.methods.robust import distance, tuning
from carmajax.estimators.methods.robust.alternation import Round, alternate, leaves_most
from carmajax.estimators.methods.robust.auxiliary import auxiliary, obstacle
from carmajax.estimators.methods.robust.flags import as_threshold, flagging, with_flags
from carmajax.estimators.methods.robust.levels import Level, levels
from carmajax.estimators.objective import gaussian
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.search.multistart import POLISH, candidates_of, multistart, winner
from carmajax.estimators.search.settings import SAME
from carmajax.estimators.search.solution import Optima, Solution
from carmajax.estimators.status import flagged
from carmajax.inference.outliers import rough_flags

OPTIONS = ("threshold", "ar_order", *tuning.OPTIONS)
# The global search of a long regular series sees this many rows; its optima are finished on all.
_SEARCHED = 2**14
_UNSETTLED = (
    "the flags did not settle on a minority of the values, so the fit has broken down: "
    'there are too many outliers, or the driver moves mostly by jumps (use method="qml")'
)


class _Gapped(Sample):
    """A sample that takes the filter for gaps even if it has none, so that one program serves."""

    @property
    def complete(self) -> bool:
        return False


def _without(problem: Problem, flags: Array | bool) -> Problem:
    """`flags` may have the padding of a series."""
    sample, xp = problem.sample, backend(problem.sample.values)
    fields = {x.name: getattr(sample, x.name) for x in dataclasses.fields(Sample)}
    fields["values"] = xp.where(xp.atleast_2d(flags)[: len(sample.values)], np.nan, sample.values)
    return problem.replace(sample=_Gapped(**fields))


def _rough(located: list[Level]) -> Bool[Array, "n d"]:
    xp = backend(located[0].residuals)
    scales = (xp.where(x.scale > 0, x.scale, np.inf) for x in located)
    flags = xp.column_stack([rough_flags(x.residuals, x.seen, y) for x, y in zip(located, scales)])
    return flags & leaves_most(flags, xp.column_stack([x.seen for x in located]))


def _search(problem: Problem) -> Task[Optima]:
    sample = problem.sample
    if (
        sample.step is None
        or not 2 * sample.seen[:_SEARCHED].sum(axis=0).min() > _SEARCHED < sample.nobs
    ):
        return (yield from wide.search(problem, qml.objective))
    of_head = yield from wide.search(
        problem.replace(sample=sample.part(slice(_SEARCHED))), qml.objective
    )
    optima = yield from qml.objective(problem).best_from([x.z for x in of_head.solutions[:3]], 3)
    return of_head.among(optima)


def _alternation(problem: Problem, z: Array, metric: Array | None, flags: Array) -> Task[Round]:
    metric = backend(z).diag(problem.scales(z) ** 2) if metric is None else metric
    threshold = as_threshold(problem.options.get("threshold"))
    arrays = _without(problem, False).arrays
    flags = backend(flags).pad(flags, ((0, len(arrays.series.seen) - len(flags)), (0, 0)))
    arguments = (arrays, z, metric, flags, threshold)
    return (yield [Call(alternate, arguments)])[0]


def _start(problem: Problem, located: list[Level], flags: Array) -> Task[list[Solution]]:
    """The indirect estimate, or where there is none, the likelihood's without the rough `flags`."""
    observed = None if obstacle(problem) else (yield from auxiliary(problem, located[0]))
    if (
        observed
        and observed.valid
        and (optima := (yield from distance.explore(problem, located[0], observed)).solutions)
    ):
        return optima
    return (yield from _search(_without(problem, flags))).solutions


def _flagged(problem: Problem, outcome: Outcome, state: Round) -> Outcome:
    tally = flagging(state.screening, to_host(problem.sample.series.seen), problem.sample.rows)
    return with_flags(outcome, state.screening, tally)


def require(problem: Problem) -> None:
    as_threshold(problem.options.get("threshold"))
    tuning.tuning(1, problem.options)


def solve(problem: Problem) -> Outcome:
    """The whole compiled fit of a traced problem."""
    require(problem)
    located, problem = inline(levels(problem))
    usable: Array
    if obstacle(problem):
        trimmed, usable = _without(problem, _rough(located)).arrays, jnp.array(True)
        start = inline(first.begin(trimmed, stages.seeds(problem)))
        objective = trimmed.objective(gaussian.loss, gaussian.Target(trimmed.series))
    else:
        observed = inline(auxiliary(problem, located[0]))
        start, target = inline(distance.begin(problem, located[0], observed))
        usable, objective = observed.valid, problem.arrays.objective(distance.loss, target)
    best = winner(inline(multistart(objective, start.candidates, sum(problem.arrays.free))))[0]
    state = inline(
        _alternation(
            problem, best.z, best.inverse_hessian, np.zeros(problem.sample.seen.shape, bool)
        )
    )

    trimmed, (z, value, metric, *_) = _without(problem, state.screening.flags).arrays, state.optimum
    coordinates = problem.layout.coordinates
    if coordinates.is_simple and not coordinates.simpler_order:
        start = first.trusted_start(candidates_of(z[None], metric[None], POLISH))
    else:
        start = inline(first.begin(trimmed, stages.seeds(problem)._replace(guesses=z[None])))
    outcome = inline(qml.finish(trimmed, start))
    # At another optimum the flags would have to be found again.
    doubtful = ~usable | ~state.settled | (abs(value - outcome.value) * trimmed.nobs > SAME)
    outcome = outcome._replace(status=outcome.status | flagged(search=doubtful))
    return _flagged(problem, outcome, state)


def estimate(problem: Problem) -> Task[Estimate]:
    """Maximise the Gaussian likelihood of the values that the maximum itself does not flag."""
    require(problem)
    yield qml.announce(_without(problem, False))
    located, problem = yield from levels(problem)
    rough = _rough(located)
    starts = yield from _start(problem, located, rough)
    require_optima(starts)
    state = yield from _alternation(problem, starts[0].z, None, rough)

    # The start's optimum need not be the likelihood's best.
    trimmed = _without(problem, state.screening.flags)
    objective, searched = qml.objective(trimmed), (yield from _search(trimmed))
    optima = objective.ranked([state.optimum])
    lead = objective.gain(searched.solutions, optima)
    optima = objective.ranked(searched.solutions + optima)
    if lead > SAME:
        best, flags = optima[0], state.screening.flags
        state = yield from _alternation(problem, best.z, best.inverse_hessian, flags)
        optima = objective.ranked([state.optimum]) or optima
    trimmed = _without(problem, state.screening.flags)
    start = stages.start_from(
        trimmed, Optima(optima, searched.gain_over_cancelled + 2 * max(-lead, 0.0))
    )
    result = described(
        trimmed, _flagged(problem, (yield from qml.finish(trimmed.arrays, start)), state)
    )
    if state.settled:
        return result
    return dataclasses.replace(result, converged=False).warned([_UNSETTLED])
