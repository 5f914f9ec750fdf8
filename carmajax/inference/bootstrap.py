"""The residual bootstrap for sampled CAR(p) processes (Brockwell, Kreiss and Niebuhr 2014)."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from carmajax.core.compiled import compiled
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array, ArrayLike

# A path starts at one of the data's own states, which is all but stationary already.
_BURN_IN = 64
# A batch of paths holds at most about this many values.
_BATCH = 2**22
_STRETCHES = 10


class Autoregression(NamedTuple):
    """X' = F X + Z for the centred series and its derivatives, each of unit variance."""

    transition: Float[Array, "p p"]
    residuals: Float[Array, "n-1 p"]  # centred
    states: Float[Array, "n p"]
    scales: Float[Array, " p"]  # the standard deviations of the series and its backward differences
    mean: Float[Array, ""]

    def autocovariances(self, lags: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """Those of the bootstrap process itself."""
        size, noise = len(self.transition), self.residuals.T @ self.residuals / len(self.residuals)
        stein = np.eye(size**2) - np.kron(self.transition, self.transition)
        cross = np.linalg.solve(stein, noise.ravel())[::size]
        rows = np.array([np.linalg.matrix_power(self.transition, lag)[0] for lag in lags])
        return float(self.scales[0]) ** 2 * rows @ cross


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
    return max(float(abs(x.sum()) / np.sqrt(x @ x + 1e-300)) for x in products)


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


# Values h apart that differ by more than this share of the series' deviation give poor derivatives.
_COARSE = 0.5
# The long path that gives a statistic's true value has this many rows for each of the data's.
_LONGER, _LONGEST = 256, 2**23


def car_warnings(fitted: Autoregression) -> list[str]:
    warnings, scales = [], fitted.scales
    if len(scales) > 1 and scales[1] > _COARSE * scales[0]:
        warnings.append(
            f"h is coarse: values h apart differ by {scales[1] / scales[0]:.2f} of the series' "
            "deviation, so the derivatives are poor and the intervals may be too narrow"
        )
    if misfit(fitted) > 3.5:
        warnings.append(
            f"the residuals are correlated with earlier values, so y is no CAR({len(scales)}) "
            "process at this h; try a higher order or a smaller h"
        )
    if (1 - abs(np.linalg.eigvals(fitted.transition)).max()) * len(fitted.states) < 10:
        warnings.append(
            "nearly non-stationary: the series hardly forgets its past over the data, and the "
            "bootstrap is not valid there; consider differencing it"
        )
    return warnings


def of_each(statistic: Callable[[Array], ArrayLike], paths: np.ndarray) -> np.ndarray:
    """All at once if JAX can trace the statistic, and otherwise one NumPy array at a time.

    It is not jitted, because a cached program would not see changes in what the function refers to.
    """
    try:
        values = np.asarray(jax.vmap(lambda y: jax.numpy.asarray(statistic(y)))(paths))
    except Exception:  # a fault that is not one of tracing is raised again below
        return np.array([statistic(y.copy()) for y in paths], dtype=float)
    return values.astype(float)


def named_statistic(
    fitted: Autoregression, name: str, lags: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """The statistic of each of some paths, and its true value for the bootstrap process."""
    if lags.max() >= len(fitted.states):
        raise ValueError(f"lags must be below the {len(fitted.states)} rows, got {lags.max()}")
    wanted = np.append(0, lags)

    def finished(gamma: np.ndarray) -> np.ndarray:
        values = gamma[:, 1:] / (gamma[:, :1] if name == "autocorrelation" else 1.0)
        return values.reshape(-1, *lags.shape)

    truth = finished(fitted.autocovariances(wanted)[None])[0]
    return lambda paths: finished(sample_autocovariances(paths, wanted)), truth


def tail_quantiles(values: Float[np.ndarray, "r m"], tail: float) -> Float[np.ndarray, "m 2"]:
    return np.quantile(values, [tail, 1 - tail], axis=0, method="weibull").T


def stretch_spreads(
    apply: Callable[[np.ndarray], np.ndarray], paths: Float[np.ndarray, "b n"]
) -> Float[np.ndarray, "b m"]:
    """A statistic's standard deviation as each stretch of a path is left out in turn."""
    length = paths.shape[1] // _STRETCHES
    with np.errstate(all="ignore"):
        left_out = [
            apply(np.delete(paths, slice(i * length, (i + 1) * length), axis=1))
            for i in range(_STRETCHES)
        ]
        return np.reshape(left_out, (_STRETCHES, len(paths), -1)).std(axis=0)


def as_statistic(value: object) -> np.ndarray:
    """What a user's statistic gave for the data."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub" or not array.size:
        raise TypeError(f"statistic must give a real number or an array of them, got {value!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"statistic must be finite for the data, but is {value!r}")
    return array.astype(float)


def own_statistic(
    fitted: Autoregression,
    statistic: Callable[[Array], ArrayLike],
    series: Float[np.ndarray, " n"],
    key: PRNGKeyArray | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """A user's statistic of the series and, given a key, of one long path of the fitted process."""
    # A function may use what only JAX arrays have, such as `.at`.
    try:
        estimate = as_statistic(statistic(series.copy()))
    except AttributeError:
        try:
            estimate = as_statistic(statistic(jnp.asarray(series)))
        except AttributeError as error:
            raise TypeError(
                f"statistic is given a plain array, also for pandas data, but failed: {error}"
            ) from error
    if key is None:
        return estimate, None
    length = max(min(_LONGER * len(series), _LONGEST), len(series))
    (path,) = resample(fitted, key, range(2**31 - 1, 2**31), length)
    truth = as_statistic(of_each(statistic, path)[0])
    if truth.shape != estimate.shape:
        raise ValueError('the shape of statistic depends on n; use centre="mean"')
    return estimate, truth
