"""Sample paths of structural VARMA models."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.arrays import is_traced, to_host
from carmajax.core.types import Array
from carmajax.linalg.lags import propagate
from carmajax.linalg.small import matvec, semidefinite_root
from carmajax.models.system import System
from carmajax.simulation.experiment import Experiment
from carmajax.svarma import densities
from carmajax.svarma.densities import GRID, Density
from carmajax.svarma.model import SVARMA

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
    inputs = jnp.stack([_shocks(*x) for x in each], axis=1) @ model._shock_loading().T

    def step(state: Array, row: Array) -> tuple[Array, Array]:
        state = matvec(system.dynamics, state) + row
        return state, system.mean + state[: len(model.B)]

    root = semidefinite_root(system.stationary())
    start = matvec(root, jax.random.normal(start_key, (len(root),)))
    return lax.scan(step, start, inputs)[1][_BURN_IN:]


class Shocks(NamedTuple):
    """A model's own shocks as the source of an experiment's paths."""

    model: SVARMA

    def path(
        self, system: System, steps: Float[Array, "*n"], rows: int, key: PRNGKeyArray
    ) -> Float[Array, "n d"]:
        return structural_path(system, self.model, rows, key)


def with_own_shocks(plan: Experiment, model: SVARMA) -> Experiment:
    steps = plan.steps
    if is_traced(steps) or np.any(abs(np.atleast_1d(steps)[-max(plan.rows - 1, 1) :] - 1) > 1e-6):
        raise ValueError("an SVARMA model is simulated at consecutive steps; give n, not dt or t")
    return dataclasses.replace(plan, forcing=Shocks(model))


def continued(model: SVARMA, past: np.ndarray, shocks: Float[np.ndarray, "m d"]) -> np.ndarray:
    """The rows that these shocks produce after the rows `past`."""
    ar, ma, mean = to_host((model.ar, model.ma, 0.0 if model.mean is None else model.mean))
    return np.asarray(mean) + propagate(ar, ma, past - mean, shocks @ model._impact().T)


def pushed(model: SVARMA, pushes: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
    """The effect of known terms in the equations, from rest."""
    ar = to_host(model.ar)
    return propagate(ar, ar[:0], np.zeros(ar.shape[:2]), pushes)


def contributions(model: SVARMA, shocks: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d d"]:
    """The effect of each shock's values up to each row, by variable and shock."""
    ar, ma = to_host((model.ar, model.ma))
    return propagate(ar, ma, 0 * ar, model._impact() * shocks[:, None, :])
