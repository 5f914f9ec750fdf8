"""From an optimum to a labelled estimate, with its covariance and what is doubtful about it."""

import numpy as np

from carmajax.estimators.descent import LOOSE
from carmajax.estimators.finish import (
    CONVERGED,
    Estimate,
    Optimum,
    free_directions,
    parameter_covariance,
    polish,
)
from carmajax.estimators.optimiser import Solution
from carmajax.estimators.svarma import cautions
from carmajax.estimators.svarma.objective import derivatives, innovations, sensitivities
from carmajax.estimators.svarma.problem import Problem
from carmajax.estimators.svarma.search import STAGES
from carmajax.estimators.tasks import Call, Task
from carmajax.inference.curvature import analyse
from carmajax.inference.sandwich import long_run_covariance
from carmajax.models import labelling
from carmajax.models.labelling import Labelling
from carmajax.models.svarma import SVARMA

# With fewer rows for each parameter, the sandwich is too noisy to be the default.
_SANDWICH_ROWS = 8


def labels_for(problem: Problem, z: np.ndarray, reference: np.ndarray | None) -> Labelling:
    """Restrictions name their own columns. Others follow the `reference` impact, or the scheme."""
    impact, scheme = problem.parts(z).impact, problem.scheme
    if problem.fixed:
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


def _covariance(optimum: Optimum, scores: np.ndarray, cov_type: str) -> np.ndarray:
    if cov_type != "sandwich" or np.isinf(optimum.curvature.decrement):
        return parameter_covariance(optimum, scores, cov_type)[0]
    # The scores of independent shocks are uncorrelated over time, so they need no autoregression.
    found, directions = optimum.derivatives, optimum.curvature.directions
    bread = found.jacobian @ directions @ np.linalg.inv(directions.T @ found.hessian @ directions)
    return bread @ long_run_covariance(scores @ directions, 0) @ bread.T


def _kink_excess(problem: Problem, optimum: Optimum) -> Task[np.ndarray]:
    """What kinks add to the covariance: a share of order n^-1/2, where it is usually 1/n.

    The median of n Laplace values has 1 + sqrt(8 / (pi n)) times its limiting variance. Here each
    shock adds that share of its information about location, with its leverage in place of 1/n.
    """
    found, directions = optimum.derivatives, optimum.curvature.directions
    steps = free_directions(problem.scales())
    ((shocks, slopes),) = yield [Call(sensitivities, (optimum.z, steps, problem.frame()))]
    # The information is the identity along `directions`.
    excess = np.zeros((directions.shape[1],) * 2)
    for j in np.flatnonzero([x.kinked for x in problem.form.densities]):
        own, moves = shocks[: problem.nobs, j], directions.T @ slopes[:, : problem.nobs, j]
        # Rescaling a shock moves nothing across its kink; a Laplace shock has information 2.
        moves = np.sqrt(2) * (moves - np.outer(moves @ own, own) / (own @ own))
        excess += (moves * np.sqrt(8 / np.pi * (moves**2).sum(axis=0))) @ moves.T
    mapped = found.jacobian @ directions
    return mapped @ excess @ mapped.T


def _settle(problem: Problem, best: Solution) -> Task[tuple[Optimum, bool]]:
    """The optimum with its derivatives, and whether it is one."""
    frame = problem.frame()

    def differentiate(z: np.ndarray, directions: np.ndarray) -> Call:
        return Call(derivatives, (z, directions, frame))

    if not problem.on_circle(best.z).any():
        landscape = problem.landscape(0.0, STAGES[-1][1])
        optimum = yield from polish(landscape, [best], lambda z: z, differentiate, True)
        # A kink that is not rounded leaves a gradient: that of the rows which sit on it.
        sharp = any(x.own and x.kinked for x in problem.form.densities)
        limit = 3 * problem.count**2 / problem.nobs if sharp else CONVERGED
        return optimum, optimum.curvature.decrement < limit
    # On the boundary only the barrier's gradient vanishes, and the Hessian need not be definite.
    landscape = problem.landscape(*STAGES[-1])
    (last,) = yield from landscape.descend([best], LOOSE, 200 * problem.count)
    (found,) = yield [differentiate(last.z, free_directions(problem.scales()))]
    found = found._replace(hessian=found.information)
    curvature = analyse(found.gradient, found.hessian, found.information, found.jacobian, True)
    return Optimum(last.z, found, curvature), bool(last.converged)


def conclude(
    problem: Problem, best: Solution, reference: np.ndarray | None = None
) -> Task[Estimate]:
    optimum, converged = yield from _settle(problem, best)
    z, form, scheme = optimum.z, problem.form, problem.scheme
    ((u, loglik),) = yield [Call(innovations, (z, problem.frame()))]
    labels = labels_for(problem, z, reference)
    if scheme == "A":
        labels = labelling.signed(problem.parts(z).impact, labels.order, scheme)
    parts = problem.parts(z, labels)
    matrix, sigma = labelling.factored(parts.impact, scheme)
    for entry, value in problem.fixed.items():
        matrix[entry] = value
    densities = labels.densities(form.densities)
    model = SVARMA(
        parts.ar, parts.ma, matrix, sigma, densities, parts.mean, shape=parts.shape, scheme=scheme
    )

    names, circle = model.param_names, problem.on_circle(z)
    found = optimum.derivatives._replace(params=parts.params(scheme))
    found = found._replace(jacobian=jacobian(problem, z, labels))
    curvature = analyse(found.gradient, found.hessian, found.information, found.jacobian, True)
    usual = "sandwich" if problem.nobs >= _SANDWICH_ROWS * problem.count else "hessian"
    cov_type = "opg" if form.kinked or circle.any() else problem.cov_type or usual
    optimum = Optimum(z, found, curvature)
    cov = _covariance(optimum, found.scores[: problem.nobs], cov_type)
    if form.kinked:
        cov += yield from _kink_excess(problem, optimum)

    held = {f"B[{i},{j}]" for i, j in problem.fixed}
    free = np.array([name not in held for name in names])
    limits = cautions.shapes_at_limits(model)
    lost = curvature.undetermined & free & found.jacobian.any(axis=1)
    unknown = [name for name, flag in zip(names, lost) if flag and name not in limits]
    edge = ("ar", "mean") * int(circle[0]) + ("ma",) * int(circle[1])
    lost |= [name in limits or name.startswith(edge) for name in names]
    cov = np.where(lost[:, None] | lost[None, :], np.nan, (cov + cov.T) / 2)
    cov = np.where(free[:, None] & free[None, :], cov, 0.0)

    u = u[: problem.nobs]
    shocks = np.linalg.solve(parts.impact, (u * problem.scale).T).T
    warnings = [
        *cautions.optimum(converged, unknown, limits),
        *cautions.roots(problem, z),
        *cautions.cancellation(problem, u),
        *cautions.gaussian_shocks(problem, model, shocks),
        *cautions.spread(shocks),
        *cautions.reordered(form.densities, densities),
    ]
    return Estimate(
        model,
        names,
        np.asarray(model.params),
        cov,
        cov_type,
        free,
        float(loglik) + problem.log_jacobian,
        bool(converged),
        warnings,
        np.zeros((0, form.size)),
        np.zeros(form.size),
        {"shocks": shocks},
    )
