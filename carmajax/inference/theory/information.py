"""A model's information and the limit of its estimators, in its own parameters."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.arrays import is_traced
from carmajax.core.compiled import compiled
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_step
from carmajax.inference import rank
from carmajax.inference.theory import fisher
from carmajax.inference.theory.limits import cumulant_term
from carmajax.likelihood.series import Series
from carmajax.linalg.small import outer, symmetrise
from carmajax.models.base import Model, system_of
from carmajax.models.system import System, require_whole_steps
from carmajax.models.times import as_errors
from carmajax.simulation.driver import Driver


@compiled
def _linearised(model: Model) -> tuple[System, System]:
    """The system, and its derivative in each parameter."""
    params = model.params

    def along(direction: Array) -> tuple[System, System]:
        return jax.jvp(lambda x: model.with_params(x)._system(), (params,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(params)))


@compiled
def _regular(
    system: System, changes: System, step: Array, noise: Array
) -> tuple[Array, fisher.Steady, Array]:
    """The information in a row, the filter, and the scale against which its rank is judged."""
    limit = fisher.steady(system, changes, step, noise)
    information = fisher.steady_information(limit)
    floor = 1e-3 * fisher.disturbance(*lax.stop_gradient((system, changes, step)))
    return information, limit, rank.unit_scales(lax.stop_gradient(information).diagonal() + floor)


def row_information(
    model: Model, dt: ArrayLike | None, yerr: ArrayLike | None = None
) -> tuple[Array, fisher.Steady, Array]:
    system, step = system_of(model), as_step(dt)
    require_whole_steps(system, step, "dt")
    columns = len(system.observation)
    if yerr is not None and np.shape(yerr) not in ((), (columns,)):
        raise ValueError(
            f"without t, yerr must be one number or one for each of the {columns} series, "
            f"got shape {np.shape(yerr)}; give t for errors that vary"
        )
    noise = as_errors(yerr, (1, columns)) ** 2
    information, limit, unit = _regular(*_linearised(model), step, noise)
    return _require_finite(information), limit, unit


def _require_finite(information: Array) -> Array:
    if not is_traced(information) and not np.isfinite(information).all():
        raise ValueError(
            "model has no finite information: its spectral density is singular at some frequency, "
            "as when there is less noise than series; give it more noise"
        )
    return information


@partial(compiled, static_argnames="adjusted")
def _bread(
    information: Array, limit: fisher.Steady, unit: Array, adjusted: bool
) -> tuple[Array, Array]:
    """The inverse of the expected Hessian, NaN if it is singular, and whether the scale counts."""
    match: Array = jnp.ones(())
    if adjusted:
        level = limit.level()
        match = jnp.asarray(rank.scale_is_free(*lax.stop_gradient((information, level))), float)
        information -= 0.5 * (1 - match) * outer(level, level)
    regular = rank.principal(lax.stop_gradient(information), unit)[0][0] > rank.SINGULAR
    units = outer(unit, unit)
    return jnp.linalg.inv(information / units) / units * jnp.where(regular, 1.0, jnp.nan), match


def total_information(model: Model, design: Series) -> Float[Array, "k k"]:
    """The information in all the entries that a design observes."""
    if (system := system_of(model)).unit_roots or system.flat is None:
        dataclasses.replace(system, delays=None).require_stationary()
    return _require_finite(fisher.design_information(*_linearised(model), design))


def limit_of_estimates(
    model: Model, dt: ArrayLike, driver: Driver | None, adjusted: bool
) -> Float[Array, "k k"]:
    """The covariance of the limit of √n (estimate - truth); NaN if there is none."""
    information, limit, unit = row_information(model, dt)
    bread, match = _bread(information, limit, unit, adjusted)
    if driver is None:
        return symmetrise(bread)
    loading = model._space()._noise_loading()
    cumulants = driver.standard_cumulants(loading.shape[1])
    excess = cumulant_term(system_of(model), limit, as_step(dt), loading, cumulants, match)
    return symmetrise(bread + bread @ excess @ bread)
