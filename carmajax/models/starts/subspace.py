"""A continuous-time state space fit by linear algebra alone: canonical variate analysis."""

import numpy as np
from jaxtyping import Float

from carmajax.models.starts.summaries import Summaries

_HORIZON = 24


class Subspace:
    """The state is the present row, with linear combinations of the rows before it."""

    def __init__(self, summaries: Summaries, stride: int = 1) -> None:
        values, step = summaries.gridded
        self.step, self.columns = step * stride, values.shape[1]
        self.slowest = 1 / summaries.span
        self.horizon = int(np.clip(len(values) // (10 * self.columns * stride), 2, _HORIZON))
        padded = np.concatenate([values, np.zeros(((2 * self.horizon + 1) * stride, self.columns))])
        lags = range(0, (2 * self.horizon + 1) * stride, stride)
        forward = np.stack([padded[k : k + len(values)].T @ values for k in lags]) / len(values)
        forward[0] += 1e-12 * np.diag(forward[0].diagonal())
        self._two_sided = np.concatenate([forward, forward[:0:-1].mT])

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of the rows at the time offsets `first` with those at `second`."""
        blocks = self._two_sided[np.subtract.outer(first, second)]
        return blocks.transpose(0, 2, 1, 3).reshape(len(first) * self.columns, -1)

    def variates(self, horizon: int) -> Float[np.ndarray, "m m"]:
        """Rows of weights on the past, by how much they add to the present in predicting."""
        ahead = np.arange(1, min(horizon, self.horizon) + 1)
        offsets = np.concatenate([[0], -ahead, ahead])
        joint, d = self._covariance(offsets, offsets), self.columns
        given = joint[d:, d:] - joint[d:, :d] @ np.linalg.solve(joint[:d, :d], joint[:d, d:])
        m = len(given) // 2
        past, future = (
            np.linalg.inv(np.linalg.cholesky(x)) for x in (given[:m, :m], given[m:, m:])
        )
        return np.linalg.svd(future @ given[m:, :m] @ past.T)[2] @ past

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

    def realise(self, weights: Float[np.ndarray, "k m"]) -> tuple[np.ndarray, np.ndarray]:
        """A and B, for a unit-variance driver, of the state whose first d entries are the data."""
        d = self.columns
        picker = np.zeros((d + len(weights), d + weights.shape[1]))
        picker[:d, :d], picker[d:, d:] = np.eye(d), weights
        offsets = -np.arange(picker.shape[1] // d)
        covariance = picker @ self._covariance(offsets, offsets) @ picker.T
        lagged = picker @ self._covariance(offsets + 1, offsets) @ picker.T
        roots, vectors = np.linalg.eig(np.linalg.solve(covariance, lagged.T).T)
        # A negative root has no real logarithm, and stands for a quick decay.
        roots = np.where((roots.imag == 0) & (roots.real < 0), 0.2 * abs(roots), roots) + 0j
        decay = np.clip(-np.log(abs(roots) + 1e-300), self.slowest * self.step, 4.0)
        poles = (-decay + 1j * np.clip(np.angle(roots), -3.0, 3.0)) / self.step
        drift = (vectors * poles @ np.linalg.inv(vectors)).real
        root = np.linalg.cholesky(covariance)
        white = np.linalg.solve(root, drift @ root)
        sizes, directions = np.linalg.eigh(-(white + white.T))
        return drift, root @ directions[:, -d:] * np.sqrt(np.maximum(sizes[-d:], 1e-3 * sizes[-1]))
