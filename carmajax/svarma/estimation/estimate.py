"""From an optimum to a labelled estimate, with its covariance and what is doubtful about it."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Call, Task, run
from carmajax.core.types import Array, Keywords
from carmajax.data.beyond.queries import Query
from carmajax.data.observations import Observations, observe
from carmajax.data.warnings import data_warnings
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.search.convergence import Optimum, free_directions, polish
from carmajax.estimators.search.multistart import POLISH, candidates_of
from carmajax.estimators.search.settings import CONVERGED, LOOSE
from carmajax.estimators.search.solution import Solution
from carmajax.inference.curvature import analyse
from carmajax.inference.smoothing import smoother
from carmajax.svarma import labelling
from carmajax.svarma.densities import GAUSSIAN
from carmajax.svarma.estimation import warnings
from carmajax.svarma.estimation.covariance import errors_of
from carmajax.svarma.estimation.location import Linearised, recentred
from carmajax.svarma.estimation.objective import (
    derivatives,
    innovations,
    sensitivities,
)
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.search import STAGES, across
from carmajax.svarma.labelling import Labelling
from carmajax.svarma.model import SVARMA
from carmajax.svarma.simulation import continued, pushed


class FittedSVARMA(NamedTuple):
    """An estimate with its data, and with its problem's densities in the order of the model's."""

    model: SVARMA
    estimate: Estimate
    data: Observations
    problem: Problem

    @property
    def shocks(self) -> Float[np.ndarray, "m d"]:
        return self.estimate.details["shocks"]

    def rows(self, shocks: Float[np.ndarray, "m d"], design: np.ndarray) -> np.ndarray:
        """What these shocks and regressors make of the rows that the fit conditions on."""
        from_shocks = continued(self.model, self.data.values[: self.problem.first], shocks)
        return from_shocks + pushed(self.model, design @ self.estimate.slopes)

    def ahead(
        self, design: Float[np.ndarray, "h k"]
    ) -> tuple[Float[np.ndarray, "h d"], Float[np.ndarray, "h d d"]]:
        """The conditional mean and covariance of the next rows, given their regressors."""
        steps, design = len(design), np.vstack([self.problem.design, design])
        if not self.model.invertible:
            return self._projected(steps, design)
        mean = self.rows(np.pad(self.shocks, ((0, steps), (0, 0))), design)[-steps:]
        responses = np.asarray(self.model.irf(steps - 1))
        return mean, (responses @ responses.mT).cumsum(axis=0)

    def _projected(self, steps: int, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last shocks are not known yet, so this is the best linear prediction."""
        rows, first = len(self.data.values), self.problem.first
        offsets = np.pad(pushed(self.model, design @ self.estimate.slopes), ((first, 0), (0, 0)))
        data, times = observe(self.data.values - offsets[:rows]), rows + np.arange(1.0 * steps)
        smoothed = smoother(
            self.model._system(), "stationary", data, Query(times, times), data.errors
        )
        mean, cov = smoothed.moments()
        return mean + offsets[rows:], cov

    def mean_ahead(self, design: Float[np.ndarray, "h k"], params: np.ndarray) -> np.ndarray:
        """Return the mean of `ahead` at other parameters."""
        return self.at(params).ahead(design)[0]

    def at(self, params: np.ndarray) -> "FittedSVARMA":
        """Return the fit with other parameters, and with the shocks that they give."""
        problem, count = self.problem, len(self.model.param_names)
        model = self.model.with_params(params[:count])
        slopes = params[count:].reshape(self.estimate.slopes.shape)
        u = np.asarray(innovations(problem.locate(model, slopes).z, problem.stage())[0])
        shocks = np.linalg.solve(model._impact(), (u[: problem.nobs] * problem.scale).T).T
        estimate = dataclasses.replace(self.estimate, slopes=slopes, details={"shocks": shocks})
        return self._replace(model=model, estimate=estimate)


def labels_for(problem: Problem, z: np.ndarray, reference: Array | None) -> Labelling:
    """Restrictions name their own columns. Others follow the `reference` impact, or the scheme."""
    impact, scheme = problem.parts(z).impact, problem.scheme
    if problem.structural:
        return labelling.signed(impact, np.arange(len(impact)), scheme)
    if reference is None:
        return labelling.by_scheme(impact, scheme)
    return labelling.matched(impact, reference, problem.form.densities)


