"""The Whittle and adjusted Whittle estimators (Fasen-Hartmann and Mayer 2022)."""

import dataclasses
from functools import partial

import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.data.sample import Sample
from carmajax.estimators import search
from carmajax.estimators.convergence import Optimum, free_directions, polish_problem, require_optima
from carmajax.estimators.estimate import Estimate, conclude, parameter_covariance
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods import spectra
from carmajax.estimators.methods.spectra import Spectra
from carmajax.estimators.objective import Objective
from carmajax.estimators.problem import Problem
from carmajax.inference.rank import scale_is_free
from carmajax.inference.scores import Residuals, linearise
from carmajax.likelihood.binning import Panels, singularities
from carmajax.likelihood.gaussian import innovations
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.whittle import as_taper, taper_window
from carmajax.models.starts.search import Optima

# Start values are taken from this many rows at most; the objective always uses all of them.
_START_ROWS = 2**17
# An optimum of the binned objective that is this close to the best may be the best of the whole.
_RIVAL = 0.5


@compiled
def _sampled(layout: Layout, z: Array, step: Array, noise: Array) -> tuple[Array, ...]:
    system = layout.system(z)
    return (*system.discretise(step)[0], system.observation, noise + layout.noise(z))


@compiled
def _loglik(layout: Layout, series: Series, z: Array) -> Float[Array, ""]:
    return innovations(layout.system(z), layout.adjusted(z, series)).loglik(series.seen)


@compiled
def _scores(
    layout: Layout, series: Series, z: Array, directions: Array, match: Array
) -> tuple[Float[Array, ""], Float[Array, "n f"]]:
    """The exact log-likelihood, and each row's share of the gradient of the objective.

    But for the ends of the series that gradient is the Kalman filter's, whose terms are in time
    order and so show the dependence that jumps cause.
    """

    def filtered(z: Array) -> Innovations:
        return innovations(layout.system(z), layout.adjusted(z, series))

    white, error, spread = linearise(filtered, z, directions, series)
    unit = match + (1 - match) * (white**2).sum() / series.rows
    scores = Residuals(white, error / unit, spread * match).scores()
    return filtered(z).loglik(series.seen), scores


def _require_complete(sample: Sample) -> None:
    if sample.step is None:
        fault = "the times are irregular"
    elif not sample.seen.all():
        fault = f"row {np.argwhere(~sample.seen)[0, 0]} of y (in time order) has a missing value"
    elif sample.noise.ndim == 2:
        fault = "yerr differs between rows"
    else:
        return
    raise ValueError(
        f'Whittle estimation needs complete, regular data, but {fault}; use method="qml"'
    )


def _search(problem: Problem, coarse: Spectra) -> Task[Optima]:
    rows = len(problem.sample.values)
    head = problem.sample.part(slice(_START_ROWS)) if rows > _START_ROWS else problem.sample

    def objective_of(posed: Problem) -> Objective:
        if posed.sample is not head:  # one column of several
            return spectra.coarse_objective(posed)
        return dataclasses.replace(spectra.objective(posed, coarse), count=rows)

    return (yield from search.search(problem.replace(sample=head), objective_of))


def _differentiate(problem: Problem, data: Spectra, z: np.ndarray, directions: np.ndarray) -> Call:
    rows = np.asarray(float(len(problem.sample.values)))
    return Call(spectra.derivatives, (problem.layout, data, rows, z, directions))


def _polish(problem: Problem, data: Spectra, found: Optima) -> Task[Optimum]:
    own, differentiate = spectra.objective(problem, data), partial(_differentiate, problem, data)
    return (yield from polish_problem(problem, own, found, differentiate))


def _singularities(problem: Problem, whole: Spectra, points: list[np.ndarray]) -> Task[np.ndarray]:
    systems = yield [Call(_sampled, (problem.layout, z, whole.step, whole.noise)) for z in points]
    return np.concatenate([singularities(*system) for system in systems])


def _settle(problem: Problem, whole: Spectra, found: Optima) -> Task[Optimum]:
    """The optimum of the sum over the whole grid, through panels that suit it."""
    require_optima(found.solutions)
    panels, best = Panels(whole.ordinates), found.solutions[0]
    reach = best.value + _RIVAL / len(problem.sample.values)
    points = [rival.z for rival in found.solutions[:3] if rival.value <= reach]
    singular = yield from _singularities(problem, whole, points)
    for _ in range(4):
        chosen = panels.choose(singular)
        data = whole.replace(ordinates=panels.ordinates(chosen))
        optimum = yield from _polish(problem, data, found)
        reached = yield from _singularities(problem, whole, [optimum.z])
        if panels.resolve(chosen, reached):
            return optimum
        # The step towards a feature that the panels missed is not to be trusted: begin again.
        singular = np.concatenate([singular, reached])
    return (yield from _polish(problem, whole, found))


