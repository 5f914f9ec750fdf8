"""Laws of mean zero and variance one, and a table of them for the entries of a prediction."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Standard(abc.ABC):
    least = 0.0  # the least tail probability that it resolves

    @abc.abstractmethod
    def cdf(self, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def quantile(self, p: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def integral(self, x: np.ndarray) -> np.ndarray:
        """Return E max(x - X, 0), which is the integral of the distribution function."""

    @abc.abstractmethod
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a fine even grid, as far out as the law is resolved, and the probabilities."""

    @property
    def spread(self) -> float:
        """E |X - X'| / 2, for two independent draws."""
        x, masses = self.points()
        return float(masses @ self.integral(x))

    def shortfall(self, p: np.ndarray) -> np.ndarray:
        """Return the mean below the quantile, or for p > ½ that above it."""
        cut = self.quantile(p)
        lower = cut * p - self.integral(cut)
        return lower / np.where(p > 0.5, p - 1, p)

    def crps(self, x: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability score, E |X - x| - E |X - X'| / 2."""
        return 2 * self.integral(x) - x - self.spread


def _bell(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(abs(x), 50.0) ** 2) / np.sqrt(2 * np.pi)


class Normal(Standard):
    spread = np.pi**-0.5

    def cdf(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(x)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        from statistics import NormalDist  # SciPy would add to the time of a first forecast

        distinct, places = np.unique(p, return_inverse=True)
        return np.array(list(map(NormalDist().inv_cdf, distinct)))[places].reshape(np.shape(p))

    def integral(self, x: np.ndarray) -> np.ndarray:
        return x * self.cdf(x) + _bell(x)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        x, step = np.linspace(-20, 20, 2**15, retstep=True)
        return x, _bell(x) * step


NORMAL = Normal()


class Mixture(Standard):
    """An even mixture of normal laws."""

    def __init__(self, means: Float[np.ndarray, " s"], sds: Float[np.ndarray, " s"]) -> None:
        self._means, self._sds = means, np.maximum(sds, 1e-12)

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return np.subtract.outer(x, self._means) / self._sds

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return NORMAL.cdf(self._scores(x)).mean(axis=-1)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        each = self._means + np.multiply.outer(NORMAL.quantile(p), self._sds)
        low, high = each.min(axis=-1), each.max(axis=-1)
        for _ in range(32):
            middle = (low + high) / 2
            below = self.cdf(middle) < p
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def integral(self, x: np.ndarray) -> np.ndarray:
        return (NORMAL.integral(self._scores(x)) * self._sds).mean(axis=-1)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = (self._means - 7 * self._sds).min(), (self._means + 7 * self._sds).max()
        edges = np.linspace(low, high, 2049)
        return (edges[1:] + edges[:-1]) / 2, np.diff(self.cdf(edges))


class Laws(NamedTuple):
    """Entries that are alike share a law, which is made only when it is needed."""

    makers: Sequence[Callable[[], Standard]]
    kinds: Int[np.ndarray, "*entries"]

    @classmethod
    def normal(cls, shape: tuple[int, ...]) -> "Laws":
        return cls([Normal], np.zeros(shape, dtype=int))

    def each(
        self, function: Callable[[Standard, np.ndarray], np.ndarray], x: np.ndarray
    ) -> np.ndarray:
        """Return `function` of each entry's law and its values in x, whose last axes are theirs.

        Any further axis of the function's results comes last.
        """
        kinds, x = np.broadcast_arrays(self.kinds, x)
        order = np.argsort(kinds, axis=None, kind="stable")
        present, firsts = np.unique(kinds.ravel()[order], return_index=True)
        parts = np.split(x.ravel()[order], firsts[1:])
        results = np.concatenate(
            [function(self.makers[i](), part) for i, part in zip(present, parts)]
        )
        return results[np.argsort(order)].reshape(*x.shape, *results.shape[1:])
