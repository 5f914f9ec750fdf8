"""Matrix lag polynomials I - c[0] z - ... - c[k-1] z^k, with coefficients of shape (k, d, d)."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Inexact

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.linalg.small import matmul

_DOUBLINGS = 40


def side_by_side(lags: Float[Array, "k d d"]) -> Float[Array, "d kd"]:
    return lags.transpose(1, 0, 2).reshape(lags.shape[1], len(lags) * lags.shape[1])


def one_by_one(row: Inexact[Array, "d kd"]) -> Inexact[Array, "k d d"]:
    size = len(row)
    return row.reshape(size, row.shape[1] // size, size).transpose(1, 0, 2)


def companion(lags: Float[Array, "k d d"]) -> Float[Array, "kd kd"]:
    count, size, _ = lags.shape
    if not count:
        return np.zeros((0, 0))
    return backend(lags).vstack([side_by_side(lags), np.eye((count - 1) * size, count * size)])


def roots(lags: Float[Array, "k d d"]) -> Inexact[Array, " k*d"]:
    """The reciprocals of the roots of the determinant, which are inside the circle if stable."""
    return backend(lags).linalg.eigvals(companion(lags))


def radius(lags: Float[Array, "k d d"]) -> float:
    return float(np.abs(roots(lags)).max(initial=0.0))


def mirrored(lags: Float[Array, "k d d"], limit: float) -> Float[Array, "k d d"]:
    """Unstable roots reflected in the unit circle, and then all shrunk to at most `limit`."""
    count, size, _ = lags.shape
    if radius(lags) > 1:
        values, vectors = np.linalg.eig(companion(lags))
        values = values / np.maximum(abs(values), 1.0) ** 2
        # A polynomial is fixed by its roots and their null vectors, and the vectors stay.
        powers = [vectors[-size:] * values**j for j in range(count, -1, -1)]
        if np.linalg.cond(basis := np.vstack(powers[1:])) < 1e8:
            lags = one_by_one(np.linalg.solve(basis.T, powers[0].T).T.real)
    shrink = limit / max(radius(lags), limit)
    return lags * (shrink ** np.arange(1, count + 1))[:, None, None]


def persistence(lags: Float[Array, "k d d"]) -> Float[Array, ""]:
    """log Σ ‖F^j‖² for the companion F: smooth where that is stable, and infinite elsewhere.

    Only the first derivative is exact.
    """
    if not len(lags):
        return jnp.zeros(())
    matrix = jnp.asarray(companion(lags))
    fixed, identity = lax.stop_gradient(matrix), jnp.eye(len(matrix))

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, ahead, behind, count = state
        ahead += matmul(matmul(power, ahead), power.T)
        behind += matmul(matmul(power.T, behind), power)
        return matmul(power, power), ahead, behind, count + 1

    def running(state: tuple[Array, ...]) -> Array:
        left = jnp.sum(state[0] ** 2)
        return (left > 1e-14) & (left < 1e30) & (state[3] < _DOUBLINGS)

    start: tuple[Array, ...] = (fixed, identity, identity, jnp.array(0))
    power, ahead, behind, _ = lax.while_loop(running, double, start)
    total, stable = jnp.trace(ahead), jnp.sum(power**2) <= 1e-14
    slope = jnp.where(stable, 2 * matmul(matmul(behind, fixed), ahead) / total, 0.0)
    return jnp.where(stable, jnp.log(total) + jnp.sum(slope * (matrix - fixed)), jnp.inf)


def lagged(values: Float[Array, "n d"], count: int, first: int) -> Float[Array, "m kd"]:
    """For each row from `first` on, the `count` rows before it, the latest first."""
    rows = np.subtract.outer(np.arange(first, len(values)), np.arange(1, count + 1))
    return values[rows].reshape(len(rows), count * values.shape[1])


def responses(ar: Float[Array, "*b p d d"], ma: Float[Array, "*b q d d"], horizon: int) -> Array:
    """The coefficients of a(z)^-1 (I + ma[0] z + ...), of shape (*b, horizon + 1, d, d)."""
    xp, size = backend(ar, ma), ar.shape[-1]
    terms = [xp.broadcast_to(np.eye(size), (*ar.shape[:-3], size, size))]
    for h in range(horizon):
        term = ma[..., h, :, :] if h < ma.shape[-3] else 0 * terms[0]
        for j in range(min(ar.shape[-3], h + 1)):
            term = term + ar[..., j, :, :] @ terms[h - j]
        terms.append(term)
    return xp.stack(terms, axis=-3)


def summed_responses(ar: Inexact[Array, "p d d"], ma: Inexact[Array, "q d d"]) -> Array:
    """The sum of all `responses`."""
    unit = np.eye(ar.shape[-1])
    return backend(ar, ma).linalg.solve(unit - ar.sum(axis=0), unit + ma.sum(axis=0))


def propagate(
    ar: Array, ma: Array, past: Float[Array, "k d *m"], inputs: Array
) -> Float[np.ndarray, "n d *m"]:
    """The VARMA recursion after the rows `past`, with no inputs before the first."""
    driven = inputs.copy()
    for lag, matrix in enumerate(ma, 1):
        driven[lag:] += np.einsum("ij,tj...->ti...", matrix, inputs[:-lag])
    count, size, _ = ar.shape
    path, row = np.concatenate([past[len(past) - count :], driven]), side_by_side(ar[::-1])
    flat = path.reshape(len(path) * size, -1)
    for at in range(count * size, len(flat), size):
        flat[at : at + size] += row @ flat[at - count * size : at]
    return flat.reshape(path.shape)[count:]
