"""The conditional likelihood of a structural VARMA model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import compiled
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array, Scalar
from carmajax.data.observations import Observations
from carmajax.likelihood.whittle import eliminate
from carmajax.linalg import lags
from carmajax.linalg.small import matvec
from carmajax.models.system import require_columns
from carmajax.svarma.densities import LAPLACE, Density, by_shock
from carmajax.svarma.model import SVARMA


def _from_zeros(ma: Float[Array, "d qd"], driven: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """u[t] = driven[t] - Σ ma[j] u[t - 1 - j], from zeros."""
    size, memory = ma.shape
    if not memory:
        return driven

    def step(past: Array, row: Array) -> tuple:
        now = row - matvec(ma, past)
        return jnp.concatenate([now, past[: memory - size]]), now

    return lax.scan(step, jnp.zeros(memory), driven)[1]


class Unwound(NamedTuple):
    errors: Float[Array, "n d"]  # u
    volume: Scalar  # what undoing the MA part takes from each row's log-likelihood
    persistence: Scalar  # see `lags.persistence`; it is not finite where there is no inverse


def _on_both_sides(ma: Float[Array, "q d d"], driven: Float[Array, "n d"]) -> Unwound:
    """By a zero-padded FFT, which undoes a zero outside the unit circle backwards in time.

    The volume is Σ log max(|zero|, 1), which is the mean of log |det b| on the circle.
    """
    rows, unit = len(driven), np.eye(driven.shape[1])
    omega = np.pi * np.arange(rows + 1) / rows
    waves = np.exp(-1j * np.outer(np.arange(1, len(ma) + 1), omega))
    polynomial = unit[..., None] + (ma[..., None] * waves[:, None, None]).sum(axis=0)
    both = jnp.concatenate([polynomial, jnp.fft.rfft(driven.T, 2 * rows)[:, None]], axis=1)
    # The normal equations need no pivots.
    normal = (polynomial.conj()[:, :, None] * both[:, None]).sum(axis=0)
    units = np.broadcast_to(unit[..., None], polynomial.shape)
    solved, logs = eliminate(normal[:, :-1], jnp.concatenate([normal[:, -1:], units], axis=1))
    weights = np.pad(np.ones(rows - 1), 1, constant_values=0.5) / rows
    persistence = jnp.log(jnp.trace(solved[:, 1:]).real @ weights)
    return Unwound(jnp.fft.irfft(solved[:, 0])[:, :rows].T, 0.5 * logs @ weights, persistence)


def unwound(
    ma: Float[Array, "q d d"], driven: Float[Array, "n d"], two_sided: bool | None
) -> Unwound:
    """Return the errors u with b(L) u = `driven`, which must be zero in any padding."""
    if two_sided and len(ma):
        return _on_both_sides(ma, driven)
    return Unwound(_from_zeros(lags.side_by_side(ma), driven), 0.0, lags.persistence(-ma))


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

    def log(density: Density, x: Array, shapes: Array) -> Array:
        rounded = density == LAPLACE and width is not None
        return density.log(jnp.sqrt(x**2 + width**2) if rounded else x, *shapes)  # type: ignore[operator]

    if len(set(densities)) == 1 and not densities[0].own:
        shapes = shape.reshape(len(densities), 1, len(densities[0].shapes)).T
        return log(densities[0], shocks, shapes).sum(axis=1)
    columns = zip(densities, shocks.T, by_shock(densities, shape))
    return jnp.stack([log(*column) for column in columns]).sum(axis=0)


def conditional_loglik(model: SVARMA, values: Float[Array, "n d"], rows: Array) -> Float[Array, ""]:
    """Σ_t (Σ_i log f_i(e[t, i]) - log |det B diag(sigma)|) over rows p to `rows` - 1."""
    p = len(model.ar)
    x = values if model.mean is None else values - model.mean[None, :]
    driven = x[p:] - lags.lagged(x, p, p) @ lags.side_by_side(model.ar).T
    used = np.arange(p, len(values)) < rows
    # In the series' own units, which keeps the digits of the inversion on both sides.
    scale = jnp.linalg.norm(model.impact, axis=1)
    ma = model.ma * (scale[None, :] / scale[:, None])[None]
    u = unwound(ma, jnp.where(used[:, None], driven / scale[None], 0.0), model._two_sided)
    shocks, volume = unmixed(model.impact, u.errors * scale[None])
    terms = log_densities(model.shocks, model.shape, jnp.where(used[:, None], shocks, 0.5))
    total = jnp.where(used, terms - volume - u.volume, 0.0).sum()
    stable = jnp.isfinite(lags.persistence(model.ar) + u.persistence)
    total = jnp.where(stable & (model.sigma > 0).all() & ~jnp.isnan(total), total, -jnp.inf)
    return jnp.where(jnp.isnan(values).any(), jnp.nan, total)


def require_consecutive(data: Observations) -> None:
    """A structural VARMA model needs every value of every period."""
    if not data.seen.all():
        row, column = np.argwhere(~data.seen)[0]
        raise ValueError(
            f"{data.column_label(column)} is missing in row {data.caller_row(row)}, and an SVARMA "
            "model needs complete rows; trim the data or fill the gap"
        )
    steps = np.diff(data.times)
    trading = data.calendar is not None and data.calendar.business and steps.all()
    if data.step is None and len(steps) and not trading:
        row = 1 + abs(steps - np.median(steps)).argmax()
        raise ValueError(
            f"an SVARMA model needs evenly spaced times, but the step to row "
            f"{data.caller_row(row)} is not the usual one; to take the rows as consecutive, pass "
            "the values without times"
        )


_conditional = compiled(conditional_loglik)


def structural_loglik(model: SVARMA, values: Float[Array, "n d"]) -> Float[Array, ""]:
    """`conditional_loglik` of consecutive rows, padded so that lengths share compiled code."""
    rows, columns = values.shape
    require_columns(model._system(), columns)
    if rows <= len(model.ar):
        raise ValueError(f"y has {rows} row(s), but the first {len(model.ar)} are conditioned on")
    padded = backend(values).pad(values, ((0, padded_length(rows) - rows), (0, 0)))
    return _conditional(model, padded, rows)
