"""Likelihood intervals for the parameters and the features of a fit, however it was made."""

import dataclasses

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import to_host
from carmajax.core.tasks import Task
from carmajax.core.types import Keywords, Record
from carmajax.data.observations import Observations
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.lags.profile import stored_profiles, with_lag_intervals
from carmajax.estimators.lags.search import holding_lags
from carmajax.estimators.methods.weighted import weighting_at, with_weights
from carmajax.estimators.objective.quantities import Quantity, of_feature, of_parameters
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.problem import Problem
from carmajax.estimators.profiles.region import Region
from carmajax.inference.wald import normal_quantile
from carmajax.models.features import features_of

# The tolerance of `Region` for an interval that is asked for by name.
_FINE = 2e-3
# A profile that passes the estimate by this much log-likelihood shows that it was no maximum.
_NOT_THE_MAXIMUM = 0.05


def likelihood_problem(fitted: FittedModel, data: Observations | None = None) -> Problem:
    """That of the fit's Gaussian likelihood, with its weights or without its outliers."""
    fitted.require_build("the likelihood")
    estimate = fitted.estimate
    if data is None:
        data = dataclasses.replace(
            fitted.data, values=np.where(fitted.kept, fitted.data.values, np.nan)
        )
    # The bounds stay those within which the estimate was found.
    unfolded = not estimate.details.get("periods", [0] * 3)[2]
    options = {name: x for name, x in fitted.spec.options.items() if name == "cov_lags"}
    changes: Keywords = {
        "method": "qml",
        "options": options,
        "optimizer": None,
        "driver": None,
        "unfolded": unfolded,
    }
    spec = dataclasses.replace(fitted.spec, **changes)
    problem = holding_lags(make_problem(spec, data), estimate.params)
    if "cumulant" not in estimate.details:
        return problem
    cumulant = np.asarray(estimate.details["cumulant"] / problem.layout.units.time)
    z = Region(problem).at(estimate.params)
    weighting = weighting_at(problem.layout, problem.sample.series, z, cumulant)
    return with_weights(problem, np.asarray(weighting.weights))


def starts_of(fitted: FittedModel) -> list[np.ndarray]:
    rivals = () if fitted.spec.lags else fitted.estimate.details.get("rivals", ())
    return [fitted.estimate.params, *rivals]


def holding(ends: np.ndarray, estimates: np.ndarray) -> Float[np.ndarray, "m 2"]:
    """An estimate that does not maximise the restricted likelihood stays inside its interval."""
    return np.column_stack([np.minimum(ends[:, 0], estimates), np.maximum(ends[:, 1], estimates)])


def _intervals(
    region: Region, fitted: FittedModel, quantities: list[Quantity], level: float
) -> Task[np.ndarray]:
    yield from region.climb(starts_of(fitted))
    reaches = yield from region.reaches(quantities, level)
    return (yield from region.intervals(quantities, reaches[:, None]))


def parameter_intervals(
    fitted: FittedModel, level: float, wanted: np.ndarray
) -> Task[Float[np.ndarray, "k 2"]]:
    """Those of the parameters that are not `wanted` have no width."""
    region, params = Region(likelihood_problem(fitted)), fitted.estimate.params
    wanted = wanted & ~np.isin(np.arange(len(params)), list(stored_profiles(fitted.estimate)))
    quantities = [x for x, is_wanted in zip(of_parameters(region.problem), wanted) if is_wanted]
    ends = np.column_stack([params, params])
    ends[wanted] = yield from _intervals(region, fitted, quantities, level)
    return with_lag_intervals(holding(ends, params), fitted.estimate, level)


def feature_intervals(level: float, fitted: FittedModel) -> Task[Record]:
    """The names, and a row of estimate, lower and upper for each."""
    if not (features := features_of(to_host(fitted.system))):
        return {"names": [], "rows": np.zeros((0, 3))}
    region = Region(likelihood_problem(fitted))
    ends = yield from _intervals(region, fitted, list(map(of_feature, features)), level)
    values = np.array([x.value for x in features])
    return {
        "names": [x.name for x in features],
        "rows": np.column_stack([values, holding(ends, values)]),
    }


def profile_interval(fitted: FittedModel, name: str, level: float) -> Task[Float[np.ndarray, " 2"]]:
    """Return `Fit.profile_interval`, which is of the plain likelihood."""
    fitted.require_build("a profile")
    estimate, method = fitted.estimate, fitted.spec.method
    index, reach = estimate.free_index(name), normal_quantile(level)
    if method != "qml":
        raise ValueError(
            f'profile_interval needs a fit by method="qml", not "{method}"; use '
            'conf_int(kind="likelihood")'
        )
    if fitted.spec.lags or "steady_state" in fitted.spec.options:
        raise ValueError(
            "profile_interval takes no fit with lags or steady_state; use "
            'conf_int(kind="likelihood")'
        )
    region = Region(likelihood_problem(fitted), restricted=False, tolerance=_FINE)
    quantity = of_parameters(region.problem)[index]
    yield from region.climb([estimate.params])
    derivatives = yield from region.derivatives(region.centres[0].z)
    if estimate.cov_type == "sandwich" and estimate.stderr[index] > 0:
        slope = derivatives.jacobian[quantity.place]
        variance = slope @ np.linalg.pinv(derivatives.hessian, hermitian=True) @ slope
        reach *= estimate.stderr[index] / np.sqrt(variance) if variance > 0 else 1.0
    (ends,) = yield from region.intervals([quantity], np.array([[reach]]))

    best = yield from region.derivatives(region.centres[0].z)
    if (gain := best.loglik + region.problem.log_jacobian - estimate.loglik) > _NOT_THE_MAXIMUM:
        raise ValueError(
            f"the fit is not the maximum: the value {best.params[quantity.place]:.6g} raises the "
            f"log-likelihood by {gain:.3g}; fit again with more starts"
        )
    return ends
