"""The layout of the echelon state space form (Schlemm and Stelzer 2012, section 4.1).

The states fall into one block for each series, of the size of its Kronecker index. Within a block
A shifts the states, and the block's last row holds the free coefficients.
"""

import dataclasses
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.core.validation import as_count


@dataclasses.dataclass(frozen=True, eq=False)
class Echelon:
    indices: tuple[int, ...]
    series: np.ndarray  # the block of each state
    depth: np.ndarray  # the position of each state in its block
    free: tuple[np.ndarray, np.ndarray]  # rows and columns of A's coefficients, row by row
    shift: np.ndarray  # the fixed part of A
    placement: np.ndarray  # (n, n, k): where each of A's coefficients goes
    drivers: int

    @property
    def size(self) -> int:
        return len(self.series)

    @cached_property
    def observation(self) -> Float[np.ndarray, "d n"]:
        return np.eye(self.size)[self.depth == 0]

    @property
    def drift_count(self) -> int:
        return len(self.free[0])

    @property
    def loose(self) -> np.ndarray:
        """The rows of T that are coefficients."""
        return (self.depth > 0) | (self.series >= self.drivers)

    @property
    def coefficient_count(self) -> int:
        return self.drift_count + int(self.loose.sum()) * self.drivers

    def drift(self, coefficients: Array) -> Array:
        """A, from the first of the coefficients."""
        return self.shift + (self.placement * coefficients[None, None, : self.drift_count]).sum(-1)

    def gain(self, coefficients: Array) -> Array:
        """T with B = A T: the other coefficients, and rows of the identity where C picks."""
        rest = coefficients[self.drift_count :].reshape(-1, self.drivers)
        pinned = self.observation.T @ np.eye(len(self.indices), self.drivers)
        return pinned + np.eye(self.size)[:, self.loose] @ rest

    def coefficients(self, drift: Array, gain: Array) -> list[Array]:
        """The inverse of `drift` and `gain`, as a list of two vectors."""
        return [drift[self.free], gain[self.loose].ravel()]

    def basis(self, drift: Array, observation: Array) -> Array:
        """The change of state that takes any realisation (A, C) towards this form."""
        xp = backend(drift, observation)
        powers = [xp.linalg.matrix_power(drift, k) for k in range(max(self.indices))]
        return xp.stack([observation[i] @ powers[k] for i, k in zip(self.series, self.depth)])


def as_indices(indices: Sequence[int]) -> tuple[int, ...]:
    """Kronecker indices as a tuple of positive integers."""
    if np.ndim(indices) != 1 or not len(indices):
        raise TypeError(f"indices must hold one Kronecker index for each series, got {indices!r}")
    return tuple(as_count(index, "each of indices") for index in indices)


@cache
def echelon(indices: tuple[int, ...], drivers: int | None = None) -> Echelon:
    series = np.repeat(np.arange(len(indices)), indices)
    depth = np.concatenate([np.arange(index) for index in indices])
    last = np.cumsum(indices) - 1
    rows, columns = np.array(
        [
            (last[i], state)
            for i, index in enumerate(indices)
            for state in range(len(series))
            if depth[state] < index + (i > series[state])
        ]
    ).T
    placement = np.zeros((len(series), len(series), len(rows)))
    placement[rows, columns, np.arange(len(rows))] = 1.0
    shift = np.diag((depth[1:] > 0).astype(float), k=1)
    return Echelon(
        indices, series, depth, (rows, columns), shift, placement, drivers or len(indices)
    )
