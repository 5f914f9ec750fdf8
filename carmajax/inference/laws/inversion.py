"""From a kernel and a driver to a law, by Fourier inversion.

The characteristic function of ∫ g dL is exp ∫ ψ(u g(s)) ds, for the driver's exponent ψ.
"""

from functools import cache, cached_property

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import chebyshev

from carmajax.core.arrays import to_host
from carmajax.inference.laws.kernels import Kernel
from carmajax.inference.laws.standard import Standard
from carmajax.simulation.cumulants import transformed
from carmajax.simulation.driver import Driver, dimension, own_cumulants

# The most frequencies, and the fewest points of a table.
FREQUENCIES, _FEWEST = 2**15, 2048
# The first frequencies are worked out one by one. Each later octave is interpolated from so many.
_DIRECT, _POINTS = 64, 20
# A characteristic function below the first has ended, and a density below the second is lost.
_ENDED, LOST = 1e-15, 1e-13
_MOST_DOUBLINGS = 6
_STENCIL = np.arange(-2, 4)


class Whitened:
    """A driver of mean zero and unit covariance."""

    def __init__(self, driver: Driver) -> None:
        self.driver, self.dimension = to_host(driver), dimension(driver)
        cumulants = own_cumulants(self.driver)
        self.mean, self.matrix = cumulants.mean, np.linalg.inv(np.linalg.cholesky(cumulants.cov))
        self.kurtosis = float(np.abs(transformed(cumulants.fourth, self.matrix)).max())

    def exponent(self, kernel: Kernel, u: Float[np.ndarray, " f"]) -> Complex[np.ndarray, " f"]:
        """Return the logarithm of the characteristic function of a kernel's error."""
        share, values = kernel.share, kernel.values @ self.matrix
        durations = kernel.durations / max(share, 1.0)
        arguments = u[:, None, None] * values[None]
        exponents = self.driver.exponent(arguments[..., 0] if self.dimension == 1 else arguments)
        centre = durations @ values @ self.mean
        return (
            np.asarray(exponents) @ durations - 1j * u * centre - 0.5 * max(1 - share, 0.0) * u**2
        )


