"""The models that a likelihood ratio test does not reject."""

import contextlib
import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import sums_by
from carmajax.core.tasks import Task
from carmajax.estimators.objective import gaussian
from carmajax.estimators.objective.penalty import Measure, Penalty
from carmajax.estimators.objective.quantities import Quantity, measure, of_entry
from carmajax.estimators.problem import Problem
from carmajax.estimators.profiles.ends import Point, end
from carmajax.inference.sandwich import clustered, covariance
from carmajax.inference.scores import Derivatives
from carmajax.inference.terms.kurtosis import is_heavy_tailed
from carmajax.inference.wald import normal_quantile
from carmajax.models.features import rates_of

# A clustered variance that is so many standard errors above the model's is not the model's.
_EXCESSIVE = 2.33
# A maximum that a profile passes by this much log-likelihood was not the greatest.
_BETTER = 0.01
_NUDGE = 0.05  # in standard errors
# Twice the log-likelihood that a search may leave ungained.
_UNGAINED = 1e-6
# A decay within this factor of the slowest that is allowed is as good as a unit root.
_NEARLY_UNDAMPED = 30.0
# A feature diverges at that unit root if its gradient has grown by this factor on the way.
_STEEPER = 10.0


@dataclasses.dataclass(eq=False)
class Region:
    problem: Problem
    restricted: bool = True  # whether the likelihood is
    measure: Measure = measure
    # How near its critical root a profile is followed; the last step then squares this error.
    tolerance: float = 0.02
    centres: list[Point] = dataclasses.field(default_factory=list)  # local maxima, the best first

    def at(self, params: np.ndarray) -> np.ndarray:
        """z for the parameters of a fit."""
        problem, named = self.problem, np.array([x is not None for x in self.problem.names])
        layout, whole = problem.layout, np.zeros(len(named))
        whole[named] = params
        dynamics, mean, slopes, jitter = layout.split(whole)
        _, centre, scale = layout.units
        mean = (mean + layout.regressor_centre @ slopes - centre) / scale
        slopes = slopes * layout.regressor_scale[:, None] / scale[None]
        # Zero jitter is a stationary point, from which no search would move.
        jitter = np.maximum(np.sqrt(jitter) / scale[: len(jitter)], 1e-4)
        extras = np.concatenate([mean, np.ravel(slopes), jitter])
        located = np.asarray(problem.at(dynamics))[: len(dynamics)]
        return np.concatenate([located, np.where(problem.free_extras, extras, problem.extras)])

    def _rested(
        self, quantity: Quantity, penalty: Penalty, z: np.ndarray, metric: np.ndarray, budget: int
    ) -> Task[Point]:
        arrays, rows = self.problem.arrays, self.problem.sample.nobs
        target = gaussian.profile_target(arrays, self.restricted)
        settings = {
            "quantity": quantity,
            "penalty": np.array(penalty, float),
            "measure": self.measure,
        }
        pull = dataclasses.replace(target.pull, active=np.array(True), **settings)  # type: ignore[type-var]
        objective = arrays.objective(gaussian.loss, dataclasses.replace(target, pull=pull))
        (results,) = yield [objective.descent(z, metric, _UNGAINED, budget)]
        solution, measured = jax.tree.map(lambda x: x[0], results)
        height = (
            rows * solution.value - penalty.size(measured.value)
            if np.isfinite(solution.value)
            else np.inf
        )
        facts = (
            height,
            rows * measured.bounds,
            measured.value,
            measured.gradient,
            solution.converged,
        )
        return Point(solution.z, solution.inverse_hessian, *facts)

    def _stiffened(
        self, quantity: Quantity, penalty: Penalty, z: np.ndarray, metric: np.ndarray
    ) -> Task[np.ndarray]:
        """Return the inverse Hessian in which the curvature along the quantity is the penalty's."""
        here = yield from self._rested(quantity, Penalty(), z, metric, 1)
        slope = here.gradient * penalty.slope(here.value)
        moved = metric @ slope
        variance = slope @ moved
        change = (self.problem.sample.nobs / penalty.stiffness - variance) / variance**2
        stiffened = metric + change * np.outer(moved, moved)
        return stiffened if np.isfinite(stiffened).all() else metric

    def pulled(self, quantity: Quantity, penalty: Penalty, start: Point) -> Task[Point]:
        """Return where a search under this penalty rests. One that fails goes on once afresh."""
        z, metric = start.z, start.metric
        if penalty.stiffness and self.centres:
            # A search would never leave a point of symmetry, such as b0 = 0 or no jitter.
            sizes, axes = np.linalg.eigh(self.centres[0].metric / self.problem.sample.nobs)
            z = z + _NUDGE * (self.problem.scales(z) > 0) * (axes @ np.sqrt(np.maximum(sizes, 0)))
        for _ in range(2):
            if penalty.stiffness:
                metric = yield from self._stiffened(quantity, penalty, z, metric)
            point = yield from self._rested(quantity, penalty, z, metric, 40 + 20 * len(z))
            if point.converged or not self.centres:
                break
            # The nudge may have left the valid models.
            valid = np.isfinite(point.height)
            z, metric = (point.z, self.centres[0].metric) if valid else (start.z, start.metric)
        return point

    def derivatives(self, z: np.ndarray) -> Task[Derivatives]:
        """Return those of the plain likelihood along natural steps, by the fit's own program."""
        arrays = self.problem.arrays
        return (
            yield [arrays.differentiation(gaussian.criterion(arrays), z, arrays.directions(z))]
        )[0]

    def scores(self, z: np.ndarray) -> Task[tuple[np.ndarray, np.ndarray, Derivatives]]:
        """Return natural steps, the information along them, and all derivatives."""
        steps, derivatives = self.problem.arrays.directions(z), (yield from self.derivatives(z))
        information = np.asarray(derivatives.information)
        # Along a direction of which the data say nothing, the error counts as two steps.
        bounded = np.nan_to_num(information) + np.diag(
            0.25 + 1e-12 * np.nan_to_num(information.diagonal())
        )
        return np.asarray(steps), bounded, derivatives

    def start(self, z: np.ndarray) -> Task[Point]:
        steps, information, _ = yield from self.scores(z)
        metric = self.problem.sample.nobs * steps @ np.linalg.solve(information, steps.T)
        return Point(z, metric)

    def climb(self, starts: Sequence[np.ndarray]) -> Task[None]:
        """Find the maxima near these parameters."""
        for params in starts:
            with contextlib.suppress(ValueError):
                start = yield from self.start(self.at(params))
                maximum = yield from self.pulled(of_entry(0), Penalty(), start)
                known = any(abs(maximum.height - x.height) < 1e-3 for x in self.centres)
                if np.isfinite(maximum.height) and not known:
                    fresh = yield from self.start(maximum.z)
                    self.centres.append(maximum._replace(metric=fresh.metric))
        if not self.centres:
            raise ValueError("the fit's likelihood is not finite, so it has no profile")
        self.centres.sort(key=lambda x: float(x.height))

    def measured(self, quantity: Quantity, point: Point) -> Task[tuple[Point, float]]:
        """The point with this quantity's value, and a rough standard error."""
        rested = yield from self._rested(quantity, Penalty(), point.z, point.metric, 1)
        slope = np.nan_to_num(rested.gradient)
        error = np.sqrt(abs(slope @ point.metric @ slope) / self.problem.sample.nobs)
        # A variance that is zero has no slope.
        least = 1e-6 * abs(rested.value) + 1e-300
        return rested._replace(metric=point.metric), float(max(error, least))

    def reaches(self, quantities: Sequence[Quantity], level: float) -> Task[np.ndarray]:
        """The root of the likelihood ratio at which each interval ends.

        Under heavy tails or weights it is scaled by the sandwich. Few rows or members decide that
        scale, so the quantile is Student's, with Satterthwaite's degrees of freedom.
        """
        from scipy.special import stdtrit

        roots, centre = np.full(len(quantities), normal_quantile(level)), self.centres[0]
        if (arrays := self.problem.arrays).cov_type != "sandwich":
            return roots
        steps, information, derivatives = yield from self.scores(centre.z)
        is_heavy = is_heavy_tailed(np.asarray(derivatives.white))
        is_weighted = arrays.series.term_weights is not None
        if not (is_heavy or is_weighted or self.problem.sample.is_panel):
            return roots
        # With unit information, the sandwich is the covariance of the scores.
        basis = np.linalg.inv(np.linalg.cholesky(information)).T
        scores, unit = arrays.scores(derivatives).along(basis), np.eye(len(basis))
        if (members := arrays.series.tight().members) is None:
            sandwich = covariance(unit, scores, "sandwich", arrays.nobs, len(unit), arrays.cov_lags)
            independent = scores.usual
        else:
            sandwich = clustered(unit, scores, members, len(unit))
            independent = sums_by(members, scores.usual, len(members))
        for i, quantity in enumerate(quantities):
            gradient = (yield from self.measured(quantity, centre))[0].gradient
            slope = np.nan_to_num(gradient) @ steps @ basis
            shares = (independent @ slope) ** 2
            freedom = np.fmax(2 * shares.sum() ** 2 / (shares**2).sum(), 3.0)
            ratio = slope @ sandwich.matrix @ slope / (slope @ slope)
            # Members may differ in ways that the model lacks, and that no kurtosis shows.
            if is_heavy or is_weighted or ratio > 1 + _EXCESSIVE * np.sqrt(2 / freedom):
                roots[i] = np.fmax(roots[i], np.sqrt(ratio) * stdtrit(freedom, (1 + level) / 2))
        return roots

    def _diverges(self, quantity: Quantity, centre: Point, point: Point) -> bool:
        """Whether a feature is on its way to infinity, at a unit root that this point has reached.

        In a user's own coordinates that root is a singularity, and searches stall just short of it.
        """
        layout, arrays = self.problem.layout, self.problem.arrays
        if not (quantity.is_logarithm and layout.coordinates.may_alias and arrays.stationary):
            return False
        if np.linalg.norm(point.gradient) < _STEEPER * np.linalg.norm(centre.gradient):
            return False
        decays = -rates_of(np.asarray(layout.poles(point.z)), arrays.continuous).real
        return bool(decays.min() < _NEARLY_UNDAMPED * arrays.cadence.rates.slowest)

    def _hull(self, quantity: Quantity, reaches: np.ndarray, met: list[Point]) -> Task[list[float]]:
        least, ends = float(self.centres[0].height), [np.inf, -np.inf]
        for centre in self.centres:
            point, error = yield from self.measured(quantity, centre)
            for i, side in enumerate((-1, 1)):
                if 2 * (centre.height - least) >= reaches[i] ** 2 or not np.isfinite(point.value):
                    continue
                limits = (side * error, float(reaches[i]), float(quantity.floor), self.tolerance)
                reached = yield from end(partial(self.pulled, quantity), point, least, *limits)
                diverges = side > 0 and self._diverges(quantity, point, reached.outermost)
                ends[i] = np.inf if diverges else side * max(side * ends[i], side * reached.value)
                met.append(reached.lowest)
        return ends if ends[0] <= ends[1] else [np.nan, np.nan]

    def intervals(
        self, quantities: Sequence[Quantity], reaches: Float[np.ndarray, "m #ends"]
    ) -> Task[Float[np.ndarray, "m 2"]]:
        """Each holds all the maxima that are not rejected, and whatever lies between them."""
        for _ in range(3):
            met, ends = [self.centres[0]], []
            for quantity, reach in zip(quantities, np.broadcast_to(reaches, (len(quantities), 2))):
                ends.append(quantity.ends(*(yield from self._hull(quantity, reach, met))))
            lowest = min(met, key=lambda x: float(x.height))
            if lowest.height > self.centres[0].height - _BETTER:
                break
            best = yield from self.pulled(of_entry(0), Penalty(), (yield from self.start(lowest.z)))
            self.centres.insert(0, best._replace(metric=(yield from self.start(best.z)).metric))
        return np.array(ends).reshape(-1, 2)
