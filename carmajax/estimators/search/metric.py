"""Whittle's information as the first metric of a search, which halves its evaluations or better."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.likelihood.whittle import eliminate, spectrum

# Frequencies are π u², which resolves slow decays too.
_NODES = (np.arange(96) + 0.5) / 96
_SHIFT = 1e-5


def is_worthwhile(problem: ArrayProblem) -> bool:
    """It takes seconds to compile, and a surrogate or a simple family has a good metric already."""
    coordinates = problem.layout.coordinates
    has_own = coordinates.is_simple or coordinates.simpler_order or problem.optimizer
    return problem.series.plan.steady and not has_own


@compiled
def informed(
    problem: ArrayProblem, z: Float[Array, " k"], usual: Float[Array, "k k"]
) -> Float[Array, "k k"]:
    """For complete data. The `usual` metric serves for slopes, and where a peak is too narrow."""
    layout, series, scales = problem.layout, problem.series, problem.scales(z)
    columns, size = len(series.noise), len(z)
    slopes = np.isin(np.arange(size), layout.split(np.arange(size)).slopes)
    moving = np.array(problem.free) & ~slopes
    # A mean is measured at the lowest frequency that the data hold.
    omega = jnp.append(np.pi * _NODES**2, 2 / series.rows)

    def moments(shift: Array) -> tuple[Array, Array]:
        system, noise = layout.system(z + shift), series.noise + layout.noise(z + shift)
        density = spectrum(*system.discretise(series.steps), system.observation, omega)
        return density + jnp.diag(noise)[:, :, None], system.mean

    # Differences need less compiling than derivatives.
    steps = jnp.diag(scales)[moving]
    densities, means = lax.map(moments, jnp.pad(_SHIFT * steps, ((1, 0), (0, 0))))
    changes, moves = ((x[1:] - x[:1]) / _SHIFT for x in (densities, means))
    right = changes.swapaxes(0, 1).reshape(columns, -1, len(omega))
    right = jnp.concatenate([right, moves.T[:, :, None] * np.ones((1, 1, len(omega)))], axis=1)
    solved = eliminate(densities[0], right)[0]
    ratios = solved[:, : -len(steps), :-1].reshape(columns, len(steps), columns, -1)
    terms = jnp.einsum(
        "aibwh,bjawh->hij",
        *(x.reshape(*x.shape[:3], -1, 2) for x in (ratios * _NODES[None, None, None], ratios)),
    )
    even, odd = terms.real / len(_NODES)
    information = even + odd + moves @ solved[:, -len(steps) :, -1].real
    ridge = np.eye(len(steps)) / problem.nobs
    metric = steps.T @ jnp.linalg.inv(information + ridge) @ steps + usual * np.outer(
        slopes, slopes
    )
    resolved = jnp.all(abs(even - odd).diagonal() <= 0.5 * (information + ridge).diagonal())
    return jnp.where(resolved & jnp.isfinite(metric).all(), metric, usual)
