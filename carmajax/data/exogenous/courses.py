"""Inputs on the clock of the data, and the steps by which a response to them is worked out.

A moment is the complex number member + i time. NumPy sorts those by member, and then by time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from carmajax.core.sizes import padded_length
from carmajax.core.types import Index
from carmajax.data.panels import Members
from carmajax.data.windows import Windows
from carmajax.models.events.feed import FEW_STEPS, Feed

HOLDS = ("step", "linear", "impulse")
# Times that differ by less than this share of their size are one, but for rounding.
_ROUNDING = 1e-13


class Course(NamedTuple):
    """One input, in time order member by member. It is zero before its first time."""

    name: str
    hold: str
    times: Float[np.ndarray, " m"]
    values: Float[np.ndarray, " m"]
    members: Members | None = None  # without them, all members of a panel have the same input

    @property
    def codes(self) -> Int[np.ndarray, " m"]:
        return np.zeros(len(self.times), dtype=int) if self.members is None else self.members.codes

    @property
    def usual_step(self) -> float:
        gaps = np.diff(self.times)[np.diff(self.codes) == 0]
        return float(np.median(gaps)) if len(gaps) else 0.0

    def codes_of(self, labels: Index | None, count: int) -> Int[np.ndarray, " count"]:
        """Return the code of each of these members, or -1 for one that has no such input."""
        if self.members is None:
            return np.zeros(count, dtype=int)
        return self.members.labels.get_indexer(labels)

    def bounds(self, codes: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last time of each of these members, or inf and -inf."""
        first, last = (np.searchsorted(self.codes, codes, side) for side in ("left", "right"))  # type: ignore[call-overload]
        times, is_known = np.append(self.times, np.nan), last > first
        return np.where(is_known, times[first], np.inf), np.where(
            is_known, times[last - 1], -np.inf
        )


Courses = tuple[Course, ...]


def _snapped(knots: Complex[np.ndarray, " m"], reads: Complex[np.ndarray, " n"]) -> np.ndarray:
    """So that rounding does not decide whether a dose comes before a value at its own time."""
    margin = _ROUNDING * abs(reads.imag).max()
    near = reads[np.minimum(np.searchsorted(reads, knots - 1j * margin), len(reads) - 1)]
    return np.where(
        (near.real == knots.real) & (abs(near.imag - knots.imag) <= margin), near, knots
    )


def _sampled(
    hold: str, knots: np.ndarray, values: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the level and the slope of an input just after each moment of the grid."""
    if hold == "impulse":
        doses = np.bincount(np.searchsorted(grid, knots), values, len(grid) + 1)
        return doses[: len(grid)], np.zeros(len(grid))
    before = np.searchsorted(knots, grid, "right") - 1
    has_begun = (before >= 0) & (knots.real[before] == grid.real)
    slopes = np.zeros(len(knots))
    if hold == "linear":
        gaps = np.where(np.diff(knots.real) == 0, np.diff(knots.imag), np.inf)
        slopes[:-1] = np.diff(values) / np.where(gaps > 0, gaps, np.inf)
    levels = values[before] + slopes[before] * (grid.imag - knots.imag[before])
    return levels * has_begun, slopes[before] * has_begun


def _distinct(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the few that differ by more than rounding, and the place of each; or else all."""
    fractions, exponents = np.frexp(lengths)
    rounded = np.ldexp(np.round(fractions * 2.0**28), exponents - 28)
    if len(np.unique(rounded[:256])) <= FEW_STEPS[-1]:
        _, which, counts = np.unique(rounded, return_inverse=True, return_counts=True)
        for size in (x for x in FEW_STEPS if len(counts) <= x):
            return np.pad(np.bincount(which, lengths) / counts, (0, size - len(counts))), which
    return lengths, None


def _knots(course: Course, present: Index | None, reads: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the moments and the values of the members that are `present`, coded by their places.

    A first knot before all members spares the searches an empty array.
    """
    codes = course.codes
    if course.members is not None and present is not None:
        codes = present.get_indexer(course.members.labels)[codes]
    order = np.flatnonzero(codes >= 0)[np.argsort(codes[codes >= 0], kind="stable")]
    moments = _snapped(codes[order] + 1j * course.times[order], reads)
    return np.append(-1.0, moments), np.append(0.0, course.values[order])


def feed_of(courses: Courses, extents: Windows, labels: Index | None) -> Feed:
    """Return the steps to entries with these starts and ends, in rows of these members."""
    codes, present = np.zeros(extents.shape[1]), None
    if labels is not None and courses[0].members is not None:
        codes, present = labels.factorize()
    reads = codes[None, :, None] + 1j * extents
    wanted = np.unique(reads)
    moments, values = zip(*(_knots(x, present, wanted) for x in courses))
    grid = np.unique(np.concatenate([wanted, *moments]))[1:]
    grid = grid[: np.searchsorted(grid, wanted[-1], "right")]
    first = np.diff(grid.real, prepend=-1) != 0
    extra = padded_length(len(grid)) - len(grid)

    def by_step(columns: tuple[np.ndarray, ...]) -> np.ndarray:
        """Each step ends at a moment of the grid, and begins at the one before."""
        return np.pad(
            np.roll(np.column_stack(columns), 1, 0) * ~first[:, None], ((0, extra), (0, 0))
        )

    levels, slopes = zip(
        *(
            _sampled(x.hold, knots, amounts, grid)
            for x, knots, amounts in zip(courses, moments, values)
        )
    )
    starts, ends = np.searchsorted(grid, reads)
    widths = extents[1] - extents[0]
    return Feed(
        *_distinct(np.pad(np.diff(grid.imag, prepend=grid.imag[0]) * ~first, (0, extra))),
        np.pad(first, (0, extra)),
        by_step(levels),
        by_step(slopes) if any(x.hold == "linear" for x in courses) else None,
        ends,
        starts if widths.any() else None,
        widths if widths.any() else None,
        tuple(x.hold == "impulse" for x in courses),
    )


def ordered(name: str, hold: str, times: np.ndarray, values: np.ndarray, labels: Index) -> Course:
    """Return the course of rows in any order, with a member's label for each or with None."""
    if labels is None:
        order = np.argsort(times, kind="stable")
        return Course(name, hold, times[order], values[order])
    codes, distinct = labels.factorize()
    order = np.lexsort((times, codes))
    return Course(name, hold, times[order], values[order], Members(codes[order], distinct))


def joined(old: Course, kept: np.ndarray, new: Course) -> Course:
    """Return these rows of the old course together with the new one."""
    labels = None
    if old.members is not None and new.members is not None:
        labels = old.members.labels[old.codes[kept]].append(new.members.labels[new.codes])
    times, values = np.append(old.times[kept], new.times), np.append(old.values[kept], new.values)
    return ordered(old.name, old.hold, times, values, labels)
