"""The exact Gaussian log-likelihood, by the fastest recursion that is accurate."""

from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Float

from carmajax.core.lanes.target import target
from carmajax.core.sizes import LONG, SHORT
from carmajax.core.types import Array
from carmajax.likelihood import modal, noisy
from carmajax.likelihood.general import likelihood as general
from carmajax.likelihood.general.builder import has_rows
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.steady import corrected_innovations, steady_innovations
from carmajax.linalg.grid import SPACING
from carmajax.linalg.scalars import ScalarFunction, scalar_cond
from carmajax.linalg.small import congruence
from carmajax.models.modes import has_modes
from carmajax.models.system import System

# The least ratio of noise to process variance at which `Plan.noisy` keeps eleven digits.
NOISY = 1e-5
_FEW_LEVELS = 2


def is_stationary_path(system: System, series: Series) -> bool:
    """Whether the rows are points on one stationary path, as the fast paths assume."""
    is_plain = system.initial is None and not system.has_extras
    return is_plain and has_rows(system, series) and series.plan.initial == "stationary"


def _with_adjoint(system: System, series: Series) -> ModuleType | None:
    """Return the module of the filter that the plan names; None for the steady-state one."""
    plan, irregular = series.plan, system.continuous and series.steps.ndim > 0
    if plan.parallel or not is_stationary_path(system, series):
        return general
    if plan.noisy and irregular:
        return modal if has_modes(system) else noisy
    return None if plan.limiting or plan.steady else general


def is_streamed(system: System, series: Series) -> bool:
    """Whether a fit is to take `streamed.evaluate`."""
    return target().fills_accelerator and _with_adjoint(system, series) is modal


def innovations(system: System, series: Series) -> Innovations:
    """Return the innovations, by the recursion that `series.plan` names."""
    if (path := _with_adjoint(system, series)) is not None:
        return path.innovations(system, series)
    return (steady_innovations if series.plan.limiting else corrected_innovations)(system, series)


def evaluate(system: System, series: Series) -> tuple[Float[Array, ""], Innovations]:
    """Return the log-likelihood, or -inf for a model that is not valid, and the innovations.

    They are for `jax.grad(has_aux=True)`: the gradient may come from a filter's own adjoint, which
    takes them as constant.
    """
    if (path := _with_adjoint(system, series)) is not None:
        return path.evaluate(system, series)
    predicted = innovations(system, series)
    return predicted.loglik(series.seen), predicted


def planned_loglik(system: System, series: Series, **plan: bool | int) -> Float[Array, ""]:
    """Return the log-likelihood, by the recursion that `series.plan` with any changes names."""
    return evaluate(system, series.planned(**plan))[0]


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
    if not is_stationary_path(system, series):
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
