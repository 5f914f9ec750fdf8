"""A continuous-time state space fit by linear algebra alone: canonical variate analysis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Scalar
from carmajax.linalg.eigen import eigenvalues, with_eigenvalues
from carmajax.models.sketch import Gridded

_HORIZON = 24


class Subspace(NamedTuple):
    """The state is the present row, with linear combinations of the rows before it."""

    covariances: Float[Array, "lags d d"]  # at the lags 0 to 2 horizon, and then at minus those
    step: Scalar
    slowest: Scalar

    @property
    def columns(self) -> int:
        return self.covariances.shape[-1]

    @property
    def horizon(self) -> int:
        return len(self.covariances) // 4

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> Array:
        """The covariance of the rows at the time offsets `first` with those at `second`."""
        blocks = self.covariances[np.subtract.outer(first, second)]
        return blocks.transpose(0, 2, 1, 3).reshape(len(first) * self.columns, -1)

    def variates(self, horizon: int) -> Float[Array, "m m"]:
        """Rows of weights on the past, by how much they add to the present in predicting."""
        linalg, ahead = backend(self).linalg, np.arange(1, min(horizon, self.horizon) + 1)
        offsets = np.concatenate([[0], -ahead, ahead])
        joint, d = self._covariance(offsets, offsets), self.columns
        given = joint[d:, d:] - joint[d:, :d] @ linalg.solve(joint[:d, :d], joint[:d, d:])
        m = len(given) // 2
        past, future = (linalg.inv(linalg.cholesky(x)) for x in (given[:m, :m], given[m:, m:]))
        return linalg.svd(future @ given[m:, :m] @ past.T)[2] @ past

    def filters(self, roots: np.ndarray, rng: np.random.Generator) -> Float[np.ndarray, "k m"]:
        """Weights that filter random mixtures of the series through these poles."""
        rows = []
        for root in roots[roots.imag >= 0]:
            mixture = rng.normal(size=self.columns) + 1j * rng.normal(size=self.columns) * bool(
                root.imag
            )
            weights = np.kron(np.exp(root * self.step * np.arange(self.horizon)), mixture)
            rows += [weights.real, weights.imag] if root.imag else [weights.real]
        return np.array(rows).reshape(len(roots), self.horizon * self.columns)

    def realise(self, weights: Float[Array, "k m"]) -> tuple[Array, Array]:
        """A and B, for a unit-variance driver, of the state whose first d entries are the data."""
        xp, d = backend(self, weights), self.columns
        present = np.eye(d, d + weights.shape[1])
        picker = xp.concatenate([present, xp.pad(weights, ((0, 0), (d, 0)))])
        offsets = -np.arange(picker.shape[1] // d)
        covariance = picker @ self._covariance(offsets, offsets) @ picker.T
        lagged = picker @ self._covariance(offsets + 1, offsets) @ picker.T
        transition = xp.linalg.solve(covariance, lagged.T).T
        roots = eigenvalues(transition)
        # A negative root has no real logarithm, and stands for a quick decay.
        usable = xp.where((roots.imag == 0) & (roots.real < 0), 0.2 * xp.abs(roots), roots)
        decay = xp.clip(-xp.log(xp.abs(usable) + 1e-300), self.slowest * self.step, 4.0)
        poles = (-decay + 1j * xp.clip(xp.angle(usable), -3.0, 3.0)) / self.step
        drift = with_eigenvalues(transition, roots, poles)
        return drift, sustaining(drift, xp.linalg.cholesky(covariance), d)


def sustaining(drift: Float[Array, "k k"], root: Float[Array, "k k"], drivers: int) -> Array:
    """The B with so many columns that comes nearest to keeping the covariance at root root'."""
    xp = backend(drift, root)
    white = xp.linalg.solve(root, drift @ root)
    sizes, directions = xp.linalg.eigh(-(white + white.T))
    spreads = xp.sqrt(xp.maximum(sizes[-drivers:], 1e-3 * sizes[-1]))
    return root @ directions[:, -drivers:] * spreads[None]


def subspace_horizon(rows: int, columns: int) -> int:
    return int(np.clip(rows // (10 * columns), 2, _HORIZON))


def subspace(data: Gridded, span: Scalar, horizon: int, stride: Array | int = 1) -> Subspace:
    """Of every `stride`-th row, looking up to `horizon` such rows back."""
    xp, (length, columns) = backend(data), data.values.shape
    transform = xp.fft.rfft(data.values.T, 2 * length)
    products = xp.fft.irfft(transform[:, None] * transform.conj()[None], 2 * length)
    lags = xp.minimum(stride * np.arange(2 * horizon + 1), length)
    forward = products[:, :, lags].transpose(2, 0, 1) / data.rows
    forward = forward * (1 + 1e-12 * np.eye(len(lags), 1)[:, :, None] * np.eye(columns)[None])
    return Subspace(xp.concatenate([forward, forward[:0:-1].mT]), data.step * stride, 1 / span)
