"""The covariance of a structural VARMA estimate."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from carmajax.core.types import Array
from carmajax.estimators.outcome import parameter_covariance
from carmajax.estimators.search.convergence import Optimum, free_directions
from carmajax.inference.curvature import analyse
from carmajax.inference.sandwich import sandwich
from carmajax.inference.terms.leverage import Scores
from carmajax.svarma.estimation.location import Linearised, is_off_centre, recentred, with_few_rows
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.labelling import Labelling

# With fewer rows for each parameter, the sandwich is too noisy to be the default.
_SANDWICH_ROWS = 8


def _complex_steps(function: Callable, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the derivatives of an analytic function along the directions. No digit is lost."""
    return 1e30 * np.array([function(point + 1e-30j * x).imag for x in directions.T]).T


def jacobian(problem: Problem, z: np.ndarray, labels: Labelling) -> np.ndarray:
    """Return that of the parameters along the free directions."""
    directions = free_directions(problem.scales())
    return _complex_steps(lambda x: problem.parts(x, labels).params(problem.scheme), z, directions)


def _covariance(optimum: Optimum, scores: Array, cov_type: str) -> Array:
    if cov_type == "opg":  # the information is that of the scores, and the identity along these
        mapped = optimum.derivatives.jacobian @ optimum.curvature.basis
        return mapped @ mapped.T * (np.nan if np.isinf(optimum.curvature.decrement) else 1.0)
    if cov_type == "hessian" or np.isinf(optimum.curvature.decrement):
        return parameter_covariance(optimum, Scores(scores), cov_type).matrix
    # The scores of independent shocks are uncorrelated over time, so they need no autoregression.
    slopes, directions = optimum.derivatives, optimum.curvature.basis
    bread = slopes.jacobian @ directions @ np.linalg.inv(directions.T @ slopes.hessian @ directions)
    return sandwich(bread, scores @ directions, 0)


def _kink_excess(problem: Problem, optimum: Optimum, at: Linearised) -> Array:
    """What kinks add to the covariance: a share of order n^-1/2, where it is usually 1/n.

    The median of n Laplace values has 1 + sqrt(8 / (pi n)) times its limiting variance. Here each
    shock adds that share of its information about location, with its leverage in place of 1/n.
    """
    slopes, directions = optimum.derivatives, optimum.curvature.basis
    # The information is the identity along `directions`.
    excess = np.zeros((directions.shape[1],) * 2)
    for j in np.flatnonzero([x.kinked for x in problem.form.densities]):
        shock, moves = at.shocks[:, j], directions.T @ at.slopes[:, :, j]
        # Rescaling a shock moves nothing across its kink; a Laplace shock has information 2.
        moves = np.sqrt(2) * (moves - np.outer(moves @ shock, shock) / (shock @ shock))
        excess += (moves * np.sqrt(8 / np.pi * (moves**2).sum(axis=0))) @ moves.T
    mapped = slopes.jacobian @ directions
    return mapped @ excess @ mapped.T


class Errors(NamedTuple):
    cov: np.ndarray
    cov_type: str
    undetermined: np.ndarray
    averages: np.ndarray  # of the shocks, if they are to be recentred, and otherwise zero


def errors_of(problem: Problem, optimum: Optimum, labels: Labelling, at: Linearised) -> Errors:
    """Return the covariance of the parameters as they are reported: labelled, and recentred."""
    z, form, steps = np.asarray(optimum.z), problem.form, free_directions(problem.scales())
    slopes, rare = with_few_rows(problem, optimum.derivatives, at)
    plain, scores = jacobian(problem, z, labels), slopes.scores[: problem.nobs]
    curvature = analyse(slopes.gradient, slopes.hessian, slopes.information, plain, True)
    is_long = problem.nobs >= _SANDWICH_ROWS * problem.count
    cov_type = problem.cov_type or ("sandwich" if is_long or rare.size else "hessian")
    on_circle = bool(problem.on_circle(z).any())
    cov_type = "opg" if form.kinked or on_circle else cov_type

    errors = np.asarray(-scores @ curvature.metric)
    moves = problem.mean and not on_circle and is_off_centre(at, errors)
    averages = at.shocks.mean(axis=0) * moves

    def params(x: np.ndarray, taken: np.ndarray) -> np.ndarray:
        return problem.parts(recentred(problem, x, taken), labels).params(problem.scheme)

    by_average = _complex_steps(partial(params, z), averages, moves * np.eye(form.size))
    mapped = _complex_steps(partial(params, taken=averages), z, steps) if moves else plain
    mapped = mapped + by_average @ at.slopes.mean(axis=1).T
    optimum = Optimum(z, optimum.value, slopes._replace(jacobian=mapped), curvature)
    cov = _covariance(optimum, scores, cov_type)
    if form.kinked:
        cov += _kink_excess(problem, optimum, at)
    if cov_type == "sandwich":
        cov += mapped @ rare @ (mapped @ rare).T
    shares = (at.shocks - averages) @ by_average.T / problem.nobs
    mixed = shares.T @ errors @ mapped.T
    cov += shares.T @ shares + mixed + mixed.T
    return Errors(cov, cov_type, np.asarray(curvature.undetermined & plain.any(axis=1)), averages)
