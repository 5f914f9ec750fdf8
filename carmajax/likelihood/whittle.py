"""The Whittle function of Fasen-Hartmann and Mayer (2022), on the grid πj/n or a summary of it.

Matrices have frequency as their last axis, so that the algebra of all frequencies fuses into a few
vector loops. Spectra and periodograms are kept without their factor 1/2π.
"""

import dataclasses
import numbers
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float, Inexact, Int

from carmajax.core.arrays import backend
from carmajax.core.compiled import compiled
from carmajax.core.sizes import LONG
from carmajax.core.types import Array
from carmajax.linalg.flow import Flow
from carmajax.linalg.resolvent import shifted_solve, times
from carmajax.linalg.riccati import steady_state
from carmajax.linalg.small import congruence, matmul
from carmajax.models.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ordinates:
    """A rule for averages over the grid: that of g is Σ share g, and that of g I is Σ g power."""

    omega: Float[Array, " m"]  # in [0, π]; the first is zero
    share: Float[Array, " m"]
    power: Complex[Array, "c c m"]  # real for one column
    # The taper's autocorrelation at lags below n, if the grid is whole and is to be debiased.
    window: Float[Array, " n"] | None = None


def as_taper(fraction: object, rows: int) -> Float[np.ndarray, " n"] | None:
    """Tukey's split cosine bell over this fraction of the rows, with a mean square of one."""
    if fraction is None or fraction is False:
        return None
    if fraction is True or not isinstance(fraction, numbers.Real):
        raise TypeError(
            f"taper must be the fraction of the series to taper, such as 0.2; got {fraction!r}"
        )
    if not 0 <= float(fraction) <= 1:
        raise ValueError(f"taper must be a fraction between 0 and 1, got {fraction}")
    if fraction == 0:
        return None
    position = (np.arange(rows) + 0.5) / rows
    rise = np.minimum(2 * np.minimum(position, 1 - position) / float(fraction), 1.0)
    taper = np.sin(0.5 * np.pi * rise) ** 2
    return taper / np.sqrt(np.mean(taper**2))


def taper_window(rows: int, taper: Float[np.ndarray, " n"] | None) -> Float[np.ndarray, " n"]:
    """Σ h_t h_(t+k) / n at each lag k."""
    if taper is None:
        return 1 - np.arange(rows) / rows
    return np.fft.irfft(abs(np.fft.rfft(taper, 2 * rows)) ** 2)[:rows] / rows


def cross_products(values: Float[Array, "n c"]) -> Inexact[Array, "c c n+1"]:
    """d d* at the frequencies πj/n, j = 0..n, for the Fourier transform d; real for one column."""
    fft = backend(values).fft
    if fft is np.fft and len(values) > LONG:
        import scipy.fft  # it keeps its plans

        fft = scipy.fft
    transform = fft.rfft(values.T, 2 * len(values))
    if len(transform) == 1:
        return (transform.real**2 + transform.imag**2)[None]
    return transform[:, None] * transform.conj()[None]


def whole_grid(values: Float[Array, "n c"], window: Array | None = None) -> Ordinates:
    """Every ordinate. Those inside (0, π) stand for their negatives too."""
    rows = len(values)
    share = np.full(rows + 1, 1 / rows)
    share[[0, -1]] /= 2
    power = cross_products(values)
    power *= (share / rows)[None, None]
    return Ordinates(np.linspace(0, np.pi, rows + 1), share, power, window)


def leading_grid(values: Float[Array, "n c"], rows: Int[Array, ""]) -> Ordinates:
    """`whole_grid` of the first `rows`, which are traced, by Bluestein's chirp transform."""
    length = len(values)
    index = jnp.arange(3 * length)
    index = jnp.where(index > length, 3 * length - index, index)
    chirp = jnp.exp(-0.5j * np.pi * (index**2 % (4 * rows)) / rows)
    product = (
        jnp.fft.fft(values.T * chirp[None, :length], len(index)) * jnp.fft.fft(chirp.conj())[None]
    )
    # The last chirp of the method is the same for all columns, and cancels in their products.
    transform, index = jnp.fft.ifft(product)[:, : length + 1], index[: length + 1]
    share = (index <= rows) / rows / jnp.where((index == 0) | (index == rows), 2, 1)
    power = transform[:, None] * transform.conj()[None] * (share / rows)[None, None]
    omega = np.pi * jnp.minimum(index / rows, 1.0)
    return Ordinates(omega, share, power.real if len(power) == 1 else power)


def eliminate(matrix: Array, right: Array) -> tuple[Array, Float[Array, " m"]]:
    """matrix^-1 right and log det matrix at each frequency, for positive definite matrices."""
    size = len(matrix)
    rest, log_determinant = jnp.concatenate([matrix, right], axis=1), jnp.zeros(matrix.shape[-1])
    for j in range(size):
        pivot = rest[j, 0].real
        row = rest[j, 1:] * (1 / pivot)[None]
        is_pivot = (np.arange(size) == j)[:, None, None]
        rest = jnp.where(is_pivot, row[None], rest[:, 1:] - rest[:, :1] * row[None])
        log_determinant += jnp.log(pivot)
    return rest, log_determinant


