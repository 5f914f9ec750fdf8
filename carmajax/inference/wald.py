"""Inference from the covariance of the estimates: intervals, the delta method and Wald tests."""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_level, users_function
from carmajax.inference import rank
from carmajax.inference.whiteness import Verdict, chi_square

A = TypeVar("A", bound=Array)


def normal_quantile(level: object) -> float:
    """The half-width, in standard deviations, of a central interval."""
    return NormalDist().inv_cdf(0.5 + as_level(level) / 2)


def standard_errors(cov: A) -> A:
    """Of one covariance matrix or a stack of them; NaN for a negative variance."""
    xp, variances = backend(cov), cov.diagonal(axis1=-2, axis2=-1)
    return xp.sqrt(xp.where(variances >= 0, variances, np.nan))


def normal_interval(centre: np.ndarray, deviation: np.ndarray, level: float) -> np.ndarray:
    """centre ± z deviation, with a last axis of (lower, upper)."""
    margin = normal_quantile(level) * deviation
    return np.stack([centre - margin, centre + margin], axis=-1)


def delta_method(
    function: Callable[[Array], ArrayLike],
    params: Float[np.ndarray, " k"],
    cov: Float[np.ndarray, "k k"],
    free: Bool[np.ndarray, " k"],
) -> tuple[np.ndarray, Float[np.ndarray, "m m"]]:
    """A user's function of the parameters, and its covariance; NaN where that is not determined."""

    def at(params: Array) -> tuple[Array, Array]:
        with users_function("function"):
            value = function(params)
        if isinstance(value, Mapping | str | None):
            raise TypeError(f"function must give a number or an array, got {type(value).__name__}")
        if jnp.iscomplexobj(array := jnp.asarray(value)):
            raise TypeError("function must give real values; take .real, .imag or abs()")
        return (1.0 * array,) * 2

    slopes, value = jax.jacfwd(at, has_aux=True)(jnp.asarray(params))
    jacobian = np.where(free, np.asarray(slopes).reshape(-1, len(params)), 0.0)
    lost = (jacobian[:, np.isnan(cov.diagonal())] != 0).any(axis=1)
    cov = jacobian @ np.nan_to_num(cov) @ jacobian.T
    return np.asarray(value), np.where(lost[:, None] | lost[None, :], np.nan, cov)


def wald_test(gap: Float[np.ndarray, " m"], cov: Float[np.ndarray, "m m"]) -> Verdict:
    """That the mean of `gap` is zero, with its rank as the degrees of freedom."""
    if not np.isfinite(cov).all() or not np.isfinite(gap).all():
        raise ValueError("restrictions involve what this fit does not determine; see warnings")
    if not len(gap) or not (cov.diagonal() > 0).all():
        raise ValueError("restrictions must be given, and each must depend on a free parameter")
    variances, directions = rank.principal(cov, rank.unit_scales(cov.diagonal()))
    parts, distinct = gap @ directions, variances > rank.SINGULAR
    if np.any(abs(parts[~distinct]) > 1e-4 * (1 + np.linalg.norm(parts))):
        raise ValueError("restrictions contradict each other, or outnumber the parameters")
    return chi_square(np.sum(parts[distinct] ** 2 / variances[distinct]), int(distinct.sum()))
