"""The link function: the autoregression that a model implies for its samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.methods.robust.gm import autoregression, bartlett, lagged, level
from carmajax.estimators.methods.robust.tuning import Tuning
from carmajax.linalg.small import matvec, solve
from carmajax.models.system import System
from carmajax.simulation.gaussian import gaussian_path
from carmajax.simulation.paths import Forcing, levy_path

# Keeps the simulated link's random numbers apart from those of data drawn with the same key.
_STREAM = 0x6C696E6B


def _projection(moments: Float[Array, "k k"]) -> Float[Array, " k"]:
    """(π, log σ) of the best linear prediction of the first variable from the others."""
    coefficients = solve(moments[1:, 1:], moments[1:, 0])[0]
    variance = moments[0, 0] - jnp.sum(coefficients * moments[1:, 0])
    return jnp.append(coefficients, 0.5 * jnp.log(variance))


def exact_link(system: System, step: Array, noise: Array, order: int) -> Float[Array, " {order}+1"]:
    """(π, log σ) by Yule and Walker's equations, for samples with white noise of this variance."""
    flow, stationary = system.discretise(step)
    loading = system.observation[0]

    def advance(cross: Array, _: None) -> tuple[Array, Array]:
        return cross + matvec(flow.change, cross), jnp.sum(loading * cross)

    covariances = lax.scan(advance, matvec(stationary, loading), length=order + 1)[1]
    bands = np.stack(
        [np.eye(order + 1, k=k) + np.eye(order + 1, k=-k) * (k > 0) for k in range(order + 1)], -1
    )
    return _projection(jnp.dot(bands, covariances) + noise * jnp.eye(order + 1))


class Simulation(NamedTuple):
    """The paths of a link. Their random numbers depend on `seeds` alone, and so on no model."""

    system: System
    force: Forcing | None
    step: Array
    noise: Array
    inside: Bool[Array, " n"]  # the rows that count
    seeds: Int[Array, "s 2"]

    def path(self, seed: Array) -> Float[Array, " n"]:
        """Return one, less its mean."""
        system, rows = self.system, len(self.inside)
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed[0]), _STREAM), seed[1])
        path_key, noise_key = jax.random.split(key)
        if self.force is None:
            path = gaussian_path(system, self.step, rows, path_key)
        else:
            path = levy_path(system, self.force, self.step, rows, path_key)
        noise = jnp.sqrt(self.noise) * jax.random.normal(noise_key, (rows,))
        return path[:, 0] - system.mean[0] + noise


@compiled
def least_squares_link(
    paths: Simulation, lags: Int[Array, " r"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Return least squares on all the paths less the exact link, and its covariance."""
    order = len(lags)
    exact = exact_link(paths.system, paths.step, paths.noise, order)
    used = paths.inside & (jnp.arange(len(paths.inside)) >= order)

    def one(seed: Array) -> tuple[Array, Array]:
        path = paths.path(seed)
        window = jnp.column_stack([path, lagged(path, order)]) * used[:, None]
        errors = window[:, 0] - matvec(window[:, 1:], exact[:-1])
        spread = 0.5 * (errors**2 * jnp.exp(-2 * exact[-1]) - used)
        terms = jnp.column_stack([window[:, 1:] * errors[:, None], spread])
        return window.T @ window, bartlett(terms, used.sum())

    count = len(paths.seeds) * used.sum()
    products, meat = (x.sum(axis=0) for x in lax.map(one, paths.seeds))
    bread = jax.scipy.linalg.block_diag(jnp.linalg.inv(products[1:, 1:]), 1 / count)
    return _projection(products / count) - exact, bread @ meat @ bread


@compiled
def gm_link(
    paths: Simulation, unit: Array, located: Array, level_choice: Tuning, choice: Tuning
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Return the same for the mean of the paths' GM estimates, each made as the data's is.

    The last entry is the robust level in this `unit`. It is zero unless the level is `located`.
    """
    exact = exact_link(paths.system, paths.step, paths.noise, len(choice.cutoffs))
    design = jnp.ones((len(paths.inside), 1)) * located

    def one(seed: Array) -> tuple[Array, Array]:
        path = paths.path(seed) / unit
        centre = level(design, path, paths.inside, level_choice)
        residuals = (path - centre.fit.coefficients[0]) * paths.inside
        solved = autoregression(residuals, paths.inside, centre.fit.scale, choice)
        errors = jnp.append(solved.fit.coefficients, jnp.log(solved.fit.scale * unit)) - exact
        influence = jnp.hstack([solved.influence, centre.influence[:, :1]])
        return jnp.append(errors, centre.fit.coefficients), bartlett(influence, paths.inside.sum())

    errors, covariances = lax.map(one, paths.seeds)
    return errors.mean(axis=0), covariances.mean(axis=0) / len(errors)