def spectrum(
    flow: Flow, stationary: Array, observation: Array, omega: Float[Array, " m"]
) -> Inexact[Array, "d d m"]:
    """G Q G* with G = C (e^iω - F)^-1; real for one series, and NaN if F is not stable."""
    # For states of unit covariance F is a contraction, and so no pivot can vanish.
    fixed, identity = lax.stop_gradient(stationary), jnp.eye(len(stationary))
    variances = jnp.diagonal(fixed)
    root = jnp.linalg.cholesky(fixed + jnp.diag(jnp.where(variances > 0, 1e-6 * variances, 1.0)))
    inverse = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    change, noise = matmul(matmul(inverse, flow.change), root), congruence(inverse, flow.noise)
    loadings = matmul(observation, root).T

    shifts = (-2 * jnp.sin(omega / 2) ** 2, jnp.sin(omega))
    real, imag = shifted_solve(change.T, shifts, loadings)

    def form(left: Array, right: Array) -> Array:
        terms = left[:, :, None] * times(noise, right)[:, None]
        return jnp.tensordot(jnp.ones(len(terms)), terms, 1)

    both = jnp.concatenate([real, imag], axis=-1)
    even = jnp.add(*jnp.split(form(both, both), 2, axis=-1))
    if len(observation) == 1:
        return even
    odd = form(imag, real)
    return lax.complex(even, odd - odd.swapaxes(0, 1))


def expected_periodogram(
    flow: Flow, stationary: Array, observation: Array, window: Float[Array, " n"]
) -> Inexact[Array, "d d n+1"]:
    """Σ window(k) Γ(k) e^-ikω on the whole grid (Sykulski and others 2019)."""
    rows, power = observation[None], flow.transition
    while len(rows) < len(window):
        rows, power = jnp.concatenate([rows, rows @ power]), power @ power
    covariances = rows[: len(window)] @ (stationary @ observation.T)
    weighted = jnp.moveaxis(covariances, 0, -1) * window[None, None]
    forward = jnp.fft.rfft(weighted, 2 * len(window))
    total = forward + forward.conj().swapaxes(0, 1) - weighted[:, :, :1]
    return total.real if len(observation) == 1 else total


def model_ordinates(
    system: System, step: Array, noise: Float[Array, " d"], ordinates: Ordinates
) -> Inexact[Array, "d d m"]:
    """What the model, with white measurement noise of these variances, sets against the data."""
    sampled = (*system.discretise(step), system.observation)
    if ordinates.window is None:
        signal = spectrum(*sampled, ordinates.omega)
    else:
        signal = expected_periodogram(*sampled, ordinates.window)
    return signal + jnp.diag(noise)[:, :, None]


def whittle_terms(density: Array, share: Array, power: Array) -> tuple[Array, Array]:
    """The averages of tr(f^-1 I) and of log det f."""
    if len(density) == 1:
        return jnp.sum(power[0, 0].real / density[0, 0]), jnp.sum(share * jnp.log(density[0, 0]))
    ratio, log_determinant = eliminate(density, power)
    return jnp.trace(ratio.real).sum(), jnp.sum(share * log_determinant)


def innovation_variance(system: System, step: Array, noise: Float[Array, " 1"]) -> Float[Array, ""]:
    """V of a single series, from the Riccati equation."""
    flow, stationary = system.discretise(step)
    steady = steady_state(flow.transition, flow.noise, system.observation, noise, stationary)
    return steady.variances[0]


class Periodogram(NamedTuple):
    """Frequencies in radians a sample, (n + 1,), and the power there, (n + 1,) or (n + 1, d, d)."""

    omega: Float[Array, " m"]
    power: Array


@compiled
def raw_periodogram(values: Array, taper: Array | None) -> Periodogram:
    rows, columns = values.shape
    power = cross_products(values if taper is None else values * taper[:, None])
    power = power[0, 0] if columns == 1 else jnp.moveaxis(power, -1, 0)
    return Periodogram(jnp.arange(rows + 1) * (np.pi / rows), power / (2 * np.pi * rows))


@partial(compiled, static_argnames="adjusted")
def whittle_function(
    system: System,
    values: Array,
    step: Array,
    taper: Array | None,
    window: Array | None,
    adjusted: bool,
) -> Float[Array, ""]:
    values, noise = values - system.mean[None, :], jnp.zeros(values.shape[1])
    grid = whole_grid(values if taper is None else values * taper[:, None], window)
    density = model_ordinates(system, step, noise, grid)
    ratio, log_determinant = whittle_terms(density, grid.share, grid.power)
    if adjusted:
        value = ratio * innovation_variance(system, step, noise)
    else:
        value = ratio + log_determinant - len(noise) * np.log(2 * np.pi)
    return jnp.where(jnp.isfinite(value) | jnp.isnan(values).any(), value, jnp.inf)