def _leakage(problem: Problem, exact: float, approximate: float) -> list[str]:
    """The ends of the series add twice this gap to a sum of squares with deviation √(2 n d)."""
    if not exact - approximate > 2 + 0.5 * np.sqrt(problem.sample.values.size / 2):
        return []
    return [
        "the periodogram suffers from leakage, as that of a smooth or nearly non-stationary series "
        "does, so the estimates may be biased and their errors too small; use taper=0.2 or "
        'method="qml"'
    ]


def _conclude(
    problem: Problem, found: Optima, optimum: Optimum, taper: np.ndarray | None, match: float
) -> Task[Estimate]:
    layout, series, z = problem.layout, problem.sample.series, optimum.z
    rows, directions = len(problem.sample.values), free_directions(problem.scales(z))
    if problem.cov_type == "hessian":
        (loglik,) = yield [Call(_loglik, (layout, series, z))]
        scores = np.zeros((0, directions.shape[1]))
    else:
        ((loglik, scores),) = yield [
            Call(_scores, (layout, series, z, directions, np.asarray(match)))
        ]
        scores = scores[:rows]
    if taper is not None and problem.cov_type == "sandwich":
        scores = scores * taper[:, None] ** 2
    cov, cov_type, notices = parameter_covariance(optimum, scores, problem.cov_type)
    if taper is not None and cov_type != "sandwich":
        cov = cov * np.mean(taper**4)
    if taper is None and match:
        notices += _leakage(problem, float(loglik), float(optimum.derivatives.loglik))
    optimum = optimum._replace(derivatives=optimum.derivatives._replace(loglik=loglik))
    return conclude(problem, found, optimum, cov, cov_type, notices)


def estimate(problem: Problem) -> Task[Estimate]:
    """Minimise the Whittle function, or its debiased form."""
    _require_complete(problem.sample)
    rows, debiased = len(problem.sample.values), problem.options.get("debiased", False)
    if not isinstance(debiased, bool | np.bool_):
        raise TypeError(f"debiased must be True or False, got {debiased!r}")
    taper = as_taper(problem.options.get("taper"), rows)
    whole = spectra.transform(problem, taper)
    if debiased:
        found = yield from _search(problem, spectra.coarse_spectra(problem))
        grid = dataclasses.replace(whole.ordinates, window=taper_window(rows, taper))
        optimum = yield from _polish(problem, whole.replace(ordinates=grid), found)
    else:
        found = yield from _search(problem, spectra.binned(whole))
        optimum = yield from _settle(problem, whole, found)
    return (yield from _conclude(problem, found, optimum, taper, 1.0))


def estimate_adjusted(problem: Problem) -> Task[Estimate]:
    """Minimise the adjusted Whittle function, the mean square of the linear innovations.

    It ignores the scale of the spectrum. Where the parameters can change that scale alone, it is
    set so that the model's innovation variance equals the minimum.
    """
    rows, columns = problem.sample.values.shape
    if columns > 1:
        raise ValueError(
            f'method="adjusted_whittle" fits a single series, but y has {columns} columns; '
            'use method="whittle"'
        )
    _require_complete(problem.sample)
    taper = as_taper(problem.options.get("taper"), rows)
    whole = spectra.transform(problem, taper).replace(match=np.ones(()))
    coarse = spectra.binned(whole)
    found = yield from _search(problem, coarse)
    optimum = yield from _settle(problem, whole, found)
    total = whole.ordinates.share.sum()
    information = optimum.derivatives.information / (rows * total)
    level = optimum.derivatives.scores[0] / total
    by_design = problem.relaxed is None and not problem.guesses and not problem.sample.noise.any()
    match = by_design or not np.isfinite(information).all() or scale_is_free(information, level)
    if not match:
        found = yield from _search(problem, coarse.replace(match=np.zeros(())))
        optimum = yield from _settle(problem, whole.replace(match=np.zeros(())), found)
    return (yield from _conclude(problem, found, optimum, taper, float(match)))
