"""Restricted maximum likelihood, which allows for what a mean, trend or regressors absorb."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import kept
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.estimators import stages
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods import qml
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.first import Start
from carmajax.estimators.search.objective import tamed
from carmajax.inference.scores import Derivatives
from carmajax.likelihood.restricted import Flat, flat_terms


def terms(problem: ArrayProblem, z: Float[Array, " k"]) -> Flat:
    layout = problem.layout
    return flat_terms(layout.system(z), layout.adjusted(z, problem.series), problem.flat)


def loss(z: Float[Array, " k"], data: tuple[Layout, ArrayProblem]) -> Float[Array, ""]:
    """For each row. The coefficients stay in z, and at its minimum are the generalised ones."""
    layout, problem = data
    found = terms(problem, z)
    value = -(found.loglik + found.log_volume) / problem.nobs
    value = jnp.where(jnp.isnan(value), np.inf, value)
    return tamed(value, problem.series.seen.shape[1]) + layout.penalty(z)


def _derivatives(problem: ArrayProblem, z: Array, directions: Array) -> Derivatives:
    """The scores stay those of the rows, for the volume does not depend on the data."""
    found = qml.derivatives(problem.layout, problem.series, z, directions)
    slope = jax.grad(lambda x: terms(problem, x).log_volume)
    gradient, bend = jax.vmap(lambda x: jax.jvp(slope, (z,), (x,)), 1, (None, 0))(directions)
    hessian = bend @ directions
    return found._replace(
        gradient=found.gradient - gradient @ directions,
        hessian=found.hessian - (hessian + hessian.T) / 2,
    )


@kept
def finish(problem: ArrayProblem, start: Start) -> Outcome:
    optimum = problem.polished(loss, problem, start.pool, partial(_derivatives, problem))
    # What the search promised was a value of the plain likelihood.
    return qml.judged(problem, start._replace(promised=jnp.asarray(np.nan)), optimum)


def require(problem: Problem) -> None:
    if not any(problem.arrays.flat):
        raise ValueError(
            'method="reml" needs a mean, trend or regressors to estimate; without them, or with a '
            'mean inside a Parametric model, use method="qml"'
        )


def solve(problem: Problem) -> Outcome:
    """The whole compiled fit of a traced problem."""
    require(problem)
    return finish(problem.arrays, first.begin(problem.arrays, stages.seeds(problem)))


def criteria(problem: Problem, z: Array) -> tuple[Array, Array]:
    found = terms(problem.arrays, z)
    walls = problem.arrays.nobs * problem.layout.penalty(z)
    return walls - found.loglik - found.log_volume, found.loglik


def estimate(problem: Problem) -> Task[Estimate]:
    """The searches are those of the plain likelihood, whose optima lie near these."""

    def finished(start: Start) -> Task[Outcome]:
        return (yield [Call(finish, (problem.arrays, start))])[0]

    require(problem)
    found = yield from stages.two_stages(problem, finished, partial(qml.explore, problem))
    return described(problem, found)
