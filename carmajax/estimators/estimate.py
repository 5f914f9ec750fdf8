"""An estimate in the user's units, with its covariance and what is doubtful about it."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Record
from carmajax.estimators.convergence import CONVERGED, Optimum
from carmajax.estimators.problem import Problem
from carmajax.estimators.warnings import (
    DEGENERATE_SCORES,
    cancellation_warnings,
    curvature_warnings,
    pole_warnings,
)
from carmajax.inference.sandwich import covariance
from carmajax.inference.wald import standard_errors
from carmajax.models.base import Model
from carmajax.models.starts.search import Optima

# Below this gain the model with one pole and one zero fewer has the better AIC.
_CANCELLED = 4.0

_STORED = (
    "names",
    "params",
    "cov",
    "cov_type",
    "free",
    "loglik",
    "converged",
    "warnings",
    "slopes",
    "jitter",
    "details",
)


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

    @property
    def stderr(self) -> Float[np.ndarray, " m"]:
        return standard_errors(self.cov)

    def record(self) -> Record:
        """Everything but the model, as saved fits and checkpoints store it."""
        return {name: getattr(self, name) for name in _STORED}

    def warned(self, warnings: list[str]) -> "Estimate":
        return dataclasses.replace(self, warnings=self.warnings + warnings)

    def free_index(self, name: str) -> int:
        """The position of a parameter that was estimated."""
        if name not in self.names:
            raise ValueError(f"{name!r} is not a parameter; they are {', '.join(self.names)}")
        if not self.free[self.names.index(name)]:
            raise ValueError(f"{name!r} was fixed in this fit, so it has no uncertainty")
        return self.names.index(name)


def model_at(template: Model, params: np.ndarray, means: int) -> Model:
    """The model of a fit's `params`, in which the template's own are followed by so many means."""
    size = len(template.param_names)
    model = template.with_params(params[:size])
    return model._with_mean(params[size : size + means]) if means else model


def parameter_covariance(
    optimum: Optimum, scores: Array, cov_type: str
) -> tuple[Array, str, list[str]]:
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
    found: Optima,
    optimum: Optimum,
    cov: Array,
    cov_type: str,
    notices: list[str],
) -> Estimate:
    """Name the results, hide the errors that mean nothing, and say what is doubtful."""
    layout, curvature = problem.layout, optimum.curvature
    params = np.array(optimum.derivatives.params)
    for i, name in enumerate(problem.names):
        params[i] = problem.fixed.get(name or "", params[i])
    _, mean, slopes, jitter = layout.split(params)
    has_mean = problem.names[layout.coordinates.size] is not None
    model = model_at(problem.template, params, len(mean) * has_mean)

    named = np.array([name is not None for name in problem.names])
    free = named & np.array([name not in problem.fixed for name in problem.names])
    undetermined = curvature.undetermined & free
    lost = [str(name) for name, flag in zip(problem.names, undetermined) if flag]
    if found.gain_over_cancelled < _CANCELLED:
        undetermined[: layout.coordinates.size] = True
    cov = np.where(undetermined[:, None] | undetermined[None, :], np.nan, 0.5 * (cov + cov.T))
    cov = np.where(free[:, None] & free[None, :], cov, 0.0)
    converged = curvature.decrement < CONVERGED
    if converged and not np.all(cov.diagonal()[~undetermined] >= 0):
        notices = [*notices, DEGENERATE_SCORES]
    warnings = [
        *curvature_warnings(curvature, converged, lost, model),
        *cancellation_warnings(problem, found, _CANCELLED),
        *pole_warnings(problem, model),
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
        np.asarray(slopes),
        np.asarray(jitter) if layout.jitter else np.zeros(len(mean)),
    )
