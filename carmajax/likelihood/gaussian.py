"""The exact Gaussian log-likelihood, by the fastest recursion that is accurate."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from carmajax.core.sizes import LONG
from carmajax.core.types import Array
from carmajax.likelihood.events.entries import needs_events
from carmajax.likelihood.kalman import kalman_innovations
from carmajax.likelihood.modal import modal_innovations, modal_loglik
from carmajax.likelihood.noisy import noisy_innovations, noisy_loglik
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.steady import corrected_innovations, steady_innovations
from carmajax.linalg.grid import SPACING
from carmajax.linalg.scalars import ScalarFunction, scalar_cond
from carmajax.linalg.small import congruence
from carmajax.models.modes import has_modes
from carmajax.models.system import System

# Up to this many rows the full filter is as quick as solving for its steady state, and it
# compiles sooner.
SHORT = 512
# The least ratio of noise to process variance at which `Plan.noisy` keeps eleven digits.
NOISY = 1e-5
_FEW_LEVELS = 2


def has_own_adjoint(system: System, series: Series) -> bool:
    """Whether `planned_loglik` has a quicker gradient than that of `innovations`."""
    irregular = system.continuous and series.steps.ndim > 0
    plain = system.initial is None and not needs_events(system, series)
    return series.plan.noisy and irregular and plain


def innovations(system: System, series: Series) -> Innovations:
    """The innovations by the recursion that `series.plan` names."""
    if series.plan.limiting:
        return steady_innovations(system, series)
    if has_own_adjoint(system, series):
        return (modal_innovations if has_modes(system) else noisy_innovations)(system, series)
    steady = series.plan.steady and not needs_events(system, series)
    return (corrected_innovations if steady else kalman_innovations)(system, series)


def planned_loglik(system: System, series: Series, **plan: bool | int) -> Float[Array, ""]:
    """The log-likelihood by the recursion that `series.plan`, with any changes, names."""
    series = series.planned(**plan)
    if has_own_adjoint(system, series):
        return (modal_loglik if has_modes(system) else noisy_loglik)(system, series)
    return innovations(system, series).loglik(series.seen)


def _by_longest_step(system: System, series: Series) -> Float[Array, ""]:
    short = series.steps.max() < SPACING * jax.lax.stop_gradient(system).reach(1)
    near, far = (partial(planned_loglik, noisy=True, levels=k) for k in (1, _FEW_LEVELS))
    return scalar_cond(short, near, far, system, series)


def checked_loglik(
    system: System, series: Series, *, complete: bool | None, has_noise: bool
) -> Float[Array, ""]:
    """The log-likelihood of any model: a fast recursion is used only where it is safe.

    `complete` says whether every entry was seen, and is None if that is known only at run time.
    """
    if system.initial is not None or needs_events(system, series):
        return planned_loglik(system, series)
    if series.steps.ndim == 0:
        if complete is False or len(series.values) <= SHORT or series.noise.ndim == 2:
            return planned_loglik(system, series)
        fast: ScalarFunction = partial(planned_loglik, steady=True)
        if complete:
            return fast(system, series)
        safe = series.seen.sum() == series.rows * series.seen.shape[1]
    else:
        fast = partial(planned_loglik, noisy=has_noise, levels=_FEW_LEVELS)
        tabled = not (has_noise and has_modes(system))
        if has_noise and tabled and system.continuous and len(series.steps) > LONG:
            fast = _by_longest_step  # a recursion for data without long gaps repays its compilation
        fixed = jax.lax.stop_gradient(system)
        safe = series.steps.max() < (fixed.reach(_FEW_LEVELS) if tabled else jnp.inf)
        if has_noise:
            variance = jnp.diagonal(congruence(fixed.observation, fixed.stationary()))
            safe &= jnp.all(~series.seen | (jnp.atleast_2d(series.noise) > NOISY * variance[None]))
    return scalar_cond(safe, fast, planned_loglik, system, series)
