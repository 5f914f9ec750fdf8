"""Gaussian quasi-maximum likelihood (Schlemm and Stelzer 2012), and its `restricted` form.

That one, REML, allows for what a mean, trend or regressors absorb. Its searches are those of the
plain likelihood, whose optima lie near its own.
"""

import dataclasses
from functools import partial

import numpy as np

from carmajax.core.arrays import is_tracing, to_host, when
from carmajax.core.compiled import compiled
from carmajax.core.lanes.loops import ALONE
from carmajax.core.lanes.members import in_parts
from carmajax.core.lanes.target import target
from carmajax.core.sizes import LONG
from carmajax.core.tasks import Call, Task, inline
from carmajax.core.types import Array, Truth
from carmajax.estimators import stages, wide
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.spectra import coarse_objective
from carmajax.estimators.objective import gaussian
from carmajax.estimators.outcome import Outcome, conclude, parameter_covariance
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.convergence import Optimum
from carmajax.estimators.search.first import Start, is_doubtful
from carmajax.estimators.search.metric import informed, is_worthwhile
from carmajax.estimators.search.multistart import Candidates, Objective
from carmajax.estimators.search.solution import Optima
from carmajax.estimators.status import flagged
from carmajax.inference.outliers import count_spikes
from carmajax.inference.terms.kurtosis import (
    Weighting,
    is_heavy_tailed,
    least_covariance,
    weighting,
)
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.likelihood.series import Series

# The filters for data with error bars keep eight digits of an innovation variance this small.
_LEAST_VARIANCE = 1e-8


@compiled
def _loglik(layout: Layout, series: Series, z: Array) -> Array:
    series = layout.adjusted(z, series).replace(term_weights=None)
    return planned_loglik(layout.system(z), series, limiting=False)


def objective(problem: Problem) -> Objective:
    return wide.objective(problem, gaussian.loss, gaussian.fit_target(problem.arrays, wide=True))


def finish(problem: ArrayProblem, start: Start, restricted: bool = False) -> Task[Outcome]:
    """Return the maximum that these candidates lead to."""
    better = partial(informed, problem) if is_worthwhile(problem) else None
    criterion = gaussian.criterion(problem, restricted)
    if restricted:  # what the search promised was a value of the plain likelihood
        start = start._replace(promised=np.asarray(np.nan))

    def concluded(candidates: Candidates) -> Task[Outcome]:
        return _judged(problem, start, (yield from problem.polished(criterion, candidates, better)))

    if not target().fills_accelerator:
        return (yield from concluded(start.candidates))
    # The rows' scores take three times the memory of the search, which has most of the launches.
    candidates = yield from problem.searched(criterion, start.candidates, better)
    return in_parts(lambda: inline(concluded(candidates)))


@compiled
def _weighting(layout: Layout, series: Series, z: Array, *innovations: Array) -> Weighting:
    return weighting(layout.system(z), layout.adjusted(z, series), *innovations)


def _kurtosis(problem: ArrayProblem, optimum: Optimum) -> Weighting:
    innovations = optimum.derivatives.white, optimum.derivatives.variances
    return to_host(_weighting(problem.layout, problem.series, optimum.z, *innovations))


def _needs_weights(problem: ArrayProblem, optimum: Optimum) -> Truth:
    """Whether jumps and short gaps make the errors of this optimum unsafe."""
    if problem.complete or not problem.continuous or problem.series.term_weights is not None:
        return False
    white = optimum.derivatives.white
    assert white is not None
    return when(
        is_heavy_tailed(white), lambda: _kurtosis(problem, optimum).is_needed, np.False_, ALONE
    )


def _least_covariance(problem: ArrayProblem, optimum: Optimum) -> Array | None:
    """Return the floor that a weighted fit's sandwich has."""
    terms = optimum.derivatives.terms
    if problem.series.term_weights is None or terms is None or problem.cov_type != "sandwich":
        return None
    return least_covariance(terms, _kurtosis(problem, optimum).excess)


