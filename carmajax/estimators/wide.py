"""The wide search, which the host directs, for any objective and any family of models."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np

from carmajax.core.compiled import kept
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.estimators.layout import Layout
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.objective import Objective
from carmajax.estimators.search.optimiser import Loss
from carmajax.likelihood.gaussian import innovations, planned_loglik
from carmajax.likelihood.series import Innovations, Series
from carmajax.models.coordinates import Coordinates
from carmajax.models.lines import Line, best_lines, bumps
from carmajax.models.starts.scatter import scatter
from carmajax.models.starts.search import Optima
from carmajax.models.starts.summaries import Summaries

# An estimator's objective as a function of the problem, for searches make smaller problems too.
ObjectiveOf = Callable[[Problem], Objective]


def objective(problem: Problem, loss: Loss, data: object) -> Objective:
    """`ArrayProblem.objective`, for a problem whose series need not be formed."""

    def admissible(z: Array) -> bool:
        return bool(
            problem.layout.is_admissible(problem.sample.rates.nyquist, z)
        ) and problem.in_band(z)

    count = problem.sample.nobs
    return Objective(
        loss, (problem.layout, data), count, problem.scales, problem.optimizer, admissible
    )


@kept
def _residuals(layout: Layout, z: Array, series: Series) -> tuple[Array, Innovations]:
    """K^-1 (y - mean), whose periodogram is the score for a line, and the innovations."""
    system, series = layout.system(z), layout.adjusted(z, series)
    slopes = jax.grad(lambda y: planned_loglik(system, series.replace(values=y)))(series.values)
    return -slopes, innovations(system, series)


@dataclasses.dataclass(frozen=True, eq=False)
class _Search:
    """A problem and an estimator's objective, as the `Search` that a family is given."""

    problem: Problem
    objective_of: ObjectiveOf

    @property
    def coordinates(self) -> Coordinates:
        return self.problem.layout.coordinates

    @cached_property
    def local(self) -> Objective:
        return self.objective_of(self.problem)

    @property
    def summaries(self) -> Summaries:
        return self.problem.sample.summaries

    @property
    def guesses(self) -> list[np.ndarray]:
        return list(self.problem.located_guesses)

    @property
    def starts(self) -> int | None:
        return self.problem.starts

    @property
    def seed(self) -> int:
        return self.problem.seed

    @property
    def has_lines(self) -> bool:
        return self.problem.sample.has_lines

    def lines(self, z: np.ndarray | None, count: int) -> Task[list[Line]]:
        sample = self.problem.sample
        rows, band = len(sample.values), sample.band
        band = band._replace(highest=min(band.highest, sample.rates.nyquist))
        if z is None:
            slopes = self.problem.layout.split(self.start(np.zeros(self.coordinates.size)))[2]
            values = sample.values - (
                0 if sample.regressors is None else sample.regressors @ slopes
            )
            values, size, spare = np.asarray(values / (1 + sample.noise)), 1.0, 1.0
            white = values
        else:
            ((values, found),) = yield [Call(_residuals, (self.problem.layout, z, sample.series))]
            both = values, found.errors / np.sqrt(found.variances)
            values, white = (np.where(sample.seen, x[:rows], np.nan) for x in both)
            size, spare = (
                np.nanmean(values**2) ** -2,
                np.median(found.variances[:rows][sample.seen]),
            )
        if not np.isfinite(values[sample.seen]).all():
            return []
        times, blank = np.asarray(sample.times), np.ones(values.shape[1]) + 0j
        sharp = [
            x._replace(variance=size * x.variance) for x in best_lines(times, values, band, count)
        ]
        return sharp + [Line(x, 0.4 * spare, 0.0, blank) for x in bumps(times, white, band, 3)]

    def start(self, dynamics: Array, like: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(self.problem.start(dynamics, like))

    def canonical(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.problem.layout.canonical(z))

    def with_coordinates(self, coordinates: Coordinates) -> "_Search":
        return _Search(self.problem.with_coordinates(coordinates), self.objective_of)

    def of_column(self, column: int, coordinates: Coordinates) -> "_Search":
        return _Search(self.problem.of_column(column, coordinates), self.objective_of)


def _explore(own: _Search) -> Task[Optima]:
    """With fixed parameters, start from the user's values and the optima without constraints."""
    problem = own.problem
    if problem.relaxed is None:
        return (yield from problem.template._search(own))
    centres = own.guesses
    if (problem.starts or np.inf) > len(centres):
        relaxed = own.with_coordinates(problem.relaxed)
        for solution in (yield from problem.template._search(relaxed)).solutions[:4]:
            z = relaxed.canonical(solution.z)
            params = np.asarray(relaxed.problem.layout.params(z))
            centres.append(np.asarray(problem.at(params[: own.coordinates.size], z)))
    return (yield from scatter(own, centres, insist=True))


def search(
    problem: Problem,
    objective_of: ObjectiveOf,
    stand_in: ObjectiveOf | None = None,
    every_order: bool = False,
) -> Task[Optima]:
    """Optima to a loose tolerance. A cheaper `stand_in` is searched first, if there is one.

    With `every_order`, any lower orders that the search passes through are scored too.
    """
    own = _Search(problem, objective_of)
    if stand_in is None:
        return (yield from _explore(own))
    rough = yield from _explore(_Search(problem, stand_in))
    if problem.relaxed is None:
        return (yield from problem.template._refine(own, rough, every_order))
    return rough.among((yield from own.local.refine(rough.solutions, scored=False)))
