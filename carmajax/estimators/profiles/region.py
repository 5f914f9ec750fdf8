"""The models that a likelihood ratio test does not reject."""

import contextlib
import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Task
from carmajax.estimators.objective import gaussian
from carmajax.estimators.objective.penalty import Measure, Penalty
from carmajax.estimators.objective.quantities import Quantity, measure, of_entry
from carmajax.estimators.problem import Problem
from carmajax.estimators.profiles.ends import Point, end
from carmajax.inference.sandwich import covariance
from carmajax.inference.scores import Derivatives
from carmajax.inference.wald import normal_quantile

# Innovations whose kurtosis is so many standard errors above three are not Gaussian.
_HEAVY = 2.33
# A maximum that a profile passes by this much log-likelihood was not the greatest.
_BETTER = 0.01
_NUDGE = 0.05  # in standard errors
# Twice the log-likelihood that a search may leave ungained.
_UNGAINED = 1e-6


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
        own = np.asarray(problem.at(dynamics))[: len(dynamics)]
        return np.concatenate([own, np.where(problem.free_extras, extras, problem.extras)])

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
        found, measured = jax.tree.map(lambda x: x[0], results)
        height = (
            rows * found.value - penalty.size(measured.value)
            if np.isfinite(found.value)
            else np.inf
        )
        facts = (height, rows * measured.bounds, measured.value, measured.gradient, found.converged)
        return Point(found.z, found.inverse_hessian, *facts)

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
            found = yield from self._rested(quantity, penalty, z, metric, 40 + 20 * len(z))
            if found.converged or not self.centres:
                break
            # The nudge may have left the valid models.
            valid = np.isfinite(found.height)
            z, metric = (found.z, self.centres[0].metric) if valid else (start.z, start.metric)
        return found

    def derivatives(self, z: np.ndarray) -> Task[Derivatives]:
        """Return those of the plain likelihood along natural steps, by the fit's own program."""
        arrays = self.problem.arrays
        return (
            yield [arrays.differentiation(gaussian.criterion(arrays), z, arrays.directions(z))]
        )[0]

    def scores(self, z: np.ndarray) -> Task[tuple[np.ndarray, ...]]:
        """Natural steps, the information along them, the rows' scores and the innovations."""
        steps, found = self.problem.arrays.directions(z), (yield from self.derivatives(z))
        information, scores, white = (
            np.asarray(x) for x in (found.information, found.scores, found.white)
        )
        # Along a direction of which the data say nothing, the error counts as two steps.
        bounded = np.nan_to_num(information) + np.diag(
            0.25 + 1e-12 * np.nan_to_num(information.diagonal())
        )
        seen = self.problem.sample.seen
        return np.asarray(steps), bounded, scores[: len(seen)][seen.any(axis=1)], white[white != 0]

    def start(self, z: np.ndarray) -> Task[Point]:
        steps, information, *_ = yield from self.scores(z)
        metric = self.problem.sample.nobs * steps @ np.linalg.solve(information, steps.T)
        return Point(z, metric)

    def climb(self, starts: Sequence[np.ndarray]) -> Task[None]:
        """Find the maxima near these parameters."""
        for params in starts:
            with contextlib.suppress(ValueError):
                start = yield from self.start(self.at(params))
                found = yield from self.pulled(of_entry(0), Penalty(), start)
                known = any(abs(found.height - x.height) < 1e-3 for x in self.centres)
                if np.isfinite(found.height) and not known:
                    fresh = yield from self.start(found.z)
                    self.centres.append(found._replace(metric=fresh.metric))
        if not self.centres:
            raise ValueError("the fit's likelihood is not finite, so it has no profile")
        self.centres.sort(key=lambda x: float(x.height))

    def measured(self, quantity: Quantity, point: Point) -> Task[tuple[Point, float]]:
        """The point with this quantity's value, and a rough standard error."""
        found = yield from self._rested(quantity, Penalty(), point.z, point.metric, 1)
        slope = np.nan_to_num(found.gradient)
        error = np.sqrt(abs(slope @ point.metric @ slope) / self.problem.sample.nobs)
        # A variance that is zero has no slope.
        least = 1e-6 * abs(found.value) + 1e-300
        return found._replace(metric=point.metric), float(max(error, least))

    def reaches(self, quantities: Sequence[Quantity], level: float) -> Task[np.ndarray]:
        """The root of the likelihood ratio at which each interval ends.

        If the innovations have heavy tails it is scaled by the sandwich. Few rows then decide the
        scale, so the quantile is Student's, with Satterthwaite's degrees of freedom.
        """
        from scipy.special import stdtrit

        found, centre = np.full(len(quantities), normal_quantile(level)), self.centres[0]
        if self.problem.cov_type != "sandwich":
            return found
        steps, information, scores, white = yield from self.scores(centre.z)
        excess = np.mean(white**4) / np.mean(white**2) ** 2 - 3
        if not excess > _HEAVY * np.sqrt(24 / len(white)):
            return found
        lags = self.problem.options.get("cov_lags")
        sandwich = covariance(information, scores, "sandwich", None, len(information), lags).matrix
        for i, quantity in enumerate(quantities):
            slope = (yield from self.measured(quantity, centre))[0].gradient @ steps
            moved = np.linalg.solve(information, np.nan_to_num(slope))
            shares = (scores @ moved) ** 2
            freedom = max(2 * shares.sum() ** 2 / (shares**2).sum(), 3.0)
            ratio = slope @ sandwich @ slope / (slope @ moved)
            found[i] = np.fmax(found[i], np.sqrt(ratio) * stdtrit(freedom, (1 + level) / 2))
        return found

    def _hull(self, quantity: Quantity, reaches: np.ndarray, met: list[Point]) -> Task[list[float]]:
        least, ends = float(self.centres[0].height), [np.inf, -np.inf]
        for centre in self.centres:
            point, error = yield from self.measured(quantity, centre)
            for i, side in enumerate((-1, 1)):
                if 2 * (centre.height - least) >= reaches[i] ** 2 or not np.isfinite(point.value):
                    continue
                limits = (side * error, float(reaches[i]), float(quantity.floor), self.tolerance)
                found = yield from end(partial(self.pulled, quantity), point, least, *limits)
                ends[i] = side * max(side * ends[i], side * found.value)
                met.append(found.lowest)
        return ends if ends[0] <= ends[1] else [np.nan, np.nan]

    def intervals(
        self, quantities: Sequence[Quantity], reaches: Float[np.ndarray, "m #ends"]
    ) -> Task[Float[np.ndarray, "m 2"]]:
        """Each holds all the maxima that are not rejected, and whatever lies between them."""
        for _ in range(3):
            met, found = [self.centres[0]], []
            for quantity, own in zip(quantities, np.broadcast_to(reaches, (len(quantities), 2))):
                found.append(quantity.ends(*(yield from self._hull(quantity, own, met))))
            lowest = min(met, key=lambda x: float(x.height))
            if lowest.height > self.centres[0].height - _BETTER:
                break
            best = yield from self.pulled(of_entry(0), Penalty(), (yield from self.start(lowest.z)))
            self.centres.insert(0, best._replace(metric=(yield from self.start(best.z)).metric))
        return np.array(found).reshape(-1, 2)
