"""The log-likelihood of data whose recursion has not been planned."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from carmajax.core.arrays import is_traced, is_tracing
from carmajax.core.compiled import compiled
from carmajax.core.devices import device_for
from carmajax.core.sizes import LONG
from carmajax.core.types import Array
from carmajax.likelihood.gaussian import checked_loglik, is_stationary_path, planned_loglik
from carmajax.likelihood.series import Series
from carmajax.models.system import System, require_columns, require_whole_steps

_exact = compiled(checked_loglik, static_argnames=("complete", "has_noise"))


@compiled
def _parallel(system: System, series: Series) -> Float[Array, ""]:
    return planned_loglik(system, series, parallel=True)


@compiled
def _steady(system: System, series: Series) -> Float[Array, ""]:
    complete = series.seen.sum() == series.rows * series.seen.shape[1]
    return jnp.where(complete, planned_loglik(system, series, limiting=True), jnp.nan)


def series_loglik(system: System, series: Series, steady_state: bool = False) -> Float[Array, ""]:
    """The exact log-likelihood, or that of the limiting gain from a zero state."""
    rows, columns = int(series.rows), series.values.shape[1]
    require_columns(system, columns)
    require_whole_steps(system, series.steps, "dt or t")
    complete = None if is_traced(series.seen) else bool(series.seen[:rows].all())
    if not steady_state:
        has_noise = is_traced(series.noise) or bool(series.noise.any())
        on_cpu = partial(_exact, complete=complete, has_noise=has_noise)
        is_steady = complete and series.steps.ndim == 0 and series.noise.ndim == 1
        if is_steady or len(series.seen) <= LONG or not is_stationary_path(system, series):
            return on_cpu(system, series)
        if is_tracing():
            return lax.platform_dependent(system, series, cpu=on_cpu, default=_parallel)
        if (device := device_for(rows)) is None:
            return on_cpu(system, series)
        return _parallel(system, jax.device_put(series, device))
    if not is_stationary_path(system, series):
        system.require_stationary("steady_state=True")
        raise ValueError(
            "steady_state=True takes no window, group, initial, inputs or jitter; leave it out"
        )
    if complete is False or series.steps.ndim or series.noise.ndim == 2:
        raise ValueError(
            "steady_state=True needs regular times, no missing values and constant yerr; "
            "leave it out to get the exact likelihood"
        )
    return _steady(system, series)
