"""Sample paths of structural VARMA models."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from carmajax.linalg.small import matvec, semidefinite_root
from carmajax.models import densities
from carmajax.models.densities import GRID, Density
from carmajax.models.svarma import SVARMA
from carmajax.models.system import System

# A Gaussian start has the right covariance, and these rows give it the shocks' higher cumulants.
_BURN_IN = 500


def _shocks(density: Density, shape: Array, uniform: Float[Array, "3 n"]) -> Float[Array, " n"]:
    size, angle, side = uniform
    if density.own:
        mass = jnp.exp(density.log(jnp.asarray(GRID), *shape)) * np.gradient(GRID)
        return jnp.interp(size, (mass.cumsum() - mass / 2) / mass.sum(), GRID)
    energy, wave = -jnp.log1p(-size), jnp.cos(2 * np.pi * angle)
    if density == densities.GAUSSIAN:
        return jnp.sqrt(2 * energy) * wave
    if density == densities.LAPLACE:
        return jnp.sign(wave) * energy / np.sqrt(2)
    # The polar method for Student's t needs no rejection, so it is differentiable in df.
    df = shape[0]
    student = jnp.sqrt((df - 2) * jnp.expm1(2 * energy / df)) * wave
    if density == densities.STUDENT:
        return student
    skew = shape[1]
    mean, deviation = densities.two_piece_moments(df, skew)
    return (abs(student) * jnp.where(2 * side < 1 + skew, 1 + skew, skew - 1) - mean) / deviation


def structural_path(
    system: System, model: SVARMA, rows: int, key: PRNGKeyArray
) -> Float[Array, "n d"]:
    """`rows` consecutive rows of the model, whose system this is."""
    start_key, shock_key = jax.random.split(key)
    uniform = jax.random.uniform(shock_key, (len(model.B), 3, _BURN_IN + rows))
    each = zip(model.shocks, densities.by_shock(model.shocks, model.shape), uniform)
    inputs = jnp.stack([_shocks(*x) for x in each], axis=1) @ model._loading().T

    def step(state: Array, row: Array) -> tuple[Array, Array]:
        state = matvec(system.dynamics, state) + row
        return state, system.mean + state[: len(model.B)]

    root = semidefinite_root(system.stationary())
    start = matvec(root, jax.random.normal(start_key, (len(root),)))
    return lax.scan(step, start, inputs)[1][_BURN_IN:]
