"""From a search's optima to one checked estimate with its covariance, for every estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.estimators.cautions import (
    DEGENERATE_SCORES,
    cancellation_caution,
    curvature_cautions,
    pole_cautions,
)
from carmajax.estimators.descent import TIGHT, Landscape
from carmajax.estimators.optimiser import Solution
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import Found
from carmajax.estimators.tasks import Call, Task
from carmajax.inference.curvature import Curvature, analyse
from carmajax.inference.sandwich import covariance
from carmajax.models.base import Model
from carmajax.models.charts.natural import NaturalChart
from carmajax.models.means import with_mean

# An estimate has converged when a Newton step would move it by less than 0.03 standard errors.
CONVERGED = 1e-3
# Below this gain the model with one pole and one zero fewer has the better AIC.
_CANCELLED = 4.0


class Derivatives(NamedTuple):
    """An objective on the scale of minus a log-likelihood, differentiated along f directions."""

    loglik: Float[Any, ""]  # the exact Gaussian one, in standard units, whatever the objective
    params: Float[Any, " m"]
    jacobian: Float[Any, "m f"]  # of `params`
    gradient: Float[Any, " f"]
    hessian: Float[Any, "f f"]
    information: Float[Any, "f f"]
    scores: Float[Any, "n f"]  # each row's share of the gradient; rows not seen are dropped later
    white: Float[Any, "n d"] | None = None  # the standardised innovations, where they are at hand


class Optimum(NamedTuple):
    z: np.ndarray
    derivatives: Derivatives
    curvature: Curvature


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator returns, in the user's units."""

    model: Model
    names: list[str]  # the model's parameters, then any slopes and jitter
    params: Float[np.ndarray, " m"]
    cov: Float[np.ndarray, "m m"]  # zero for a fixed parameter, NaN for an undetermined one
    cov_type: str
    free: Bool[np.ndarray, " m"]
    loglik: float
    converged: bool
    warnings: list[str]
    slopes: Float[np.ndarray, "k d"]
    jitter: Float[np.ndarray, " d"]  # variances; zero if not fitted
    details: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # the estimator's own


def free_directions(scales: np.ndarray) -> Float[np.ndarray, "k f"]:
    """One natural step along each coordinate that moves."""
    return np.diag(scales)[:, scales > 0]


def require_optima(optima: list[Solution]) -> None:
    if not optima:
        raise ValueError(
            "no start value gives a finite likelihood; check that fixed values allow a stable "
            "model, and that the model has noise enough to explain every series"
        )


def polish(
    landscape: Landscape,
    optima: list[Solution],
    canonical: Callable[[np.ndarray], np.ndarray],
    differentiate: Callable[[np.ndarray, np.ndarray], Call],
    unit_free: bool,
) -> Task[Optimum]:
    """Converge tightly, and confirm it with the exact Hessian.

    `differentiate(z, directions)` is a call that returns `Derivatives`.
    """
    require_optima(optima)
    budget = 100 * len(optima[0].z)
    rivals = [s for s in optima[:3] if landscape.gain(optima, [s]) < 0.5]
    best = landscape.ranked((yield from landscape.descend(rivals, TIGHT, budget)))[0]
    for attempt in range(4):
        z = canonical(best.z)
        directions = free_directions(landscape.scales(z))
        (derivatives,) = yield [differentiate(z, directions)]
        curvature = analyse(
            derivatives.gradient,
            derivatives.hessian,
            derivatives.information,
            derivatives.jacobian,
            unit_free,
        )
        if curvature.decrement < 1e-7 or attempt == 3:
            break
        metric = landscape.count * directions @ curvature.metric @ directions.T
        restarts: list[np.ndarray | Solution] = [best._replace(z=z, inverse_hessian=metric)]
        if np.isinf(curvature.decrement) and np.isfinite(derivatives.hessian).all():
            downhill = 0.1 * directions @ np.linalg.eigh(derivatives.hessian)[1][:, 0]
            restarts += [z + downhill, z - downhill]
        again = landscape.ranked((yield from landscape.descend(restarts, TIGHT, budget)))
        if landscape.gain(again, [best]) < 1e-9 or landscape.admissible(z) > landscape.admissible(
            again[0].z
        ):
            break
        best = again[0]
    return Optimum(z, derivatives, curvature)


