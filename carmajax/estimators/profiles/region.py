"""The models that a restricted likelihood ratio test does not reject."""

import contextlib
import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Call, Kernel, Task
from carmajax.estimators.problem import Problem
from carmajax.estimators.profiles.ends import end
from carmajax.estimators.profiles.quantities import Quantity, of_entry
from carmajax.estimators.profiles.spring import Point, Spring, pull, scored
from carmajax.inference.sandwich import covariance
from carmajax.inference.wald import normal_quantile

# Innovations whose kurtosis is so many standard errors above three are not Gaussian.
_HEAVY = 2.33
# A maximum that a profile passes by this much log-likelihood was not the greatest.
_BETTER = 0.01
_NUDGE = 0.05  # in standard errors


@dataclasses.dataclass(eq=False)
class Region:
    problem: Problem
    kernel: Kernel = pull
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

    def pulled(
        self, quantity: Quantity, spring: Spring, start: Point, budget: int = 0
    ) -> Task[Point]:
        """A search that has not converged goes on once more, with a first metric."""
        z, metric, steps = start.z, start.metric, np.asarray(budget or 40 + 20 * len(start.z))
        if spring.stiffness and self.centres:
            # A search would never leave a point of symmetry, such as b0 = 0 or no jitter.
            sizes, axes = np.linalg.eigh(self.centres[0].metric / self.problem.sample.nobs)
            z = z + _NUDGE * (self.problem.scales(z) > 0) * (axes @ np.sqrt(np.maximum(sizes, 0)))
        for _ in range(2):
            arguments = (self.problem.arrays, quantity, np.array(spring, float), z, metric, steps)
            (found,) = yield [Call(self.kernel, arguments)]
            if found.converged or budget or not self.centres:
                break
            # The nudge may have left the valid models.
            valid = np.isfinite(found.height)
            z, metric = (found.z, self.centres[0].metric) if valid else (start.z, start.metric)
        return found

    def scores(self, z: np.ndarray) -> Task[tuple[np.ndarray, ...]]:
        """Natural steps, the information along them, the rows' scores and the innovations."""
        ((information, scores, white),) = yield [Call(scored, (self.problem.arrays, z))]
        steps = np.diag(self.problem.scales(z))[:, np.array(self.problem.arrays.free)]
        # Along a direction of which the data say nothing, the error counts as two steps.
        bounded = np.nan_to_num(information) + np.diag(
            0.25 + 1e-12 * np.nan_to_num(information.diagonal())
        )
        seen = self.problem.sample.seen
        return steps, bounded, scores[: len(seen)][seen.any(axis=1)], white[white != 0]

    def start(self, z: np.ndarray) -> Task[Point]:
        steps, information, *_ = yield from self.scores(z)
        metric = self.problem.sample.nobs * steps @ np.linalg.solve(information, steps.T)
        return Point(z, metric, *[np.zeros(())] * 5)

    def climb(self, starts: Sequence[np.ndarray]) -> Task[None]:
        """Find the maxima near these parameters."""
        for params in starts:
            with contextlib.suppress(ValueError):
                start = yield from self.start(self.at(params))
                found = yield from self.pulled(of_entry(0), Spring(), start)
                known = any(abs(found.height - x.height) < 1e-3 for x in self.centres)
                if np.isfinite(found.height) and not known:
                    fresh = yield from self.start(found.z)
                    self.centres.append(found._replace(metric=fresh.metric))
        if not self.centres:
            raise ValueError("the fit's likelihood is not finite, so it has no profile")
        self.centres.sort(key=lambda x: float(x.height))

    def measured(self, quantity: Quantity, point: Point) -> Task[tuple[Point, float]]:
        """The point with this quantity's value, and a rough standard error."""
        found = yield from self.pulled(quantity, Spring(), point, 1)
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
                limits = (side * error, float(reaches[i]), float(quantity.floor))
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
            best = yield from self.pulled(of_entry(0), Spring(), (yield from self.start(lowest.z)))
            self.centres.insert(0, best._replace(metric=(yield from self.start(best.z)).metric))
        return np.array(found).reshape(-1, 2)
