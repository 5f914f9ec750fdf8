"""Gaussian quasi-maximum likelihood (Schlemm and Stelzer 2012)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import kept
from carmajax.core.sizes import LONG
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.estimators import stages, wide
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.spectra import coarse_objective
from carmajax.estimators.outcome import Outcome, conclude, parameter_covariance
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.convergence import Optimum
from carmajax.estimators.search.first import Start, is_doubtful, trusted_start
from carmajax.estimators.search.metric import informed, is_worthwhile
from carmajax.estimators.search.objective import Objective, tamed
from carmajax.estimators.search.race import FINAL, pool_of
from carmajax.estimators.status import flagged
from carmajax.inference.outliers import count_spikes
from carmajax.inference.scores import Derivatives, Residuals, along_each, standardised
from carmajax.likelihood.gaussian import has_own_adjoint, innovations, planned_loglik
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.steady import HEAD
from carmajax.linalg import masked
from carmajax.models.starts.search import Optima

# The filters for data with error bars keep eight digits of an innovation variance this small.
_LEAST_VARIANCE = 1e-8


def loss(z: Float[Array, " k"], data: tuple[Layout, Series]) -> Float[Array, ""]:
    """Minus the log-likelihood for each row that was seen."""
    layout, series = data
    loglik = planned_loglik(layout.system(z), layout.adjusted(z, series), trimmed=True)
    value = -loglik / series.seen.any(axis=1).sum()
    return tamed(value, series.seen.shape[1]) + layout.penalty(z)


def _loglik(layout: Layout, series: Series, z: Array, limiting: bool = False) -> Array:
    return planned_loglik(layout.system(z), layout.adjusted(z, series), limiting=limiting)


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
        if found.counted is not None:
            value -= layout.uncounted(z, jnp.sum(series.seen & ~found.counted, axis=0))
        return (value, gradient, params, own.white, found.variances.min()), (
            bend,
            moved,
            scores,
            own.error,
            spread,
        )

    point, slopes = along_each(along, directions, (z[0], z, z, blocks(series.values), z[0]), rows)
    (value, gradient, params, white, least), (bend, moved, scores, error, spread) = point, slopes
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
        least if series.plan.noisy else None,
    )


def objective(problem: Problem) -> Objective:
    return wide.objective(problem, loss, problem.sample.series)


@kept
def finish(problem: ArrayProblem, start: Start) -> Outcome:
    """The maximum of the exact Gaussian likelihood that this pool leads to."""
    series = problem.series
    differentiate = partial(derivatives, problem.layout, series)
    metric = partial(informed, problem) if is_worthwhile(problem) else None
    return judged(problem, start, problem.polished(loss, series, start.pool, differentiate, metric))


def judged(problem: ArrayProblem, start: Start, optimum: Optimum) -> Outcome:
    """An optimum with its covariance and its doubts."""
    series = problem.series
    scores, white, least = optimum.derivatives[-3:]
    assert white is not None
    members = series.members if problem.cov_type == "sandwich" else None
    if members is None and not problem.complete:
        scores = masked.compacted(scores, jnp.any(series.seen, axis=1))[0]
    line = first.residual_line(problem, white)
    status = flagged(
        search=is_doubtful(problem, start, optimum, white, line),
        precision=least is not None and least < _LEAST_VARIANCE,
    )
    if series.plan.limiting:
        status |= flagged(invalid=series.seen.sum() < series.rows * series.seen.shape[1])
        exact = _loglik(problem.layout, series, optimum.z)
        optimum = optimum._replace(derivatives=optimum.derivatives._replace(loglik=exact))
    kind, rows = problem.cov_type, problem.nobs
    cov = parameter_covariance(optimum, scores, kind, rows, members, problem.cov_lags)
    spikes = count_spikes(series, white, problem.complete)
    gain = start.gain_at(optimum.value, problem.nobs)
    return conclude(problem, optimum, cov, gain, status, spikes, line)


def solve(problem: Problem) -> Outcome:
    """The whole compiled fit of a traced problem."""
    return finish(problem.arrays, first.begin(problem.arrays, stages.seeds(problem)))


def criteria(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The objective and the log-likelihood, which differ by the walls and any limiting gain."""
    layout, series = problem.layout, problem.sample.series
    own = _loglik(layout, series, z, series.plan.limiting)
    exact = _loglik(layout, series, z) if series.plan.limiting else own
    return problem.arrays.nobs * layout.penalty(z) - own, exact


def announce(problem: Problem) -> Call:
    """The notice that lets `finish` compile during the search."""
    size = len(problem.names)
    blank = trusted_start(pool_of(np.zeros((1, size)), np.zeros((1, size, size)), FINAL))
    return Call(finish, (problem.arrays, blank), ahead=True)


def explore(problem: Problem, every_order: bool = False) -> Task[Optima]:
    """The wide search. It runs on the spectrum of a long regular series, or on part of a panel."""
    searching = problem.starts is None or problem.starts > len(problem.guesses)
    long = problem.sample.complete and problem.sample.nobs > LONG
    stand_in: wide.ObjectiveOf | None
    stand_in = coarse_objective if long and searching and problem.optimizer is None else None
    if problem.sample.is_large_panel and searching:
        few = problem.sample.few_members()

        def on_few(own: Problem) -> Objective:
            whole = own.sample is problem.sample
            return objective(own.replace(sample=few if whole else own.sample.few_members()))

        stand_in = on_few
    return wide.search(problem, objective, stand_in, every_order)


def finished(problem: Problem, start: Start) -> Task[Outcome]:
    return (yield [Call(finish, (problem.arrays, start))])[0]


def estimate(problem: Problem) -> Task[Estimate]:
    """Maximise the exact Gaussian likelihood."""
    yield [announce(problem)]
    both = stages.two_stages(problem, partial(finished, problem), partial(explore, problem))
    return described(problem, (yield from both))


def settle(problem: Problem, found: Optima) -> Task[Estimate]:
    """The estimate at the best of these optima."""
    return described(problem, (yield from finished(problem, stages.handed(problem, found))))
