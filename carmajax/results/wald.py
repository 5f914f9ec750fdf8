"""Functions of a fitted model, and tests of restrictions on it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import brief
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.wald import delta_method, normal_interval, wald_test
from carmajax.inference.whiteness import Verdict
from carmajax.models.base import Model

# A user's function of the fitted model, whose family only they know.
ModelFunction = Callable[[Any], ArrayLike]


@dataclasses.dataclass(frozen=True, eq=False)
class Derived:
    """A function of a fitted model, with its uncertainty by the delta method.

    Attributes:
        estimate: its value, of any shape.
        cov: (m, m), the covariance of its m entries in flat order; NaN where not determined.
    """

    estimate: np.ndarray
    cov: Float[np.ndarray, "m m"] = dataclasses.field(repr=False)

    @property
    def stderr(self) -> np.ndarray:
        """Standard errors, in the shape of `estimate`."""
        return np.sqrt(np.maximum(self.cov.diagonal(), 0.0)).reshape(self.estimate.shape)

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """estimate ± z stderr, with a last axis of (lower, upper)."""
        return normal_interval(self.estimate, self.stderr, level)

    def __repr__(self) -> str:
        return f"Derived(estimate={brief(self.estimate)}, stderr={brief(self.stderr)})"


def derive(estimate: Estimate, function: ModelFunction, whole: bool = False) -> Derived:
    """See `Fit.delta_method`. The `whole` model has what is hidden from users too."""
    if not callable(function):
        raise TypeError(f"function must map a model to a number or an array, got {function!r}")
    model, of_model = estimate.model, slice(len(estimate.model.param_names))
    known = estimate.params[of_model], estimate.cov[of_model, of_model], estimate.free[of_model]

    def at(params: Array) -> ArrayLike:
        moved = model.with_params(params)
        return function(moved if whole else moved._shown())

    return Derived(*delta_method(at, *known))


class _ByName(Exception):
    """A user's function has asked for a parameter by its name."""


def of_either(fitted: FittedModel, function: ModelFunction) -> Derived:
    """Return `derive`, or if the function subscripts its argument, that of all named parameters."""
    estimate = fitted.estimate

    def of_model(model: Model) -> ArrayLike:
        try:
            value = function(model)
        except TypeError as error:
            if f"'{type(model).__name__}' object is not subscriptable" not in str(error):
                raise
            raise _ByName from error
        fitted.require_build("a function of the model")
        return value

    def of_names(params: Array) -> ArrayLike:
        try:
            return function(dict(zip(estimate.names, params)))
        except KeyError as error:
            known = ", ".join(estimate.names)
            raise ValueError(f"{error} is not a parameter; they are {known}") from error

    try:
        return derive(estimate, of_model if callable(function) else function)
    except _ByName:
        return Derived(*delta_method(of_names, estimate.params, estimate.cov, estimate.free))


def restriction_test(
    estimate: Estimate,
    restrictions: Mapping[str, float] | ModelFunction,
    derived_by: Callable[..., Derived],
) -> Verdict:
    """See `Fit.wald_test`. `derived_by` is the fit's `delta_method`."""
    if isinstance(restrictions, Mapping):
        chosen = [estimate.free_index(name) for name in restrictions]
        values = [as_finite(x, f"restrictions[{k!r}]", ()) for k, x in restrictions.items()]
        return wald_test(estimate.params[chosen] - values, estimate.cov[np.ix_(chosen, chosen)])
    if not callable(restrictions):
        raise TypeError(
            "restrictions must be a dict from parameter names to values, or a function of the "
            f"model that is zero under the hypothesis; got {restrictions!r}"
        )
    derived = derived_by(restrictions)
    return wald_test(derived.estimate.ravel(), derived.cov)
