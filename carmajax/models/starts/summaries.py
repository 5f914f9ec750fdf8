"""Summaries of a sample, and random poles that suit it, for the wide search on the host."""

import dataclasses
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.types import Scalar
from carmajax.models.lines import repeats
from carmajax.models.sketch import CELLS, Gridded
from carmajax.models.starts.subspace import Subspace, subspace, subspace_horizon


@dataclasses.dataclass(frozen=True, eq=False)
class Summaries:
    """Of data in time order and in standard units. Each is computed on first use."""

    values: Float[np.ndarray, "n d"]  # NaN where missing
    times: Float[np.ndarray, " n"]
    regular: float | None  # the spacing, if it is regular
    short: float  # a short step
    step: float  # the median step
    nyquist: Scalar
    highest: Scalar  # see `Band`

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def gridded(self) -> Gridded:
        """By linear interpolation."""
        seen = ~np.isnan(self.values)
        if self.regular and seen.all():
            values, step = self.values[:CELLS], self.regular
        else:
            step = self.regular or max(self.step, self.span / (4 * len(self.times)))
            grid = self.times[0] + step * np.arange(min(int(self.span / step) + 1, CELLS))
            columns = zip(self.values.T, seen.T)
            values = np.stack([np.interp(grid, self.times[s], y[s]) for y, s in columns], axis=1)
        return Gridded(values - values.mean(axis=0), step, len(values))

    def subspace(self, stride: int = 1) -> Subspace:
        rows, columns = self.gridded.values.shape
        return subspace(self.gridded, self.span, subspace_horizon(rows // stride, columns), stride)

    @cached_property
    def peaks(self) -> Float[np.ndarray, " m"]:
        """Frequencies at which the periodogram is highest, and at which it most stands out."""
        cell = max(
            self.regular or 0.25 * self.step, self.span / CELLS / (32 if self.regular else 1)
        )
        cells = np.round((self.times - self.times[0]) / cell).astype(int)
        length = 2 ** int(np.ceil(np.log2(2 * cells[-1] + 2)))
        centred = np.nan_to_num(self.values - np.nanmean(self.values, axis=0))
        power = sum(abs(np.fft.rfft(np.bincount(cells, y), length)) ** 2 for y in centred.T)
        power = np.asarray(power)[: None if self.regular else length // 4]
        tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        total = np.cumsum(power)
        low, high = tops // 2, np.minimum(3 * tops // 2 + 4, len(power) - 1)
        contrast = power[tops] * (high - low) / (total[high] - total[low])
        ranking = np.stack([tops[np.argsort(-x)[:40]] for x in (power[tops], contrast)], axis=1)
        chosen: list[int] = []
        for top in ranking.ravel().tolist():
            if len(chosen) < 8 and all(abs(top - other) > 0.1 * other for other in chosen):
                chosen.append(top)
        return 2 * np.pi * np.array(chosen or [length // 8]) / (length * cell)

    @cached_property
    def _repeats(self) -> np.ndarray:
        return repeats(self.times, 0.5 / self.step, 1.1 * float(self.highest))

    def aliases(self, omega: float) -> np.ndarray:
        shifted = abs(np.add.outer(self._repeats, [-omega, omega])).ravel()
        return shifted[shifted < min(self.highest, self.nyquist)]

    def caution(self, a: float, b: float) -> float:
        """Return the variance of a step in log b that keeps the peak of z² + a z + b in place."""
        width = a / 2 + 1 / self.span
        return min(1.0, 4 * len(self.times) * width / (self.span * b))

    def time_scales(self, count: int) -> Float[np.ndarray, " count"]:
        """Rates spread evenly in their logarithm from the span of the data to its short steps."""
        slow, fast = 3 / self.span, 3 / self.short
        return slow * (fast / slow) ** ((np.arange(count) + 0.5) / count)

    def random_rates(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
        return np.exp(rng.uniform(np.log(2 / self.span), np.log(3 / self.short), count))

    def random_pair(self, rng: np.random.Generator) -> Complex[np.ndarray, " 2"]:
        """Conjugate roots at a peak, or at any frequency that the sampling resolves."""
        highest = min(np.pi / self.step, 0.98 * self.nyquist)
        choices = (rng.choice(self.peaks), rng.uniform(0, highest), *self.random_rates(rng, 1))
        frequency = min(choices[rng.integers(3)], 0.98 * self.nyquist)
        return conjugates(float(frequency), np.exp(rng.uniform(np.log(0.01), 0.0)))

    def random_roots(self, rng: np.random.Generator, count: int) -> Complex[np.ndarray, " count"]:
        pairs = [self.random_pair(rng) for _ in range(rng.binomial(count // 2, 0.6))]
        return np.concatenate([*pairs, -self.random_rates(rng, count - 2 * len(pairs)) + 0j])


def conjugates(frequency: float, damping: float) -> Complex[np.ndarray, " 2"]:
    return frequency * np.array([-damping + 1j, -damping - 1j])
