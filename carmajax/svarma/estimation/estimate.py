"""From an optimum to a labelled estimate, with its covariance and what is doubtful about it."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Call, Task, run
from carmajax.core.types import Array
from carmajax.data.observations import Observations
from carmajax.data.warnings import data_warnings
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.outcome import parameter_covariance
from carmajax.estimators.search.convergence import Optimum, free_directions, polish
from carmajax.estimators.search.multistart import POLISH, pool_of
from carmajax.estimators.search.settings import CONVERGED, LOOSE
from carmajax.estimators.search.solution import Solution
from carmajax.inference.curvature import analyse
from carmajax.inference.sandwich import sandwich
from carmajax.svarma import labelling
from carmajax.svarma.estimation import warnings
from carmajax.svarma.estimation.objective import (
    derivatives,
    innovations,
    sensitivities,
)
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.search import STAGES
from carmajax.svarma.labelling import Labelling
from carmajax.svarma.model import SVARMA
from carmajax.svarma.simulation import continued, pushed

# With fewer rows for each parameter, the sandwich is too noisy to be the default.
_SANDWICH_ROWS = 8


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
        own = continued(self.model, self.data.values[: self.problem.first], shocks)
        return own + pushed(self.model, design @ self.estimate.slopes)

    def ahead(
        self, design: Float[np.ndarray, "h k"]
    ) -> tuple[Float[np.ndarray, "h d"], Float[np.ndarray, "h d d"]]:
        """The conditional mean and covariance of the next rows, given their regressors."""
        steps, design = len(design), np.vstack([self.problem.design, design])
        mean = self.rows(np.pad(self.shocks, ((0, steps), (0, 0))), design)[-steps:]
        responses = np.asarray(self.model.irf(steps - 1))
        return mean, (responses @ responses.mT).cumsum(axis=0)


def labels_for(problem: Problem, z: np.ndarray, reference: Array | None) -> Labelling:
    """Restrictions name their own columns. Others follow the `reference` impact, or the scheme."""
    impact, scheme = problem.parts(z).impact, problem.scheme
    if problem.structural:
        return labelling.signed(impact, np.arange(len(impact)), scheme)
    if reference is None:
        return labelling.by_scheme(impact, scheme)
    return labelling.matched(impact, reference, problem.form.densities)


def jacobian(problem: Problem, z: np.ndarray, labels: Labelling) -> np.ndarray:
    """Of the parameters along the free directions, by complex steps, which lose no digits."""
    steps = 1e-30j * free_directions(problem.scales()).T
    return (
        1e30 * np.array([problem.parts(z + x, labels).params(problem.scheme).imag for x in steps]).T
    )


def _covariance(optimum: Optimum, scores: Array, cov_type: str) -> Array:
    if cov_type != "sandwich" or np.isinf(optimum.curvature.decrement):
        return parameter_covariance(optimum, scores, cov_type).matrix
    # The scores of independent shocks are uncorrelated over time, so they need no autoregression.
    found, directions = optimum.derivatives, optimum.curvature.basis
    bread = found.jacobian @ directions @ np.linalg.inv(directions.T @ found.hessian @ directions)
    return sandwich(bread, scores @ directions, 0)


def _kink_excess(problem: Problem, optimum: Optimum) -> Task[Array]:
    """What kinks add to the covariance: a share of order n^-1/2, where it is usually 1/n.

    The median of n Laplace values has 1 + sqrt(8 / (pi n)) times its limiting variance. Here each
    shock adds that share of its information about location, with its leverage in place of 1/n.
    """
    found, directions = optimum.derivatives, optimum.curvature.basis
    steps = free_directions(problem.scales())
    ((shocks, slopes),) = yield [Call(sensitivities, (optimum.z, steps, problem.stage()))]
    # The information is the identity along `directions`.
    excess = np.zeros((directions.shape[1],) * 2)
    for j in np.flatnonzero([x.kinked for x in problem.form.densities]):
        own, moves = shocks[: problem.nobs, j], directions.T @ slopes[:, : problem.nobs, j]
        # Rescaling a shock moves nothing across its kink; a Laplace shock has information 2.
        moves = np.sqrt(2) * (moves - np.outer(moves @ own, own) / (own @ own))
        excess += (moves * np.sqrt(8 / np.pi * (moves**2).sum(axis=0))) @ moves.T
    mapped = found.jacobian @ directions
    return mapped @ excess @ mapped.T


def settle(problem: Problem, best: Solution) -> Task[tuple[Optimum, bool]]:
    """The optimum with its derivatives, and whether it is one."""
    stage = problem.stage()
    if not problem.on_circle(best.z).any():
        pool = pool_of(best.z[None], best.inverse_hessian[None], POLISH)
        objective, free = problem.objective(0.0, STAGES[-1][1]), tuple(problem.scales() > 0)

        def differentiate(z: Array, directions: Array) -> Call:
            return Call(derivatives, (z, directions, stage))

        optimum = yield from polish(objective, pool, free, lambda z: z, differentiate, True)
        # A kink that is not rounded leaves a gradient: that of the rows which sit on it.
        sharp = any(x.own and x.kinked for x in problem.form.densities)
        limit = 3 * problem.count**2 / problem.nobs if sharp else CONVERGED
        return optimum, bool(optimum.curvature.decrement < limit)
    # On the boundary only the barrier's gradient vanishes, and the Hessian need not be definite.
    objective = problem.objective(*STAGES[-1])
    (last,) = yield from objective.descend([best], LOOSE, 200 * problem.count)
    (found,) = yield [Call(derivatives, (last.z, free_directions(problem.scales()), stage))]
    found = found._replace(hessian=found.information)
    curvature = analyse(found.gradient, found.hessian, found.information, found.jacobian, True)
    return Optimum(last.z, last.value, found, curvature), bool(last.converged)


def conclude(problem: Problem, settled: tuple[Optimum, bool], labels: Labelling) -> Task[Estimate]:
    optimum, converged = settled
    z, form, scheme = np.asarray(optimum.z), problem.form, problem.scheme
    ((u, loglik),) = yield [Call(innovations, (z, problem.stage()))]
    if scheme == "A":
        labels = labelling.signed(problem.parts(z).impact, labels.order, scheme)
    parts = problem.parts(z, labels)
    matrix, sigma = labelling.factored(parts.impact, scheme)
    densities, held = labels.densities(form.densities), problem.values_held
    model = SVARMA(
        parts.ar, parts.ma, matrix, sigma, densities, parts.mean, shape=parts.shape, scheme=scheme
    )
    names, circle = model.param_names + problem.regressor_names, problem.on_circle(z)
    # Held values come back exactly, not through the standard units.
    params = np.array([held.get(*x) for x in zip(names, parts.params(scheme))])
    model = model.with_params(params[: len(model.param_names)]) if held else model

    found = optimum.derivatives._replace(params=parts.params(scheme))
    found = found._replace(jacobian=jacobian(problem, z, labels))
    curvature = analyse(found.gradient, found.hessian, found.information, found.jacobian, True)
    usual = "sandwich" if problem.nobs >= _SANDWICH_ROWS * problem.count else "hessian"
    cov_type = "opg" if form.kinked or circle.any() else problem.cov_type or usual
    optimum = Optimum(z, optimum.value, found, curvature)
    cov = _covariance(optimum, found.scores[: problem.nobs], cov_type)
    if form.kinked:
        cov += yield from _kink_excess(problem, optimum)

    free = np.array([name not in held for name in names])
    limits = warnings.shapes_at_limits(model)
    lost = np.asarray(curvature.undetermined & free & found.jacobian.any(axis=1))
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
        {"shocks": shocks},
    )


def finished(problem: Problem, best: Solution, data: Observations) -> FittedSVARMA:
    settled = run(settle(problem, best))
    estimate = run(conclude(problem, settled, labels_for(problem, np.asarray(settled[0].z), None)))
    estimate = estimate.warned(data_warnings(data, not problem.mean and not problem.regressors))
    model = cast(SVARMA, estimate.model)
    form = dataclasses.replace(problem.form, densities=model.shocks)
    return FittedSVARMA(model, estimate, data, problem.replace(form=form))