def polish_problem(
    problem: Problem,
    landscape: Landscape,
    found: Found,
    differentiate: Callable[[np.ndarray, np.ndarray], Call],
) -> Task[Optimum]:
    """`polish`, with the problem's own rule for the minimum-phase solution."""
    natural = isinstance(problem.layout.chart, NaturalChart)

    def canonical(z: np.ndarray) -> np.ndarray:
        if problem.family is None:
            return problem.layout.canonical(z)
        # The mirror image is used only if it keeps the fixed values.
        family, units, size = problem.family, problem.layout.units, problem.family.size
        located = family.locate(family.model(z[:size]), units)
        mirror = family.canonical(located, units)
        mirror, same = (np.asarray(family.params(x, units)) for x in (mirror, located))  # type: ignore[arg-type]
        held, reach = problem.scales(z)[:size] == 0, 1e-7 * abs(z[:size])
        faithful = np.allclose(
            abs(same), abs(z[:size]), rtol=1e-6, atol=1e-12 * abs(z[:size]).max()
        )
        if not faithful or np.any(abs(mirror - z[:size])[held] > reach[held]):
            return z
        return np.concatenate([np.where(held, z[:size], mirror), z[size:]])

    return (yield from polish(landscape, found.optima, canonical, differentiate, not natural))


def parameter_covariance(
    optimum: Optimum, scores: np.ndarray, cov_type: str
) -> tuple[np.ndarray, str, list[str]]:
    """`sandwich.covariance` in the determined directions, mapped to the parameters."""
    derivatives, directions = optimum.derivatives, optimum.curvature.directions
    if np.isinf(optimum.curvature.decrement):
        return np.full((len(derivatives.params),) * 2, np.nan), cov_type, []
    hessian = directions.T @ derivatives.hessian @ directions
    inner, cov_type, notices = covariance(hessian, scores @ directions, cov_type)
    mapped = derivatives.jacobian @ directions
    return mapped @ inner @ mapped.T, cov_type, notices


def conclude(
    problem: Problem,
    found: Found,
    optimum: Optimum,
    cov: np.ndarray,
    cov_type: str,
    notices: list[str],
) -> Estimate:
    """Name the results, hide the errors that mean nothing, and say what is doubtful."""
    layout, curvature = problem.layout, optimum.curvature
    params = np.array(optimum.derivatives.params)
    for i, name in enumerate(problem.names):
        params[i] = problem.fixed.get(name or "", params[i])
    dynamics, mean, slopes, jitter = layout.split(params)
    model = layout.chart.model(dynamics)
    if problem.names[layout.chart.size] is not None:
        model = with_mean(model, mean)

    named = np.array([name is not None for name in problem.names])
    free = named & np.array([name not in problem.fixed for name in problem.names])
    undetermined = curvature.undetermined & free
    lost = [str(name) for name, flag in zip(problem.names, undetermined) if flag]
    if found.gain_over_cancelled < _CANCELLED:
        undetermined[: layout.chart.size] = True
    cov = np.where(undetermined[:, None] | undetermined[None, :], np.nan, 0.5 * (cov + cov.T))
    cov = np.where(free[:, None] & free[None, :], cov, 0.0)
    converged = curvature.decrement < CONVERGED
    if converged and not np.all(cov.diagonal()[~undetermined] >= 0):
        notices = [*notices, DEGENERATE_SCORES]
    warnings = [
        *curvature_cautions(curvature, converged, lost, model),
        *cancellation_caution(problem, found.gain_over_cancelled, _CANCELLED),
        *pole_cautions(problem, model),
        *notices,
    ]
    return Estimate(
        model,
        [name for name in problem.names if name is not None],
        params[named],
        cov[np.ix_(named, named)],
        cov_type,
        free[named],
        float(optimum.derivatives.loglik) + problem.log_jacobian,
        bool(converged),
        warnings,
        slopes,
        jitter if layout.jitter else np.zeros(len(mean)),
    )
