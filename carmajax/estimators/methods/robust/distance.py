"""The distance between a robust autoregression and a model's, and the searches on it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.tasks import Task
from carmajax.core.types import Array
from carmajax.estimators import stages, wide
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.robust.auxiliary import Auxiliary
from carmajax.estimators.methods.robust.levels import Level
from carmajax.estimators.methods.robust.link import exact_link
from carmajax.estimators.methods.robust.tuning import BISQUARE
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first, surrogates
from carmajax.estimators.search.arrays import ArrayProblem, Criterion
from carmajax.estimators.search.convergence import Optimum
from carmajax.estimators.search.first import Start
from carmajax.estimators.search.multistart import Candidates, Objective
from carmajax.estimators.search.solution import Optima
from carmajax.inference.scores import Derivatives


class Target(NamedTuple):
    """What a model is to match, with the weight of a discrepancy for each row of data."""

    values: Float[Array, " a"]  # π, log σ, the mean and the slopes
    weight: Float[Array, "a a"]
    step: Float[Array, ""]
    noise: Float[Array, ""]


def _discrepancy(z: Array, layout: Layout, target: Target) -> Float[Array, " a"]:
    system, slopes = layout.system(z), layout.split(z).slopes.ravel()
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


def target_of(problem: Problem, observed: Auxiliary, weight: np.ndarray | None = None) -> Target:
    """By default with the optimal weights. The level is always matched exactly."""
    size, series = observed.order + 1, problem.sample.series
    whole = observed.precision / problem.arrays.nobs
    if weight is not None:
        whole[:size, :size] = weight
    return Target(observed.values, whole, series.steps, series.noise[0])


def _objective(target: Target, problem: Problem) -> Objective:
    return wide.objective(problem, loss, target)


def _cleaned(problem: Problem, level: Level) -> Problem:
    """For start values, without the level and the gross values."""
    sample, xp = problem.sample, backend(level.residuals)
    residuals = level.residuals[: len(sample.values), None]
    values = xp.where(xp.abs(residuals) < BISQUARE * level.scale, residuals, 0.0)
    return problem.replace(sample=sample.replace(values=xp.where(sample.seen, values, np.nan)))


def explore(problem: Problem, level: Level, observed: Auxiliary) -> Task[Optima]:
    """The wide search, with the optimal weights."""
    objective_of = partial(_objective, target_of(problem, observed))
    return (yield from wide.search(_cleaned(problem, level), objective_of))


def begin(problem: Problem, level: Level, observed: Auxiliary) -> Task[tuple[Start, Target]]:
    """Return the first stage's candidates, and what they are to match."""
    target, cleaned = target_of(problem, observed), _cleaned(problem, level).arrays
    surrogate = surrogates.itself(cleaned, loss, target)
    return (yield from first.begin(cleaned, stages.seeds(problem), surrogate)), target


def polished(problem: ArrayProblem, target: Target, candidates: Candidates) -> Task[Optimum]:
    return problem.polished(Criterion(loss, _derivatives, target), candidates)
