"""Indirect inference: the model whose autoregression is nearest to the data's GM estimate."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import to_host
from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array, Keywords
from carmajax.core.validation import as_count, as_finite
from carmajax.data.sample import Sample
from carmajax.estimators import stages, wide
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.robust import gm
from carmajax.estimators.methods.robust.auxiliary import Auxiliary, auxiliary, obstacle
from carmajax.estimators.methods.robust.flags import filter_at, screen
from carmajax.estimators.methods.robust.levels import Level, levels
from carmajax.estimators.methods.robust.link import exact_link, simulated_link
from carmajax.estimators.outcome import conclude
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.convergence import Optimum, require_optima
from carmajax.estimators.search.objective import LOOSE, Objective
from carmajax.estimators.search.race import Pool
from carmajax.estimators.warnings import flag_warnings
from carmajax.inference.sandwich import Covariance, autoregression_order, sandwich
from carmajax.inference.scores import Derivatives
from carmajax.inference.whiteness import chi_square
from carmajax.models.base import system_of
from carmajax.models.starts.search import Optima
from carmajax.simulation.driver import as_driver
from carmajax.simulation.laws import Brownian
from carmajax.simulation.paths import forcing

OPTIONS = ("ar_order", "form", "psi", "weights", "link", "paths", "driver")
_PATHS = 75  # as in the paper
_MOST_SIMULATIONS = 12


class Target(NamedTuple):
    """What a model is to match, with the weight of a discrepancy for each row of data."""

    values: Float[Array, " a"]  # π, log σ, the mean and the slopes
    weight: Float[Array, "a a"]
    step: Float[Array, ""]
    noise: Float[Array, ""]


def _discrepancy(z: Array, layout: Layout, target: Target) -> Float[Array, " a"]:
    system, slopes = layout.system(z), layout.split(z)[2].ravel()
    order = len(target.values) - len(slopes) - 2
    link = exact_link(system, target.step, target.noise + layout.noise(z)[0], order)
    return jnp.concatenate([link, system.mean, slopes]) - target.values


def loss(z: Float[Array, " k"], data: tuple[Layout, Target]) -> Float[Array, ""]:
    """Half the weighted squared distance, on a log scale far away, where starts may lie."""
    layout, target = data
    gap = _discrepancy(z, layout, target)
    return 0.5 * jnp.log1p(gap @ target.weight @ gap) + layout.penalty(z)


def _derivatives(
    layout: Layout, target: Target, rows: Array, z: Array, directions: Array
) -> Derivatives:
    """`loglik` is minus half the distance, and `scores` maps the target to the gradient."""
    weight = rows * target.weight

    def distance(z: Array) -> tuple[Array, Array]:
        gap = _discrepancy(z, layout, target)
        return 0.5 * gap @ weight @ gap, gap

    def outputs(shift: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        moved = z + directions @ shift
        (value, gap), gradient = jax.value_and_grad(distance, has_aux=True)(moved)
        gradient, params = gradient @ directions, layout.params(moved)
        return (gradient, gap, params), (-value, params, gradient)

    slopes, point = jax.jacfwd(outputs, has_aux=True)(jnp.zeros(directions.shape[1]))
    (bend, link, jacobian), (value, params, gradient) = slopes, point
    pull = weight @ link
    return Derivatives(value, params, jacobian, gradient, (bend + bend.T) / 2, link.T @ pull, pull)


def _target(sample: Sample, found: Auxiliary, weight: np.ndarray | None = None) -> Target:
    """By default with the optimal weights. The level is always matched exactly."""
    size = found.order + 1
    whole = found.precision / sample.nobs
    if weight is not None:
        whole[:size, :size] = weight
    return Target(found.values, whole, np.asarray(sample.step), np.asarray(sample.noise[0]))


def _objective(target: Target, problem: Problem) -> Objective:
    return wide.objective(problem, loss, target)


def explore(problem: Problem, level: Level, found: Auxiliary) -> Task[Optima]:
    """The global search, with the optimal weights and with start values from cleaned data."""
    sample = problem.sample
    residuals = level.residuals[: len(sample.values), None]
    values = np.where(abs(residuals) < gm.BISQUARE * level.scale, residuals, 0.0)
    cleaned = sample.replace(values=np.where(sample.seen, values, np.nan))
    objective_of = partial(_objective, _target(sample, found))
    return (yield from wide.search(problem.replace(sample=cleaned), objective_of))


def _as_weight(weights: object, size: int) -> np.ndarray | None:
    """The matrix for (π, log σ), scaled to order one; None for the optimal one."""
    if isinstance(weights, str):
        if weights not in ("optimal", "identity"):
            raise ValueError(f"weights must be 'optimal', 'identity' or a matrix, got {weights!r}")
        return None if weights == "optimal" else np.eye(size)
    name = f"weights (for {size - 1} lag(s) and log σ)"
    matrix = np.asarray(as_finite(weights, name, (size, size)))
    matrix = matrix / max(abs(matrix).max(), 1e-300)
    values = np.linalg.eigvalsh(matrix)
    if not np.allclose(matrix, matrix.T) or values[0] < -1e-10 or values[-1] <= 0:
        raise ValueError("weights must be a symmetric, positive semidefinite matrix, and not zero")
    return (matrix + matrix.T) / 2


def _as_paths(options: Keywords) -> int:
    """The number of paths in the link; zero for the exact one."""
    link = options.get("link", "exact")
    if not isinstance(link, str) or link not in ("exact", "simulated"):
        raise ValueError(f"link must be 'exact' or 'simulated', got {link!r}")
    if options.get("driver") is not None:
        as_driver(options["driver"])
    if link == "simulated":
        return as_count(options.get("paths", _PATHS), "paths")
    if options.get("paths") is not None or options.get("driver") is not None:
        raise ValueError('paths and driver describe a simulated link; add link="simulated"')
    return 0


@compiled
def _polished(problem: ArrayProblem, target: Target, pool: Pool) -> Optimum:
    return problem.polished(
        loss, target, pool, partial(_derivatives, problem.layout, target, problem.nobs)
    )


def _polish(problem: Problem, target: Target, found: Optima) -> Task[Optimum]:
    """The optima were found with other weights, so their order and their metrics mean little."""
    fresh = [
        x._replace(value=np.zeros(()), inverse_hessian=np.diag(problem.scales(x.z) ** 2))
        for x in found.solutions[:4]
    ]
    pool = stages.handed(problem, Optima(fresh), 4).pool
    return (yield [Call(_polished, (problem.arrays, target, pool))])[0]


def _simulation(problem: Problem, z: Array, order: int, paths: int) -> Call:
    """In the user's units, because a driver's rates are given in them."""
    layout, sample, driver = problem.layout, problem.sample, problem.options.get("driver")
    dynamics, _, _, jitter = layout.split(np.asarray(layout.params(z)))
    model = problem.template.with_params(dynamics)
    force = None if driver is None or isinstance(driver, Brownian) else forcing(model, driver)
    noise = sample.noise[0] * layout.units.scale[0] ** 2 + jitter.sum()
    inside = np.arange(len(sample.series.values)) < len(sample.values)
    seeds = np.column_stack([np.full(paths, problem.seed), np.arange(paths)])
    step = np.asarray(np.asarray(sample.step) * layout.units.time)
    arguments = (system_of(model), force, step, np.asarray(noise), inside, seeds, np.arange(order))
    return Call(simulated_link, to_host(arguments))


def _match_simulations(
    problem: Problem, target: Target, found: Optima, optimum: Optimum, order: int, paths: int
) -> Task[tuple[Optimum, np.ndarray, list[str]]]:
    """The estimate for the simulated link, with that link's covariance and any warning.

    With common random numbers the simulated link is the exact one plus a small, smooth error. So
    it is enough to match the exact link to a target less that error, until the error stays put.
    """
    error = np.zeros(len(target.values))
    cov = np.zeros((len(error),) * 2)
    for _ in range(_MOST_SIMULATIONS):
        ((link, exact, own),) = yield [_simulation(problem, optimum.z, order, paths)]
        if not np.isfinite(own).all():
            raise ValueError(
                'the simulated paths are not finite; check driver, or use link="exact"'
            )
        change = link - exact - error[: order + 1]
        error[: order + 1], cov[: order + 1, : order + 1] = link - exact, own
        found = Optima([found.solutions[0]._replace(z=np.asarray(optimum.z))])
        optimum = yield from _polish(problem, target._replace(values=target.values - error), found)
        if change @ np.linalg.solve(own, change) < LOOSE * paths:
            return optimum, cov, []
    return optimum, cov, ["the simulated link did not settle; use more paths, or the exact link"]


def _covariance(optimum: Optimum, influence: np.ndarray, simulation: np.ndarray) -> Array:
    """H (Ξ_D + Ξ_S / s) H' with H = (G'WG)^-1 G'W for the link's Jacobian G: Theorem 5.3."""
    derivatives, directions = optimum.derivatives, optimum.curvature.basis
    if np.isinf(optimum.curvature.decrement) or not directions.size:
        return np.full((len(derivatives.params),) * 2, np.nan)
    information = directions.T @ derivatives.information @ directions
    response = np.linalg.solve(information, (derivatives.scores @ directions).T)
    rows, size = len(influence), len(response)
    lags = min(int(autoregression_order(rows)), rows // (5 * (size + 1)))
    mapped = derivatives.jacobian @ directions
    simulated = mapped @ response @ simulation @ response.T @ mapped.T
    return sandwich(mapped, influence @ response.T, lags) + simulated


def _misfit(problem: Problem, found: Auxiliary, best: Optima) -> list[str]:
    """Under the model, the least optimally weighted distance is chi-square."""
    spare = found.order + 1 + found.located - np.count_nonzero(problem.scales(best.solutions[0].z))
    distance = problem.sample.nobs * np.expm1(2 * float(best.solutions[0].value))
    if spare < 1 or chi_square(distance, int(spare)).pvalue > 1e-4:
        return []
    return [
        f"the model does not reproduce the robust autoregression (chi-square {distance:.1f} on "
        f"{spare} degree(s) of freedom): the order may be too low, or the driver far from Gaussian"
    ]


def estimate(problem: Problem) -> Task[Estimate]:
    """Minimise the weighted distance between the GM estimate and the link function."""
    sample, options = problem.sample, problem.options
    if fault := obstacle(problem):
        raise ValueError(f'method="indirect" cannot fit these data: {fault}; use method="robust"')
    if problem.cov_type != "sandwich":
        raise ValueError(f'method="indirect" has only sandwich errors, not {problem.cov_type!r}')
    paths = _as_paths(options)
    (level,), problem = yield from levels(problem)
    own = yield from auxiliary(problem, level)
    if own is None:
        raise ValueError(
            "the robust autoregression has no spread: most values of y are equal or are predicted "
            'exactly, as between the jumps of a compound Poisson driver; use method="qml"'
        )
    target = _target(sample, own, _as_weight(options.get("weights", "optimal"), own.order + 1))
    found = yield from explore(problem, level, own)
    require_optima(found.solutions)
    optimum = yield from _polish(problem, target, found)
    simulation = np.zeros_like(target.weight)
    notices: list[str] = []
    if paths:
        matched = _match_simulations(problem, target, found, optimum, own.order, paths)
        optimum, simulation, notices = yield from matched
    if not own.converged:
        notices.append("the reweighting of the robust autoregression did not converge")
    call = Call(filter_at, (problem.layout, optimum.z, sample.series.planned(steady=False)))
    screening = yield from screen(call, sample.seen, None)
    notices += _misfit(problem, own, found)
    notices += flag_warnings(screening.flags, screening.white, sample.seen, own.order)

    cov = _covariance(optimum, own.influence, simulation)
    optimum = optimum._replace(derivatives=optimum.derivatives._replace(loglik=screening.loglik))
    kept = sample.replace(values=np.where(screening.flags, np.nan, sample.values))
    problem = problem.replace(sample=kept)
    outcome = conclude(
        problem.arrays, optimum, Covariance(cov, np.asarray(0)), found.gain_over_cancelled
    )
    result = described(problem, to_host(outcome)).warned(notices)
    return dataclasses.replace(result, details={"outliers": screening.flags})
