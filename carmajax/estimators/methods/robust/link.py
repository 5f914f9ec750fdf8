"""The link function: the autoregression that a model implies for its samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.methods.robust.gm import bartlett, lagged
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


@compiled
def simulated_link(
    system: System,
    force: Forcing | None,
    step: Array,
    noise: Array,
    inside: Bool[Array, " n"],
    seeds: Int[Array, "s 2"],
    lags: Int[Array, " r"],
) -> tuple[Float[Array, " k"], Float[Array, " k"], Float[Array, "k k"]]:
    """Least squares on s paths over the rows `inside`, the exact link, and the former's covariance.

    The random numbers depend on `seeds` alone, and so are common to all models.
    """
    rows, order = len(inside), len(lags)
    exact = exact_link(system, step, noise, order)
    used = inside & (jnp.arange(rows) >= order)

    def one(seed: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed[0]), _STREAM), seed[1])
        path_key, noise_key = jax.random.split(key)
        if force is None:
            path = gaussian_path(system, step, rows, path_key)
        else:
            path = levy_path(system, force, step, rows, path_key)
        path = path[:, 0] - system.mean[0] + jnp.sqrt(noise) * jax.random.normal(noise_key, (rows,))
        window = jnp.column_stack([path, lagged(path, order)]) * used[:, None]
        errors = window[:, 0] - matvec(window[:, 1:], exact[:-1])
        spread = 0.5 * (errors**2 * jnp.exp(-2 * exact[-1]) - used)
        terms = jnp.column_stack([window[:, 1:] * errors[:, None], spread])
        return window.T @ window, bartlett(terms, used.sum())

    count = len(seeds) * used.sum()
    products, meat = (x.sum(axis=0) for x in lax.map(one, seeds))
    bread = jax.scipy.linalg.block_diag(jnp.linalg.inv(products[1:, 1:]), 1 / count)
    return _projection(products / count), exact, bread @ meat @ bread