@cache
def _octave(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Chebyshev's points in [size, 2 size), and the maps to coefficients and to values."""
    points = chebyshev.chebpts1(_POINTS)
    fit = np.linalg.inv(chebyshev.chebvander(points, _POINTS - 1))
    every = chebyshev.chebvander(2 * np.arange(size) / size - 1, _POINTS - 1)
    return size * (points + 3) / 2, fit, every


def _logarithms(driver: Whitened, kernel: Kernel, step: float, most: int) -> np.ndarray:
    """Return those of the characteristic function at multiples of `step`, until it has ended."""
    octaves = [_octave(_DIRECT << i) for i in range((most // _DIRECT).bit_length() - 1)]
    places = np.concatenate([np.arange(_DIRECT), *(x[0] for x in octaves)])
    logs, later = np.split(driver.exponent(kernel, step * places), [_DIRECT])
    for (_, fit, every), at_points in zip(octaves, later.reshape(len(octaves), -1)):
        if _end(logs) < np.log(_ENDED):
            break
        coefficients = fit @ at_points
        if abs(coefficients[-2:]).max() * np.exp(at_points.real.max()) < 1e-11:
            new = (every @ coefficients.view(float).reshape(-1, 2)).view(complex)[:, 0]
        else:  # as for jumps of one size, whose exponent oscillates
            parts = np.split(np.arange(len(logs), 2 * len(logs)), max(len(logs) // 1024, 1))
            new = np.concatenate([driver.exponent(kernel, step * x) for x in parts])
        logs = np.append(logs, new)
    if not np.isfinite(logs).all():
        raise ValueError(f"the exponent of the driver {driver.driver} is not finite")
    return logs


def _end(logs: np.ndarray) -> float:
    return logs[-len(logs) // 8 :].real.max()


def _tapered(logs: np.ndarray) -> np.ndarray:
    """Return the characteristic function, brought to an end within its frequencies.

    An atom or a corner becomes a narrow normal law. One that has nearly ended loses less.
    """
    if (excess := (end := _end(logs)) - np.log(_ENDED)) > 0:
        squares = (np.arange(len(logs)) / (0.875 * len(logs))) ** 2
        blurred = np.clip(end / np.log(1e4) + 1.5, 0.0, 1.0)
        logs = logs - excess * squares * (blurred + (1 - blurred) * squares * squares * squares)
    return np.exp(logs)


def _interpolated(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """By Lagrange's polynomial through six neighbours, and constant beyond the ends."""
    places = np.clip(places, 2, len(table) - 4)
    below = np.nan_to_num(places, nan=2).astype(int)
    gaps = [places - below - j for j in _STENCIL]
    total = np.zeros(np.shape(places))
    for j, factor in zip(_STENCIL, (-120, 24, -12, 12, -24, 120)):
        term = table[below + j] / factor
        for gap in (x for k, x in zip(_STENCIL, gaps) if k != j):
            term = term * gap
        total += term
    return total


class Table(Standard):
    """A law on an even grid, which covers `span` deviations around its mean."""

    least = 1e-9

    def __init__(self, driver: Whitened, kernel: Kernel, span: float, most: int) -> None:
        logs = _logarithms(driver, kernel, 2 * np.pi / span, most)
        spectrum, self.is_sharp = _tapered(logs), _end(logs) > np.log(1e-4)
        self._count = max(len(spectrum) * (2 if len(spectrum) >= most else 4), _FEWEST)
        self.span, self.step = span, span / self._count
        self._waves = spectrum.conj() / self.step
        self._waves[1::2] *= -1  # which puts zero in the middle
        self.densities = np.fft.irfft(self._waves, self._count)

    @classmethod
    def of(
        cls, driver: Whitened, kernel: Kernel, reach: float = 0.0, most: int = FREQUENCIES
    ) -> "Table":
        """Return one that holds the whole law, and at least so many deviations on each side."""
        kurtosis = driver.kurtosis * kernel.durations @ (kernel.values**2).sum(axis=1) ** 2
        span = 2 * max(9 + 20 * np.sqrt(kurtosis / 3), 1.25 * reach)
        for _ in range(_MOST_DOUBLINGS):
            table = cls(driver, kernel, span, most)
            if table.densities[np.arange(-16, 16)].max() < 10 * LOST * max(
                table.densities.max(), 1
            ):
                break
            span *= 1.6
        return table

    @cached_property
    def grid(self) -> np.ndarray:
        return self.step * (np.arange(self._count) - self._count // 2)

    @cached_property
    def _below(self) -> np.ndarray:
        """The distribution function, from the density's own series."""
        omega = 2 * np.pi / self.span * np.arange(1, len(self._waves))
        waves = np.fft.irfft(np.append(0.0, self._waves[1:] / (1j * omega)), self._count)
        return np.maximum.accumulate(waves - waves[0] + np.arange(self._count) / self._count)

    @cached_property
    def _integrals(self) -> np.ndarray:
        """By the rule of Euler and Maclaurin."""
        below = self._below
        return self.step * (below.cumsum() - below / 2 - self.step / 12 * self.densities)

    def _at(self, table: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _interpolated(table, x / self.step + self._count // 2)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.log(self._at(self.densities, x).clip(0.0) + LOST)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        inside = self._at(self._below, x).clip(0.0, 1.0)
        return np.where(x < self.grid[2], 0.0, np.where(x > self.grid[-4], 1.0, inside))

    def quantile(self, p: np.ndarray) -> np.ndarray:
        cell = np.searchsorted(self._below, p).clip(1, self._count - 1)
        x = np.interp(p, self._below, self.grid)
        for _ in range(2):  # Newton's steps, within the cell
            x = x - (self.cdf(x) - p) / np.exp(self.log_density(x))
            x = np.clip(x, self.grid[cell - 1], self.grid[cell])
        return x

    def integral(self, x: np.ndarray) -> np.ndarray:
        return self._at(self._integrals, x) + np.maximum(x - self.grid[-4], 0.0)

    @cached_property
    def spread(self) -> float:
        return float(self.step * self._below @ (1 - self._below))

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        count = max(self._count, 2**15)
        masses = np.fft.irfft(self._waves, count) * self.step
        kept = np.flatnonzero(masses > 10 * LOST * masses.max())
        kept = np.arange(kept[0], kept[-1] + 1)
        return self.span * (kept / count - 0.5), masses[kept].clip(0.0)
