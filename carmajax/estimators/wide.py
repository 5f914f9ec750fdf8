"""The wide search: the one loop that follows a family's proposals, for any objective."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast

import jax
import numpy as np

from carmajax.core.arrays import to_host
from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array, Order
from carmajax.estimators.layout import Layout
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.first import draws, residual_line
from carmajax.estimators.search.multistart import Objective
from carmajax.estimators.search.optimiser import Loss
from carmajax.estimators.search.settings import GAINED, LINE, RIVAL, SAME
from carmajax.estimators.search.solution import Optima, Solution
from carmajax.inference.whiteness import is_correlated
from carmajax.likelihood.gaussian import evaluate
from carmajax.likelihood.series import Innovations, Series
from carmajax.models.coordinates import Coordinates
from carmajax.models.lines import Line, best_lines, bumps, has_repeats
from carmajax.models.starts.proposals import (
    Maximum,
    Nested,
    Proposal,
    Proposals,
    Searched,
    from_nested,
)
from carmajax.models.starts.scatter import scatter

# An estimator's objective as a function of the problem, for searches make smaller problems too.
ObjectiveOf = Callable[[Problem], Objective]
_SEEDS = 4


def objective(problem: Problem, loss: Loss, data: object) -> Objective:
    """Return `ArrayProblem.objective`, for a problem whose series need not be formed."""

    def admissible(z: Array) -> bool:
        unaliased = problem.layout.is_admissible(problem.sample.rates.nyquist, z)
        return bool(unaliased) and problem.in_band(z)

    count, data = problem.sample.nobs, (problem.layout, data)
    return Objective(loss, data, count, problem.scales, problem.optimizer, admissible)


@compiled
def _residuals(layout: Layout, z: Array, series: Series) -> tuple[Array, Innovations]:
    """Return K^-1 (y - mean), whose periodogram is the score for a line, and the innovations."""
    system, series = layout.system(z), layout.adjusted(z, series)
    slopes_of = jax.grad(lambda y: evaluate(system, series.replace(values=y)), has_aux=True)
    slopes, innovations = slopes_of(series.values)
    return -slopes, innovations


@dataclasses.dataclass(eq=False)
class _Site:
    """A problem and an estimator's objective, as the `Site` that a family is given."""

    problem: Problem
    objective_of: ObjectiveOf
    solutions: list[Solution] = dataclasses.field(default_factory=list)

    coordinates = property(lambda self: self.problem.layout.coordinates.process)
    summaries = property(lambda self: self.problem.sample.summaries)
    guesses = property(lambda self: list(self.problem.located_guesses))
    starts = property(lambda self: self.problem.starts)
    seed = property(lambda self: self.problem.seed)
    has_lines = property(lambda self: self.problem.sample.has_lines)

    @cached_property
    def seeds(self) -> list[np.ndarray]:
        problem, coordinates = self.problem, self.problem.layout.coordinates
        uniform = draws(problem.seed, None, coordinates.size)[:_SEEDS]
        proposed = coordinates.seeds(problem.arrays.sketch(problem.extras), uniform)
        return [] if proposed is None else [np.asarray(problem.start(z)) for z in proposed]

    @cached_property
    def objective(self) -> Objective:
        return self.objective_of(self.problem)

    @property
    def optima(self) -> list[Maximum]:
        return [Maximum(x.z, -float(x.value * self.objective.count)) for x in self.solutions]

    @property
    def best(self) -> float:
        return self.optima[0].loglik if self.solutions else -np.inf

    def rounds(self, patience: Callable[[], int], most: int) -> Iterator[int]:
        idle = 0
        for number in range(most):
            before = self.best
            yield number
            idle = 0 if self.best - before >= GAINED else idle + 1
            if idle >= patience():
                return

    def lines(self, z: np.ndarray | None, count: int) -> list[Line]:
        layout, sample = self.problem.layout, self.problem.sample
        band = sample.band._replace(highest=min(sample.band.highest, sample.rates.nyquist))
        if z is None:
            slopes = layout.split(self.start(np.zeros(self.coordinates.size))).slopes
            regression = 0 if sample.regressors is None else sample.regressors @ slopes
            values = white = np.asarray((sample.values - regression) / (1 + sample.noise))
            size = unexplained = 1.0
        else:
            values, innovations = to_host(_residuals(layout, z, sample.series))
            rows = slice(len(sample.values))
            values = np.where(sample.seen, values[rows], np.nan)
            white = np.where(
                sample.seen, (innovations.errors / np.sqrt(innovations.variances))[rows], np.nan
            )
            size = np.nanmean(values**2) ** -2
            unexplained = np.median(innovations.variances[rows][sample.seen])
        if not np.isfinite(values[sample.seen]).all():
            return []
        times, even = np.asarray(sample.times), np.ones(values.shape[1]) + 0j
        sharp = best_lines(times, values, band, count)
        broad = [Line(x, 0.4 * unexplained, 0.0, even) for x in bumps(times, white, band, 3)]
        return [x._replace(variance=size * x.variance) for x in sharp] + broad

    def leaves_nothing(self, z: np.ndarray) -> bool:
        arrays, series = self.problem.arrays, self.problem.sample.series
        if series.schedule is not None or not self.objective.admissible(z):
            return False
        innovations = to_host(_residuals(arrays.layout, z, series))[1]
        series = to_host(series.tight())
        white = (innovations.errors / np.sqrt(innovations.variances))[: len(series.seen)]
        if is_correlated(white, series.seen):
            return False
        if (line := residual_line(arrays, white)) is None:
            return True
        has_aliases = has_repeats(series.steps.cumsum(), series.seen, arrays.cadence)
        return bool(line[1] > np.log(LINE) and not has_aliases)

    def start(self, dynamics: Array, like: np.ndarray | None = None) -> np.ndarray:
        whole = self.problem.layout.coordinates.completed(dynamics, like)
        return np.asarray(self.problem.start(whole, like))

    def canonical(self, z: np.ndarray) -> np.ndarray:
        return np.asarray(self.problem.layout.canonical(z))

    def with_coordinates(self, coordinates: Coordinates) -> "_Site":
        whole = self.problem.layout.coordinates.with_process(coordinates)
        return _Site(self.problem.with_coordinates(whole), self.objective_of)

    def of_column(self, column: int, coordinates: Coordinates) -> "_Site":
        return _Site(self.problem.of_column(column, coordinates), self.objective_of)


