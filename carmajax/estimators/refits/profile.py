"""Intervals from the profile of the Gaussian likelihood."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Task, run
from carmajax.estimators import wide
from carmajax.estimators.estimate import Naming
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.methods import qml
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.objective import TIGHT
from carmajax.estimators.specification import Specification
from carmajax.inference.wald import normal_quantile

# An end is at infinity if the profile has not fallen after this many doublings of the step.
_DOUBLINGS = 24
# A gain over the estimate beyond this shows that it was not the maximum.
_BETTER = 0.05


class Profile:
    """The greatest log-likelihood as a function of one parameter, followed from the estimate."""

    def __init__(self, spec: Specification, fitted: FittedModel, index: int) -> None:
        estimate, self.fitted = fitted.estimate, fitted
        self.spec, self.data, self.name = spec, fitted.data, estimate.names[index]
        self.centre = float(estimate.params[index])
        self.visited = {self.centre: estimate.params}

    def _maximise(self, problem: Problem, value: float) -> Task[float]:
        own = qml.objective(problem)
        nearest = self.visited[min(self.visited, key=lambda x: abs(x - value))]
        guess = nearest[: problem.layout.coordinates.size]
        found = yield from wide.search(problem.replace(guesses=(guess,), starts=1), qml.objective)
        optima = own.ranked(
            (yield from own.descend(found.solutions[:1], TIGHT, 100 * len(nearest)))
        )
        if not optima:
            return -np.inf
        self.visited[value] = np.asarray(problem.layout.params(optima[0].z))
        if not problem.sample.is_plain:
            return self.fitted.loglik_at(self.visited[value][Naming.of(problem).named])
        return problem.log_jacobian - float(optima[0].value * own.count)

    def __call__(self, value: float) -> float:
        """It is -inf where no valid model has this value."""
        fixed = {**self.spec.fixed, self.name: value}
        try:
            problem = make_problem(dataclasses.replace(self.spec, fixed=fixed), self.data)
        except ValueError:  # the fit posed all the rest, so the value is at fault
            return -np.inf
        return run(self._maximise(problem, value))


def _end(fall: Callable[[float], float], reach: float, target: float) -> float:
    """The offset, of the sign of `reach`, at which `fall` first rises to `target`."""
    from scipy.optimize import brentq

    def excess(offset: float) -> float:
        # The root of the fall is nearly linear, and is capped so that a boundary is a sign change.
        return float(np.sqrt(np.clip(fall(offset) if offset else 0.0, 0, 9 * target) / target) - 1)

    inside = 0.0
    for _ in range(_DOUBLINGS):
        if excess(reach) >= 0:
            return float(brentq(excess, inside, reach, xtol=1e-5 * abs(reach)))
        inside, reach = reach, 2 * reach
    return float(np.copysign(np.inf, reach))


def interval(
    profile: Callable[[float], float],
    centre: float,
    peak: float,
    stderr: float,
    quantile: float,
    calibrate: bool,
) -> np.ndarray:
    """Where twice the fall of the profile from its `peak` is below the squared normal quantile.

    With `calibrate` the fall is scaled so that its curvature gives `stderr`, which carries a
    sandwich's allowance for jumps over to the likelihood ratio.
    """
    known: dict[float, float] = {}

    def fall(offset: float) -> float:
        if offset not in known:
            known[offset] = 2 * (peak - profile(centre + offset))
        if known[offset] < -2 * _BETTER:
            raise ValueError(
                f"the fit is not the maximum: the value {centre + offset:.6g} raises the "
                f"log-likelihood by {-known[offset] / 2:.3g}; fit again with more starts"
            )
        return known[offset]

    step, target = stderr if stderr > 0 else 0.1 * abs(centre) or 1e-3, quantile**2
    if calibrate and stderr > 0:
        bend = (fall(0.1 * step) + fall(-0.1 * step)) / (2 * 0.1**2)
        target *= bend if 0 < bend < np.inf else 1.0
    return centre + np.array([_end(fall, side * 0.5 * quantile * step, target) for side in (-1, 1)])


def profile_interval(fitted: FittedModel, name: str, level: float) -> Float[np.ndarray, " 2"]:
    """See `Fit.profile_interval`."""
    fitted.require_build("a profile")
    estimate, method = fitted.estimate, fitted.spec.method
    index, quantile = estimate.free_index(name), normal_quantile(level)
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

    def alone(value: float) -> float:
        return fitted.loglik_at(np.where(estimate.free, value, estimate.params))

    others = estimate.free.sum() > 1
    # The refits keep the bounds within which the estimate was found.
    spec = dataclasses.replace(
        fitted.spec, unfolded=not estimate.details.get("periods", [0] * 3)[2]
    )
    profile = Profile(spec, fitted, index) if others else alone
    centre, stderr = float(estimate.params[index]), float(estimate.stderr[index])
    calibrate = estimate.cov_type == "sandwich"
    return interval(profile, centre, estimate.loglik, stderr, quantile, calibrate)
