"""Narrow lines in the periodogram of data at any times, far above the usual step's limit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, is_traced, namespace
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array, Scalar, Truth
from carmajax.models.cadence import Band, Cadence

# The most cycles over the span of the data that a user may ask for.
MOST_CYCLES = 2**22
# Times nearly repeat at a frequency where their spectral window keeps this share of its height.
_REPEATING = 0.25


class Line(NamedTuple):
    omega: float
    variance: float  # of the sinusoid, summed over the columns
    gain: float  # in log-likelihood, over white noise
    amplitudes: np.ndarray  # complex, for each column


def usual_cycles(rows: int) -> int:
    """The most cycles over the span that are searched unasked, so that the cost is n log n."""
    return min(128 << (padded_length(rows) - 1).bit_length(), 2**20)


def _sparse_power(cells: Array, values: Float[Array, " n"], length: int) -> Array:
    """The first quarter of the squared FFT of a grid that is empty but for these cells.

    XLA does many short FFTs ten times sooner than one long one, so the first pass is summed here.
    """
    rows = 1 << max(min(length // 8192, length // (2 * len(cells))).bit_length() - 1, 1)
    width, turns = length // rows, np.arange(rows // 2 + 1)[None] * cells[:, None] % length
    angles = turns.astype("float32") * np.float32(-2 * np.pi / length)
    waves = values[:, None].astype("float32") * lax.complex(jnp.cos(angles), jnp.sin(angles))
    grid = jnp.zeros((rows // 2 + 1, width), "complex64").at[:, cells % width].add(waves.T)
    transform = jnp.fft.fft(grid)
    # The values are real, so the other rows are these backwards.
    parts = transform[:, : width // 4], transform[-2:0:-1, : -width // 4 - 1 : -1]
    return jnp.concatenate([x.real**2 + x.imag**2 for x in parts]).T.ravel()


def scan(
    times: Float[Array, " n"], values: Float[Array, "n d"], highest: Scalar, cycles: int
) -> Float[Array, " m"]:
    """|Σ y exp(iωt)|² / Σ y², summed over the columns, at ω = highest k / (2 cycles).

    Each time moves to the nearest of four cells in the shortest period, and an FFT does the rest.
    A line loses at most a third of its power to that and to the spacing of the frequencies.
    """
    xp, length = backend(times, values, highest), 8 * cycles
    cells = xp.round((times - times[0]) * (2 * highest / np.pi)).astype(int) % length
    values = (values / xp.sqrt((values**2).sum(axis=0) + 1e-300)[None]).T
    if is_traced(cells, values):
        return sum(_sparse_power(cells, y, length) for y in values)  # type: ignore[return-value]
    from scipy.fft import rfft

    gridded = np.stack([np.bincount(cells, y, length) for y in values]).astype("float32")
    transform = rfft(gridded)[:, : 2 * cycles]
    return (transform.real**2 + transform.imag**2).sum(axis=0)


def strongest(
    times: Float[Array, " n"], white: Float[Array, "n d"], seen: Bool[Array, "n d"], band: Band
) -> Float[Array, " 2"]:
    """The frequency of the best line in white residuals, and the log of the chance of one so good.

    That chance is Baluev's (2008) bound, for a line's share of the sum of squares.
    """
    xp = namespace()
    cycles, columns, count = usual_cycles(len(times)), white.shape[1], seen.sum()
    power = scan(times, white, band.highest, cycles)
    # In two steps, for a maximum vectorises and its place does not.
    blocks = power.reshape(-1, 256)
    block = blocks.max(axis=1).argmax()
    best = 256 * block + blocks[block].argmax()
    height = power[best].astype(float) + 1e-9
    score = -0.5 * (count - 3) * xp.log1p(-xp.minimum(2 * height / count, 0.999))
    score -= (columns - 1) * xp.log(height) - math.lgamma(columns)
    trials = band.highest * (times[-1] - times[0]) / (2 * np.pi) * xp.sqrt(height)
    return xp.stack([band.highest * best / (2 * cycles), xp.log(trials) - score])


def has_repeats(times: Float[Array, " n"], seen: Bool[Array, "n d"], cadence: Cadence) -> Truth:
    """Whether there are any `repeats`, with fixed shapes."""
    xp = namespace()
    rows, highest = xp.any(seen, axis=1).astype(float), cadence.band.highest
    power = scan(times, rows[:, None], highest, usual_cycles(len(times)))
    beyond = xp.arange(len(power)) * (highest / len(power)) > 0.5 / cadence.step
    return xp.any(beyond & (power > _REPEATING * rows.sum()))


def _fitted(times: np.ndarray, values: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gains and amplitudes of sinusoids about a free mean: the generalised periodogram."""
    seen = 1.0 * ~np.isnan(values)
    counts, y = seen.sum(axis=0), np.nan_to_num(values - np.nanmean(values, axis=0))
    sums = []
    for part in np.array_split(omega, 1 + len(omega) * len(times) // 2**20):
        waves = np.exp(-1j * np.outer(part, times - times[0]))
        sums.append([waves @ y, waves @ seen, waves**2 @ seen])
    cross, mean, double = np.concatenate(sums, axis=1)
    square, double = counts - abs(mean) ** 2 / counts + 1e-6, double - mean**2 / counts
    amplitudes = 2 * (square * cross - double * cross.conj()) / (square**2 - abs(double) ** 2)
    shares = np.clip((amplitudes * cross.conj()).real / (y**2).sum(axis=0), 0.0, 1 - 1e-12)
    return -0.5 * np.nan_to_num(np.log1p(-shares)) @ counts, amplitudes


def refined(
    times: np.ndarray, values: np.ndarray, omega: Sequence[float] | np.ndarray
) -> list[Line]:
    """The line at the top of the peak beside each frequency."""
    omega, step = np.array(omega), 0.2 * 2 * np.pi / (times[-1] - times[0])
    for width in (step, step / 4):
        low, middle, high = (_fitted(times, values, omega + k * width)[0] for k in (-1, 0, 1))
        bend = np.maximum(2 * middle - low - high, 1e-12)
        omega = abs(omega + width * np.clip(0.5 * (high - low) / bend, -1.5, 1.5))
    gains, amplitudes = _fitted(times, values, omega)
    variances = np.minimum(0.5 * abs(amplitudes) ** 2, np.nanvar(values, axis=0)).sum(axis=1)
    return list(map(Line, omega, variances, gains, amplitudes))


def _periodogram(times: np.ndarray, values: np.ndarray, highest: Scalar) -> tuple[np.ndarray, ...]:
    """`scan` with its frequencies, on a grid that suits the span."""
    cycles = 1 << int(max(highest * (times[-1] - times[0]) / (2 * np.pi), 64)).bit_length()
    omega = np.arange(2 * cycles) * float(highest / (2 * cycles))
    return omega, np.asarray(scan(times, values, highest, cycles))


def _tops(power: np.ndarray) -> np.ndarray:
    return 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))


