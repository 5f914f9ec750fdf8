"""Summaries of a sample that suggest start values inside a compiled fit. All shapes are fixed."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.types import Array, Scalar
from carmajax.linalg import masked
from carmajax.models.cadence import Cadence

# The most cells of the grids on which the data are summarised.
CELLS = 2**15
PEAKS = 6


class Gridded(NamedTuple):
    """Centred values on a regular grid, perhaps followed by zeros."""

    values: Float[Array, "m d"]
    step: Scalar
    rows: Int[Array, ""] | int


@dataclasses.dataclass(frozen=True, eq=False)
class Sketch:
    """Of data in time order and in standard units. Each is traced only if it is used."""

    values: Float[Array, "n d"]  # less any regression, and zero where not seen
    seen: Bool[Array, "n d"]
    steps: Float[Array, "*n"]
    noise: Float[Array, "... d"]
    cadence: Cadence
    whole: bool  # whether the rows are known to be regular and complete

    @cached_property
    def centred(self) -> Float[Array, "n d"]:
        return (self.values - (self.values.sum(axis=0) / self.seen.sum(axis=0))[None]) * self.seen

    @cached_property
    def times(self) -> Float[Array, " n"]:
        return (
            jnp.cumsum(self.steps) if self.steps.ndim else self.steps * jnp.arange(len(self.seen))
        )

    def rate(self, position: Array | float) -> Array:
        """From the span of the data at 0 to its short steps at 1, evenly in the logarithm."""
        slow, fast = 3 / self.cadence.span, 3 / self.cadence.short
        return jnp.asarray(slow * (fast / slow) ** position)

    @cached_property
    def variance(self) -> Float[Array, " d"]:
        """That of each series without its known noise, but never a small share of the whole."""
        noise = jnp.broadcast_to(self.noise, self.seen.shape) * self.seen
        return jnp.maximum(1 - noise.sum(axis=0) / self.seen.sum(axis=0), 0.1)

    @cached_property
    def decay(self) -> Float[Array, " d"]:
        """The rate of the CAR(1) whose changes from row to row are as large as each series'."""
        head = min(len(self.seen), CELLS)
        values, seen = self.values[:head], self.seen[:head]
        noise = jnp.broadcast_to(self.noise, self.seen.shape)[:head]
        pairs = seen[1:] & seen[:-1]
        changes = jnp.sum(pairs * (jnp.diff(values, axis=0) ** 2 - noise[1:] - noise[:-1]), axis=0)
        steps = self.steps[1:head, None] if self.steps.ndim else self.steps[None, None]

        variance = self.variance

        def improve(_: Array, rate: Array) -> Array:
            expected = 2 * variance * jnp.sum(pairs * (1 - jnp.exp(-rate[None] * steps)), axis=0)
            return jnp.clip(rate * changes / expected, self.rate(0.0) / 3, self.rate(1.0))

        rate = lax.fori_loop(0, 4, improve, jnp.ones(seen.shape[1]))
        return jnp.where(changes > 0, rate, self.rate(0.3))

    @cached_property
    def peaks(self) -> Float[Array, " peaks"]:
        """Frequencies at which the periodogram is highest, and at which it most stands out."""
        if self.steps.ndim == 0:
            cell, gridded = self.steps, self.centred[:CELLS]
        else:
            count = min(1 << (8 * len(self.seen) - 1).bit_length(), CELLS)
            cell = jnp.maximum(0.25 * self.cadence.step, self.cadence.span / (count - 1))
            cells = jnp.round(self.times / cell).astype(int)
            gridded = jnp.zeros((count, self.seen.shape[1])).at[cells].add(self.centred)
        length = 2 * len(gridded)
        transform = jnp.fft.rfft(gridded.T, length)[:, : length // (4 if self.steps.ndim else 2)]
        power = jnp.sum(transform.real**2 + transform.imag**2, axis=0)
        index = jnp.arange(len(power))
        omega = 2 * np.pi * index / (length * cell)
        top = (power > jnp.roll(power, 1)) & (power >= jnp.roll(power, -1)) & (index > 0)
        top &= omega < self.cadence.rates.nyquist
        # Summed from the top, where a steep spectrum keeps its digits.
        above = jnp.cumsum(power[::-1])[::-1]
        low, high = index // 2, jnp.minimum(3 * index // 2 + 4, len(power) - 1)
        merits = jnp.stack([power, power * (high - low) / (above[low] - above[high])])

        def choose(left: jax.Array, turn: Array) -> tuple[jax.Array, Array]:
            best = jnp.argmax(jnp.where(left, merits[turn % 2], -1.0))
            return left & (abs(index - best) > 0.1 * best), jnp.maximum(omega[best], omega[1])

        return lax.scan(choose, top, jnp.arange(PEAKS))[1]

    @cached_property
    def gridded(self) -> Gridded:
        """By linear interpolation."""
        if self.whole:
            return Gridded(
                self.centred[:CELLS], self.steps, jnp.minimum(self.seen[:, 0].sum(), CELLS)
            )
        cadence, size = self.cadence, len(self.seen) * (4 if self.steps.ndim else 1)
        step = jnp.maximum(cadence.step, cadence.span / (4 * self.seen.any(axis=1).sum()))
        step = step if self.steps.ndim else jnp.asarray(self.steps)
        grid, columns = step * jnp.arange(min(size, CELLS)), []
        for values, seen in zip(self.centred.T, self.seen.T):
            both, kept = masked.compacted(jnp.column_stack([self.times, values]), seen)
            columns.append(jnp.interp(grid, jnp.where(kept, both[:, 0], 1e300), both[:, 1]))
        inside, values = grid <= cadence.span * (1 + 1e-9), jnp.column_stack(columns)
        centred = (values - jnp.asarray(masked.mean(values, inside))[None]) * inside[:, None]
        return Gridded(centred, step, inside.sum())
