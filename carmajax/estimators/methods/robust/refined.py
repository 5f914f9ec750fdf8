"""Flag outliers under a robust start, and fit the other values by likelihood, until both settle."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.data.sample import Sample
from carmajax.estimators import wide
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods import qml
from carmajax.estimators.methods.robust import indirect
from carmajax.estimators.methods.robust.auxiliary import as_tuning, auxiliary, obstacle
from carmajax.estimators.methods.robust.flags import as_threshold, filter_at, screen
from carmajax.estimators.methods.robust.levels import Level, levels
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.search.objective import LOOSE
from carmajax.estimators.warnings import flag_warnings
from carmajax.inference.outliers import rough_flags
from carmajax.models.starts.search import SAME, Optima, Solution

OPTIONS = ("threshold", "ar_order", "form", "psi")
_MOST_ROUNDS = 40
# The global search of a long regular series sees this many rows; its optima are finished on all.
_SEARCHED = 2**14


class _Gapped(Sample):
    """A sample that takes the filter for gaps even if it has none, so that one program serves."""

    @property
    def complete(self) -> bool:
        return False


class _Round(NamedTuple):
    flags: Bool[np.ndarray, "n d"]
    white: np.ndarray  # the innovations that gave these flags
    optima: list[Solution]  # of the likelihood without the flagged values
    settled: bool


def _without(problem: Problem, flags: np.ndarray) -> Problem:
    fields = {x.name: getattr(problem.sample, x.name) for x in dataclasses.fields(Sample)}
    fields["values"] = np.where(flags, np.nan, problem.sample.values)
    return problem.replace(sample=_Gapped(**fields))


def _rough(problem: Problem, found: list[Level]) -> np.ndarray:
    seen = problem.sample.seen
    flags = np.zeros_like(seen)
    for j, level in enumerate(found):
        flags[seen[:, j], j] = rough_flags(level.residuals[level.seen], level.scale or np.inf)
    return flags & _leaves_most(flags, seen)


def _leaves_most(flags: np.ndarray, seen: Array) -> bool:
    return bool(np.all(2 * flags.sum(axis=0) < seen.sum(axis=0)))


def _search(problem: Problem) -> Task[Optima]:
    sample = problem.sample
    if (
        sample.step is None
        or not 2 * sample.seen[:_SEARCHED].sum(axis=0).min() > _SEARCHED < sample.nobs
    ):
        return (yield from wide.search(problem, qml.objective))
    found = yield from wide.search(
        problem.replace(sample=sample.part(slice(_SEARCHED))), qml.objective
    )
    optima = yield from qml.objective(problem).race([x.z for x in found.solutions[:3]], 3)
    return found.among(optima)


def _alternate(problem: Problem, z: np.ndarray, last: _Round) -> Task[_Round]:
    """From z, flag and refit in turn. `last` stands if most values would be flagged."""
    threshold, seen = as_threshold(problem.options.get("threshold")), problem.sample.seen
    series, earlier = _without(problem, np.zeros_like(seen)).sample.series, set()
    for _ in range(_MOST_ROUNDS):
        call = Call(filter_at, (problem.layout, z, series))
        flags, white, _ = yield from screen(call, seen, threshold)
        if not _leaves_most(flags, seen):
            return last._replace(white=white, settled=False)
        # A value right at the threshold can go in and out for ever.
        if (pattern := np.packbits(flags).tobytes()) in earlier:
            return last._replace(white=white, settled=True)
        earlier.add(pattern)
        own = qml.objective(_without(problem, flags))
        start = last.optima[0] if last.optima and last.optima[0].z is z else z
        optima = own.ranked((yield from own.descend([start], LOOSE, 30 * len(z))))
        if not optima:
            break
        last, z = _Round(flags, white, optima, False), optima[0].z
    return last


def _start(problem: Problem, found: list[Level], flags: np.ndarray) -> Task[list[Solution]]:
    """The indirect estimate, or where there is none, the likelihood's without the rough `flags`."""
    own = None if obstacle(problem) else (yield from auxiliary(problem, found[0]))
    optima = (yield from indirect.explore(problem, found[0], own)).solutions if own else []
    return optima or (yield from _search(_without(problem, flags))).solutions


def estimate(problem: Problem) -> Task[Estimate]:
    """Maximise the Gaussian likelihood of the values that the maximum itself does not flag."""
    as_threshold(problem.options.get("threshold"))
    as_tuning(problem, 1)
    seen = problem.sample.seen
    yield [qml.announce(_without(problem, np.zeros_like(seen)))]
    located, problem = yield from levels(problem)
    state = _Round(_rough(problem, located), np.zeros(seen.shape), [], False)
    starts = yield from _start(problem, located, state.flags)
    require_optima(starts)
    state = yield from _alternate(problem, starts[0].z, state)

    # The start's optimum need not be the likelihood's best.
    own = _without(problem, state.flags)
    objective, found = qml.objective(own), (yield from _search(own))
    lead = objective.gain(found.solutions, state.optima)
    state = state._replace(optima=objective.ranked(found.solutions + state.optima))
    if lead > SAME:
        state = yield from _alternate(problem, state.optima[0].z, state)
    found = Optima(state.optima, found.gain_over_cancelled + 2 * max(-lead, 0.0))
    result = yield from qml.settle(_without(problem, state.flags), found, hint=False)
    warnings = result.warnings + flag_warnings(state.flags, state.white, seen)
    if not state.settled:
        warnings.append(
            "the flags did not settle on a minority of the values, so the fit has broken down: "
            'there are too many outliers, or the driver moves mostly by jumps (use method="qml")'
        )
    return dataclasses.replace(
        result,
        warnings=warnings,
        converged=result.converged and state.settled,
        details={"outliers": state.flags},
    )
