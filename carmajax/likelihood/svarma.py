"""The conditional likelihood of a structural VARMA model."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from carmajax.linalg import lags
from carmajax.linalg.small import matvec
from carmajax.models.densities import LAPLACE, Density, by_shock
from carmajax.models.svarma import SVARMA


def unwound(ma: Float[Array, "d qd"], driven: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """u[t] = driven[t] - Σ ma[j] u[t - 1 - j], from zeros."""
    size, memory = ma.shape
    if not memory:
        return driven

    def step(past: Array, row: Array) -> tuple[Array, Array]:
        now = row - matvec(ma, past)
        return jnp.concatenate([now, past[: memory - size]]), now

    return lax.scan(step, jnp.zeros(memory), driven)[1]


def unmixed(impact: Float[Array, "d d"], u: Float[Array, "n d"]) -> tuple[Array, Array]:
    """The shocks, and log |det impact|."""
    return u @ jnp.linalg.inv(impact).T, jnp.linalg.slogdet(impact)[1]


def log_densities(
    densities: tuple[Density, ...],
    shape: Float[Array, " s"],
    shocks: Float[Array, "n d"],
    width: Float[Array, ""] | None = None,
) -> Float[Array, " n"]:
    """Each row's log-density. A `width` rounds off the kink of the Laplace density."""

    def log(density: Density, x: Array, own: Array) -> Array:
        rounded = density == LAPLACE and width is not None
        return density.log(jnp.sqrt(x**2 + width**2) if rounded else x, *own)  # type: ignore[operator]

    if len(set(densities)) == 1 and not densities[0].own:
        own = shape.reshape(len(densities), 1, len(densities[0].shapes)).T
        return log(densities[0], shocks, own).sum(axis=1)
    columns = zip(densities, shocks.T, by_shock(densities, shape))
    return jnp.stack([log(*column) for column in columns]).sum(axis=0)


def conditional_loglik(model: SVARMA, values: Float[Array, "n d"], rows: Array) -> Float[Array, ""]:
    """Σ_t (Σ_i log f_i(e[t, i]) - log |det B diag(sigma)|) over rows p to `rows` - 1."""
    p = len(model.ar)
    x = values if model.mean is None else values - model.mean[None, :]
    driven = x[p:] - lags.lagged(x, p, p) @ lags.side_by_side(model.ar).T
    shocks, volume = unmixed(model.impact, unwound(lags.side_by_side(model.ma), driven))
    used = np.arange(p, len(values)) < rows
    terms = log_densities(model.shocks, model.shape, jnp.where(used[:, None], shocks, 0.5))
    total = jnp.where(used, terms - volume, 0.0).sum()
    stable = jnp.isfinite(lags.persistence(model.ar) + lags.persistence(-model.ma))
    total = jnp.where(stable & (model.sigma > 0).all() & ~jnp.isnan(total), total, -jnp.inf)
    return jnp.where(jnp.isnan(values).any(), jnp.nan, total)