def best_lines(times: np.ndarray, values: np.ndarray, band: Band, count: int) -> list[Line]:
    """The highest distinct peaks in the band, best first. NaN marks a missing value."""
    span, centred = times[-1] - times[0], np.nan_to_num(values - np.nanmean(values, axis=0))
    omega, power = _periodogram(times, centred, band.highest)
    omega, heights = omega[tops := _tops(power)], power[tops]
    heights = heights / np.sinc(omega / (4 * band.highest)) ** 2 * band.holds(omega)
    # A nightly cadence gives a line many aliases of nearly its own height.
    order = np.argsort(-heights)[: max(min(64, 2**16 // len(times)), count)]
    if not len(order := order[heights[order] > 0]):
        return []
    chosen: list[Line] = []
    for line in sorted(refined(times, values, omega[order]), key=lambda x: -x.gain):
        if line.omega < band.highest and all(abs(line.omega - x.omega) * span > 3 for x in chosen):
            chosen.append(line)
    return chosen[:count]


def bumps(times: np.ndarray, white: np.ndarray, band: Band, count: int) -> list[float]:
    """The frequencies at which the periodogram is highest once smoothed, for each of two widths."""
    omega, power = _periodogram(
        times, np.nan_to_num(white - np.nanmean(white, axis=0)), band.highest
    )
    total, frequencies = np.cumsum(power, dtype=float), []
    for reach in (width for width in (24, 200) if 8 * width < len(power)):
        heights = (total[2 * reach :] - total[: -2 * reach]) * band.holds(omega[reach:-reach])
        for _ in range(count):
            if heights[best := int(heights.argmax())] > 0:
                frequencies.append(float(omega[best + reach]))
            heights[max(best - 2 * reach, 0) : best + 2 * reach] = 0
    return frequencies


def repeats(times: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """The frequencies at which the times nearly repeat, and by which a line's aliases differ."""
    omega, power = _periodogram(times, np.ones((len(times), 1)), highest)
    tops = _tops(power)
    tops = tops[(power[tops] > _REPEATING * len(times)) & (omega[tops] > lowest)]
    tops = tops[np.argsort(-power[tops])[:30]]
    low, middle, high = (power[tops + k] ** 0.25 for k in (-1, 0, 1))
    return omega[tops] + omega[1] * 0.5 * (high - low) / (2 * middle - low - high + 1e-12)
