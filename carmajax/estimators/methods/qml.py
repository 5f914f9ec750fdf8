"""Gaussian quasi-maximum likelihood (Schlemm and Stelzer 2012)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.sizes import LONG
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.estimators import search
from carmajax.estimators.convergence import free_directions, polish_problem
from carmajax.estimators.estimate import Estimate, conclude, parameter_covariance
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.spectra import coarse_objective
from carmajax.estimators.objective import Objective
from carmajax.estimators.problem import Problem
from carmajax.inference.outliers import spike_warnings
from carmajax.inference.scores import Derivatives, Residuals, along_each, standardised
from carmajax.likelihood.gaussian import has_own_adjoint, innovations, planned_loglik
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.steady import HEAD
from carmajax.models.starts.search import Optima


def loss(z: Float[Array, " k"], data: tuple[Layout, Series]) -> Float[Array, ""]:
    """Minus the log-likelihood for each row that was seen."""
    layout, series = data
    loglik = planned_loglik(layout.system(z), layout.adjusted(z, series))
    value = -loglik / series.seen.any(axis=1).sum()
    return search.tamed(value, series.seen.shape[1]) + layout.penalty(z)


@compiled
def derivatives(
    layout: Layout, series: Series, z: Float[Array, " k"], directions: Float[Array, "k f"]
) -> Derivatives:
    """Everything that inference needs, from one forward pass over the gradient.

    The information is Σ (de de' / v + dv dv' / 2v²) over the innovations e with variances v. Its
    expectation is Fisher's, and it is singular wherever the model is not identified.
    """

    def negative(z: Array) -> tuple[Array, Innovations]:
        system, adjusted = layout.system(z), layout.adjusted(z, series)
        found = innovations(system, adjusted)
        if has_own_adjoint(system, series):
            return -planned_loglik(system, adjusted), found
        return -found.loglik(series.seen), found

    def outputs(z: Array) -> tuple:
        (value, found), gradient = jax.value_and_grad(negative, has_aux=True)(z)
        return value, gradient, found, layout.params(z)

    rows, columns = series.values.shape

    def blocks(x: Array) -> Array:
        """A last axis of length d does not vectorise."""
        return x.reshape(rows // HEAD, -1)

    def along(direction: Array) -> tuple:
        (value, gradient, found, params), (_, bend, change, moved) = jax.jvp(
            outputs, (z,), (direction,)
        )
        own = standardised(*jax.tree.map(blocks, (found[:2], change[:2])))
        scores = own.scores(columns)
        spread = own.spread
        if series.plan.steady:  # all blocks after the head are alike, so one stands for them
            spread = spread[:2] * jnp.sqrt(jnp.array([[1.0], [series.rows / HEAD - 1]]))
        return (value, gradient, params, own.white), (bend, moved, scores, own.error, spread)

    point, slopes = along_each(along, directions, (z[0], z, z, blocks(series.values)), rows)
    (value, gradient, params, white), (bend, moved, scores, error, spread) = point, slopes
    hessian = bend @ directions
    return Derivatives(
        -value,
        params,
        moved.T,
        gradient @ directions,
        (hessian + hessian.T) / 2,
        Residuals(white, error, spread).information(),
        scores.T,
        white.reshape(rows, columns),
    )


def objective(problem: Problem) -> Objective:
    return search.objective(problem, loss, problem.sample.series)


def differentiate(problem: Problem, z: np.ndarray, directions: np.ndarray) -> Call:
    return Call(derivatives, (problem.layout, problem.sample.series, z, directions))


def announce(problem: Problem) -> Call:
    """The notice that lets the derivatives compile during the search."""
    anywhere = problem.start(np.zeros(problem.layout.coordinates.size))
    directions = free_directions(problem.scales(anywhere))
    return differentiate(problem, anywhere, directions)._replace(ahead=True)


def explore(problem: Problem, every_order: bool = False) -> Task[Optima]:
    """The global search. For a long regular series it runs on a summary of the spectrum."""
    searching = problem.starts is None or problem.starts > len(problem.guesses)
    long = problem.sample.complete and problem.sample.nobs > LONG
    stand_in = coarse_objective if long and searching and problem.optimizer is None else None
    return search.search(problem, objective, stand_in, every_order)


def estimate(problem: Problem) -> Task[Estimate]:
    """Maximise the exact Gaussian likelihood."""
    yield [announce(problem)]
    return (yield from settle(problem, (yield from explore(problem))))


def settle(problem: Problem, found: Optima, hint: bool = True) -> Task[Estimate]:
    """The estimate at the best of these optima, with a `hint` if there seem to be outliers."""
    optimum = yield from polish_problem(
        problem, objective(problem), found, partial(differentiate, problem)
    )
    seen = problem.sample.seen.any(axis=1)
    scores = optimum.derivatives.scores[: len(problem.sample.values)]
    cov, cov_type, notices = parameter_covariance(
        optimum, scores if seen.all() else scores[seen], problem.cov_type
    )
    if hint and optimum.derivatives.white is not None:
        notices += spike_warnings(problem.sample, optimum.derivatives.white)
    return conclude(problem, found, optimum, cov, cov_type, notices)
