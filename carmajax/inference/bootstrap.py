"""The residual bootstrap for sampled CAR(p) processes (Brockwell, Kreiss and Niebuhr 2014)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from carmajax.likelihood.series import padded_length
from carmajax.linalg.compiled import compiled

# A path starts at one of the data's own states, which is all but stationary already.
_BURN_IN = 64
# A batch of paths holds at most about this many values.
_BATCH = 2**22


class Autoregression(NamedTuple):
    """X' = F X + Z for the centred series and its derivatives, each of unit variance."""

    transition: Float[Any, "p p"]
    residuals: Float[Any, "n-1 p"]  # centred
    states: Float[Any, "n p"]
    scales: Float[Any, " p"]  # the standard deviations of the series and its backward differences
    mean: Float[Any, ""]

    def autocovariances(self, lags: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """Those of the bootstrap process itself."""
        size, noise = len(self.transition), self.residuals.T @ self.residuals / len(self.residuals)
        stein = np.eye(size**2) - np.kron(self.transition, self.transition)
        cross = np.linalg.solve(stein, noise.ravel())[::size]
        rows = np.array([np.linalg.matrix_power(self.transition, lag)[0] for lag in lags])
        return self.scales[0] ** 2 * rows @ cross


def yule_walker(blocks: Float[np.ndarray, "n p"]) -> Autoregression:
    """F = Γ(1) Γ(0)^-1, which is always stable, from each row's p values, oldest first."""
    differences = np.stack([np.diff(blocks, s)[:, -1] for s in range(blocks.shape[1])], axis=1)
    states = differences - differences.mean(axis=0)
    scales = states.std(axis=0)
    if np.any(scales <= 64 * np.finfo(float).eps * abs(blocks).max()):
        order = np.argmin(scales)
        what = f"the difference of order {order} within the rows of y" if order else "y"
        raise ValueError(
            f"{what} is constant, or lost in rounding; use a lower order or a larger h"
        )
    states = states / scales[None, :]
    variance = states.T @ states
    if np.linalg.cond(variance) > 1e12:
        raise ValueError("the columns of y are linearly dependent; use a lower order")
    transition = np.linalg.solve(variance, states[:-1].T @ states[1:]).T
    residuals = states[1:] - states[:-1] @ transition.T
    centred = residuals - residuals.mean(axis=0)
    return Autoregression(transition, centred, states, scales, differences[:, 0].mean())


def misfit(fitted: Autoregression) -> float:
    """The largest t statistic of the series' residual against its values two to four rows back."""
    errors, series = fitted.residuals[:, 0], fitted.states[:-1, 0]
    products = [errors[lag:] * series[:-lag] for lag in (1, 2, 3)]
    return max(abs(x.sum()) / np.sqrt(x @ x + 1e-300) for x in products)


@partial(compiled, static_argnames="rows")
def _paths(
    fitted: Autoregression, count: Array, key: PRNGKeyArray, numbers: Int[Array, " b"], rows: int
) -> Float[Array, "b rows"]:
    """Paths from the first `count` residuals. Each depends on the key and its number."""

    def picks(number: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, number), (1 + _BURN_IN + rows,), jnp.uint32)
        return ((bits.astype(jnp.uint64) * count.astype(jnp.uint64)) >> 32).astype(jnp.int32)

    def step(state: Array, chosen: Array) -> tuple[Array, Array]:
        state = (fitted.transition[:, :, None] * state[None]).sum(axis=1)
        state += jnp.take(fitted.residuals.T, chosen, axis=1, mode="clip")
        return state, state[0]

    chosen = jax.vmap(picks, out_axes=1)(numbers)
    series = lax.scan(step, fitted.states[chosen[0]].T, chosen[1:])[1]
    return fitted.mean + fitted.scales[0] * series[_BURN_IN:].T


def resample(
    fitted: Autoregression, key: PRNGKeyArray, numbers: range, rows: int
) -> Iterator[Float[np.ndarray, "b rows"]]:
    """The bootstrap paths with these numbers, in as few batches as memory allows."""
    count = len(fitted.residuals)
    extra = padded_length(count + 1) - count
    padded = fitted._replace(
        residuals=np.pad(fitted.residuals, ((0, extra), (0, 0))),
        states=np.pad(fitted.states, ((0, extra - 1), (0, 0))),
    )
    size = min(2 ** (len(numbers) - 1).bit_length(), max(_BATCH // padded_length(rows), 1))
    for first in numbers[::size]:
        batch = _paths(padded, np.asarray(count), key, first + np.arange(size), padded_length(rows))
        yield np.asarray(batch)[: numbers.stop - first, :rows]


def sample_autocovariances(
    paths: Float[np.ndarray, "b n"], lags: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "b m"]:
    """Σ (y_t - ȳ)(y_{t+lag} - ȳ) / n for each path."""
    centred, rows = paths - paths.mean(axis=1, keepdims=True), paths.shape[1]
    sums = [np.einsum("bt,bt->b", centred[:, lag:], centred[:, : rows - lag]) for lag in lags]
    return np.stack(sums, axis=1) / rows