def _try(proposal: Proposal) -> Task[None]:
    """Search from the best of the starts, and add the optima to their site's."""
    site = cast(_Site, proposal.site)
    local = site.objective
    points = [*proposal.starts, *(yield from local.screen(proposal.groups, proposal.keep))]
    starts = []
    for z in points:
        variances = np.array(local.scales(z)) ** 2
        if proposal.caution is not None:
            variances[: site.coordinates.size] *= proposal.caution(z)
        starts.append(Solution.untried(z, np.diag(variances)))
    new = yield from local.best_from(starts, proposal.finalists or len(starts))
    if not proposal.displaces:
        new = [x for x in new if abs(local.gain([x], site.solutions)) > SAME]
    site.solutions = local.ranked(site.solutions + new)


def _follow(proposals: Proposals) -> Task[Searched]:
    while True:
        try:
            proposal = next(proposals)
        except StopIteration as stop:
            return stop.value
        yield from _try(proposal)


def _explore(site: _Site) -> Task[Searched]:
    """With fixed parameters, start from the user's values and the optima without constraints."""
    problem = site.problem
    if problem.relaxed is None:
        return (yield from _follow(problem.template._proposals(site)))
    centres = site.guesses
    if (problem.starts or np.inf) > len(centres):
        relaxed = _Site(problem.with_coordinates(problem.relaxed), site.objective_of)
        searched = yield from _follow(problem.template._proposals(relaxed))
        for optimum in searched.site.optima[:4]:
            z = relaxed.canonical(optimum.z)
            params = np.asarray(relaxed.problem.layout.params(z))
            centres.append(np.asarray(problem.at(params[: site.coordinates.size], z)))
    return (yield from _follow(scatter(site, centres, insist=True)))


def _refined(rough: Searched, objective_of: ObjectiveOf, every_order: bool) -> Task[Searched]:
    """Return an objective's optima from a surrogate's; by default only for orders that are near."""

    def moved(old: object, scored: bool) -> Task[_Site]:
        assert isinstance(old, _Site)
        site = _Site(old.problem, objective_of)
        site.solutions = yield from site.objective.refine(old.solutions, scored)
        return site

    if not rough.orders:
        return Searched((yield from moved(rough.site, False)))
    near = {
        order: x
        for order, x in rough.orders.items()
        if every_order or not rough.site.best - x.site.best >= RIVAL
    }
    orders: dict[Order, Nested] = {}
    for order, x in near.items():
        orders[order] = x._replace(site=(yield from moved(x.site, every_order or len(near) > 1)))
        yield from _try(from_nested(order, orders))
    return Searched(orders[max(orders)].site, orders)


def _optima(searched: Searched) -> Optima:
    orders = {}
    for order, (site, _, cancelled, _) in searched.orders.items():
        lower = searched.orders.get(cancelled)
        comparable = lower is not None and lower.site.optima and site.optima
        gain = 2 * (site.best - lower.site.best) if lower and comparable else np.inf
        used = site.coordinates.scales(np.empty(0)) > 0
        orders[order] = Optima(cast(_Site, site).solutions, gain, used=used)
    if not orders:
        return Optima(cast(_Site, searched.site).solutions)
    return dataclasses.replace(orders[max(orders)], orders=orders)


def search(
    problem: Problem,
    objective_of: ObjectiveOf,
    surrogate: ObjectiveOf | None = None,
    every_order: bool = False,
) -> Task[Optima]:
    """Return optima to a loose tolerance. A cheaper `surrogate` is searched first, if there is one.

    With `every_order`, any lower orders that the search passes through are scored too.
    """
    if problem.sample.has_lines:
        arguments = (problem.layout, np.zeros(len(problem.names)), problem.sample.series)
        yield [Call(_residuals, arguments, ahead=True)]
    searched = yield from _explore(_Site(problem, surrogate or objective_of))
    if surrogate is not None:
        searched = yield from _refined(searched, objective_of, every_order)
    return _optima(searched)