def settle(problem: Problem, best: Solution) -> Task[tuple[Optimum, bool]]:
    """The optimum with its derivatives, and whether it is one."""
    stage = problem.stage()
    if not problem.on_circle(best.z).any():
        candidates = candidates_of(best.z[None], best.inverse_hessian[None], POLISH)
        objective, free = problem.objective(0.0, STAGES[-1][1]), tuple(problem.scales() > 0)

        def differentiate(z: Array, directions: Array) -> Call:
            return Call(derivatives, (z, directions, stage))

        optimum = yield from polish(objective, candidates, free, lambda z: z, differentiate, True)
        # A kink that is not rounded leaves a gradient: that of the rows which sit on it.
        sharp = any(x.own and x.kinked for x in problem.form.densities)
        limit = 3 * problem.count**2 / problem.nobs if sharp else CONVERGED
        return optimum, bool(optimum.curvature.decrement < limit)
    # On the boundary only the barrier's gradient vanishes, and the Hessian need not be definite.
    objective = problem.objective(*STAGES[-1])
    (last,) = yield from objective.descend([best], LOOSE, 200 * problem.count)
    (slopes,) = yield [Call(derivatives, (last.z, free_directions(problem.scales()), stage))]
    slopes = slopes._replace(hessian=slopes.information)
    curvature = analyse(slopes.gradient, slopes.hessian, slopes.information, slopes.jacobian, True)
    return Optimum(last.z, last.value, slopes, curvature), bool(last.converged)


def conclude(problem: Problem, settled: tuple[Optimum, bool], labels: Labelling) -> Task[Estimate]:
    optimum, converged = settled
    z, form, scheme = np.asarray(optimum.z), problem.form, problem.scheme
    if scheme == "A":
        labels = labelling.signed(problem.parts(z).impact, labels.order, scheme)
    stage, steps = problem.stage(), free_directions(problem.scales())
    calls = [Call(innovations, (z, stage)), Call(sensitivities, (z, steps, stage))]
    (u, loglik), (shocks, slopes) = yield calls
    at = Linearised(shocks[: problem.nobs], slopes[:, : problem.nobs])
    cov, cov_type, undetermined, averages = errors_of(problem, optimum, labels, at)
    details = {}
    if averages.any():
        z = recentred(problem, z, averages)
        ((u, centred),) = yield [Call(innovations, (z, stage))]
        details["averages"] = averages[labels.order] * labels.signs
        details["centred_loglik"] = np.asarray(centred + problem.log_jacobian)
    parts = problem.parts(z, labels)
    matrix, sigma = labelling.factored(parts.impact, scheme)
    densities, held = labels.densities(form.densities), problem.values_held
    settings: Keywords = {"shape": parts.shape, "scheme": scheme, "invertible": not form.two_sided}
    model = SVARMA(parts.ar, parts.ma, matrix, sigma, densities, parts.mean, **settings)
    names, circle = model.param_names + problem.regressor_names, problem.on_circle(z)
    # Held values come back exactly, not through the standard units.
    params = np.array([held.get(*x) for x in zip(names, parts.params(scheme))])
    model = model.with_params(params[: len(model.param_names)]) if held else model

    free = np.array([name not in held for name in names])
    limits = warnings.shapes_at_limits(model)
    lost = undetermined & free
    unknown = [name for name, flag in zip(names, lost) if flag and name not in limits]
    edge = ("ar", "mean") * int(circle[0]) + ("ma",) * int(circle[1])
    lost |= [name in limits or name.startswith(edge) for name in names]
    cov = np.where(lost[:, None] | lost[None, :], np.nan, (cov + cov.T) / 2)
    cov = np.where(free[:, None] & free[None, :], cov, 0.0)

    u = u[: problem.nobs]
    shocks = np.linalg.solve(parts.impact, (u * problem.scale).T).T
    doubts = [
        *warnings.optimum(converged, unknown, limits),
        *warnings.roots(problem, z),
        *warnings.cancellation(problem, u),
        *warnings.gaussian_shocks(problem, model, shocks),
        *warnings.spread(shocks),
        *(warnings.recentred(model) if averages.any() else []),
        *warnings.reordered(form.densities, densities),
        *warnings.near_tie(problem, model, cov),
    ]
    return Estimate(
        model,
        names,
        params,
        cov,
        cov_type,
        free,
        float(loglik) + problem.log_jacobian,
        bool(converged),
        doubts,
        params[len(model.param_names) :].reshape(-1, form.size),
        np.zeros(form.size),
        {"shocks": shocks} | details,
    )


def finished(problem: Problem, best: Solution, data: Observations) -> FittedSVARMA:
    settled = run(settle(problem, best))
    estimate = run(conclude(problem, settled, labels_for(problem, np.asarray(settled[0].z), None)))
    estimate = estimate.warned(data_warnings(data, not problem.mean and not problem.regressors))
    if (
        not problem.form.two_sided
        and problem.starts != 1
        and set(problem.form.densities) != {GAUSSIAN}
    ):
        estimate = estimate.warned(warnings.other_side(run(across(problem, best))[1]))
    model = cast(SVARMA, estimate.model)
    form = dataclasses.replace(problem.form, densities=model.shocks)
    return FittedSVARMA(model, estimate, data, problem.replace(form=form))
