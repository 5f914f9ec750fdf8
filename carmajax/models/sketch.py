"""Summaries of a sample that suggest start values. All shapes are fixed, so they can be traced."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import iterated, namespace, sums_by
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array, Count, Scalar
from carmajax.linalg import masked
from carmajax.models.cadence import Cadence
from carmajax.models.events.feed import Feed
from carmajax.models.events.schedule import Schedule

# The most cells of the grids on which the data are summarised.
CELLS = 2**15
PEAKS = 6


class Gridded(NamedTuple):
    """Centred values on a regular grid, perhaps followed by zeros."""

    values: Float[Array, "m d"]
    step: Scalar
    rows: Count


@dataclasses.dataclass(frozen=True, eq=False)
class Sketch:
    """Of data in time order and in standard units. Each is worked out only if it is used."""

    values: Float[Array, "n d"]  # less any regression, and zero where not seen
    seen: Bool[Array, "n d"]
    steps: Float[Array, "*n"]
    noise: Float[Array, "... d"]
    cadence: Cadence
    whole: bool  # whether the rows are known to be regular and complete
    members: Int[Array, " n"] | None = None
    feed: Feed | None = None
    schedule: Schedule | None = None

    def columns(self, kept: slice) -> "Sketch":
        arrays = {name: getattr(self, name)[..., kept] for name in ("values", "seen", "noise")}
        return dataclasses.replace(self, **arrays)

    @cached_property
    def follows(self) -> Bool[Array, " n"]:
        """Whether each row goes on from the one before it, and is no padding."""
        xp, index = namespace(), np.arange(len(self.seen))
        inside = (index > 0) & (index <= xp.max(index * self.seen.any(axis=1)))
        return inside & (True if self.members is None else self.members == xp.roll(self.members, 1))

    def _interpolated(self, values: Array, times: Array) -> Array:
        xp, columns = namespace(), []
        for column, seen in zip(values.T, self.seen.T):
            both, kept = masked.compacted(xp.column_stack([self.times, column]), seen)
            columns.append(xp.interp(times, xp.where(kept, both[:, 0], 1e300), both[:, 1]))
        return xp.column_stack(columns)

    @cached_property
    def filled(self) -> Float[Array, "n d"]:
        """The values, and straight lines through their gaps."""
        return namespace().where(
            self.seen, self.values, self._interpolated(self.values, self.times)
        )

    @cached_property
    def roughness(self) -> Float[Array, " d"]:
        """A start for the deviation of each series' noise, from its change between rows."""
        xp = namespace()
        changes = xp.diff(self.filled, axis=0) * self.follows[1:, None]
        return 0.3 * xp.sqrt(xp.sum(changes**2, axis=0) / self.follows.sum()) + 1e-6

    @cached_property
    def centred(self) -> Float[Array, "n d"]:
        return (self.values - (self.values.sum(axis=0) / self.seen.sum(axis=0))[None]) * self.seen

    @cached_property
    def times(self) -> Float[Array, " n"]:
        if self.steps.ndim:
            return self.steps.cumsum()
        return self.steps * namespace().arange(len(self.seen))

    def rate(self, position: Array | float) -> Array:
        """From the span of the data at 0 to its short steps at 1, evenly in the logarithm."""
        slow, fast = 3 / self.cadence.span, 3 / self.cadence.short
        return namespace().asarray(slow * (fast / slow) ** position)

    @cached_property
    def variance(self) -> Float[Array, " d"]:
        """That of each series without its known noise, but never a small share of the whole."""
        xp = namespace()
        noise = xp.broadcast_to(self.noise, self.seen.shape) * self.seen
        return xp.maximum(1 - noise.sum(axis=0) / self.seen.sum(axis=0), 0.1)

    @cached_property
    def decay(self) -> Float[Array, " d"]:
        """The rate of the CAR(1) whose changes from row to row are as large as each series'."""
        xp = namespace()
        head = min(len(self.seen), CELLS)
        values, seen = self.values[:head], self.seen[:head]
        noise = xp.broadcast_to(self.noise, self.seen.shape)[:head]
        pairs = seen[1:] & seen[:-1]
        changes = xp.sum(pairs * (xp.diff(values, axis=0) ** 2 - noise[1:] - noise[:-1]), axis=0)
        steps = self.steps[1:head, None] if self.steps.ndim else self.steps[None, None]

        variance = self.variance

        def improve(_: Count, rate: Array) -> Array:
            expected = 2 * variance * xp.sum(pairs * (1 - xp.exp(-rate[None] * steps)), axis=0)
            return xp.clip(rate * changes / expected, self.rate(0.0) / 3, self.rate(1.0))

        rate = iterated(improve, 4, xp.ones(seen.shape[1]))
        return xp.where(changes > 0, rate, self.rate(0.3))

    @cached_property
    def peaks(self) -> Float[Array, " peaks"]:
        """Frequencies at which the periodogram is highest, and at which it most stands out."""
        xp = namespace()
        if self.steps.ndim == 0:
            cell, gridded = self.steps, self.centred[:CELLS]
        else:
            count = min(1 << (8 * padded_length(len(self.seen)) - 1).bit_length(), CELLS)
            cell = xp.maximum(0.25 * self.cadence.step, self.cadence.span / (count - 1))
            cells = xp.round(self.times / cell).astype(int)
            gridded = sums_by(cells, self.centred, count)
        length = 2 * len(gridded)
        transform = xp.fft.rfft(gridded.T, length)[:, : length // (4 if self.steps.ndim else 2)]
        power = xp.sum(transform.real**2 + transform.imag**2, axis=0)
        index = xp.arange(len(power))
        omega = 2 * np.pi * index / (length * cell)
        top = (power > xp.roll(power, 1)) & (power >= xp.roll(power, -1)) & (index > 0)
        top &= omega < self.cadence.rates.nyquist
        # Summed from the top, where a steep spectrum keeps its digits.
        above = xp.cumsum(power[::-1])[::-1]
        low, high = index // 2, xp.minimum(3 * index // 2 + 4, len(power) - 1)
        merits = xp.stack([power, power * (high - low) / (above[low] - above[high])])

        def choose(turn: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
            left, chosen = state
            best = xp.argmax(xp.where(left, merits[turn % 2], -1.0))
            chosen = xp.where(np.arange(PEAKS) == turn, xp.maximum(omega[best], omega[1]), chosen)
            return left & (abs(index - best) > 0.1 * best), chosen

        return iterated(choose, PEAKS, (top, np.zeros(PEAKS)))[1]

    @cached_property
    def gridded(self) -> Gridded:
        """By linear interpolation."""
        xp = namespace()
        if self.whole:
            return Gridded(
                self.centred[:CELLS], self.steps, xp.minimum(self.seen[:, 0].sum(), CELLS)
            )
        cadence, size = self.cadence, len(self.seen) * (4 if self.steps.ndim else 1)
        step = xp.maximum(cadence.step, cadence.span / (4 * self.seen.any(axis=1).sum()))
        step = step if self.steps.ndim else xp.asarray(self.steps)
        grid = step * xp.arange(min(size, CELLS))
        inside, values = grid <= cadence.span * (1 + 1e-9), self._interpolated(self.centred, grid)
        centred = (values - xp.asarray(masked.mean(values, inside))[None]) * inside[:, None]
        return Gridded(centred, step, inside.sum())