def _judged(problem: ArrayProblem, start: Start, optimum: Optimum) -> Outcome:
    """An optimum with its covariance and its doubts."""
    series = problem.series.tight()
    white, variances = optimum.derivatives.white, optimum.derivatives.variances
    assert white is not None
    scores, white = problem.scores(optimum.derivatives), white[: len(series.seen)]
    members = series.members if problem.cov_type == "sandwich" else None
    line = first.residual_line(problem, white)
    status = flagged(
        search=is_doubtful(problem, start, optimum, white, line),
        precision=series.plan.noisy and variances.min() < _LEAST_VARIANCE,  # type: ignore[union-attr]
        jumps=_needs_weights(problem, optimum),
    )
    if series.plan.limiting:
        status |= flagged(invalid=series.seen.sum() < series.rows * series.seen.shape[1])
        exact = to_host(_loglik(problem.layout, problem.series, optimum.z))
        optimum = optimum._replace(derivatives=optimum.derivatives._replace(loglik=exact))
    kind, rows, least = problem.cov_type, problem.nobs, _least_covariance(problem, optimum)
    cov = parameter_covariance(optimum, scores, kind, rows, members, problem.cov_lags, least)
    spikes = count_spikes(series, white, problem.complete)
    gain = start.gain_at(optimum.value, problem.nobs)
    outcome = conclude(problem, optimum, cov, gain, status, spikes, line)
    # They spare a single fit one more program. Those of the fast paths are not quite exact.
    plan = series.plan
    kept = problem.on_stationary_path and not (
        is_tracing() or plan.steady or plan.noisy or plan.limiting
    )
    return outcome._replace(white=white) if kept else outcome


def require_design(problem: Problem) -> None:
    if not any(problem.arrays.flat):
        raise ValueError(
            'method="reml" needs a mean, trend or regressors to estimate; without them, or with a '
            'mean inside a Parametric model, use method="qml"'
        )


def solve(problem: Problem, restricted: bool = False) -> Outcome:
    """Return the whole compiled fit of a traced problem."""
    if restricted:
        require_design(problem)
    start = inline(first.begin(problem.arrays, stages.seeds(problem)))
    return inline(finish(problem.arrays, start, restricted))


def criteria(problem: Problem, z: Array, restricted: bool = False) -> tuple[Array, Array]:
    """Return the objective, on the scale of a log-likelihood, and the exact log-likelihood."""
    layout, series = problem.layout, problem.sample.series.planned(trimmed=False)
    target = gaussian.fixed_target(dataclasses.replace(problem.arrays, series=series), restricted)
    value = target.evaluate(layout, z)[0]
    differs = restricted or series.plan.limiting or series.term_weights is not None
    exact = _loglik(layout, series, z) if differs else value
    return problem.arrays.nobs * layout.penalty(z) - value, exact


def announce(problem: Problem, restricted: bool = False) -> list[Call]:
    """Return the notices that let the programs of `finish` compile during the search."""
    return problem.arrays.announced(gaussian.criterion(problem.arrays, restricted))


def explore(problem: Problem, every_order: bool = False) -> Task[Optima]:
    """The wide search. It runs on the spectrum of a long regular series, or on part of a panel."""
    searching = problem.starts is None or problem.starts > len(problem.guesses)
    long = problem.sample.complete and problem.sample.nobs > LONG
    surrogate: wide.ObjectiveOf | None
    surrogate = coarse_objective if long and searching and problem.optimizer is None else None
    if problem.sample.is_large_panel and searching:
        few = problem.sample.few_members()

        def on_few(posed: Problem) -> Objective:
            whole = posed.sample is problem.sample
            return objective(posed.replace(sample=few if whole else posed.sample.few_members()))

        surrogate = on_few
    return wide.search(problem, objective, surrogate, every_order)


def maximised(problem: Problem, restricted: bool = False) -> Task[Outcome]:
    """Return the outcome of the whole search."""
    yield announce(problem, restricted)
    finisher = partial(finish, problem.arrays, restricted=restricted)
    return (yield from stages.two_stages(problem, finisher, partial(explore, problem)))


def estimate(problem: Problem, restricted: bool = False) -> Task[Estimate]:
    """Return the maximum of the exact Gaussian likelihood, or of the restricted one."""
    if restricted:
        require_design(problem)
    return described(problem, (yield from maximised(problem, restricted)))


def settle(problem: Problem, optima: Optima) -> Task[Estimate]:
    """The estimate at the best of these optima."""
    yield announce(problem)
    return described(
        problem, (yield from finish(problem.arrays, stages.start_from(problem, optima)))
    )
