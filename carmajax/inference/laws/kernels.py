"""The error of a linear prediction as ∫ g dL plus Gaussian noise: its kernel g.

The adjoint of the filter carries an error's weights on the states back through the steps. What it
leaves behind when it stops counts as Gaussian, as measurement errors and random levels do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from carmajax.inference.laws.quadrature import Quadrature
from carmajax.inference.laws.recursion import Recursion

# A share of the variance below this is left behind, and so is all beyond so many steps.
_NEGLIGIBLE, _MOST_STEPS = 1e-4, 4096
# A kernel of more nodes keeps one for each range of this width in log |g|.
_MOST_NODES, _BIN = 128, 0.04


class Kernel(NamedTuple):
    """Of an error of variance one: Σ values[j]' L_j(durations[j]), and a normal rest."""

    values: Float[np.ndarray, "j i"]
    durations: Float[np.ndarray, " j"]

    @property
    def share(self) -> float:
        """The part of the variance that the driver gives."""
        return float(self.durations @ (self.values**2).sum(axis=1))

    def merged(self) -> "Kernel":
        """For a single input, return one of few nodes, with the same variance and kurtosis."""
        if len(self.durations) <= _MOST_NODES or self.values.shape[1] > 1:
            return self
        g = self.values[:, 0]
        bins = np.floor(np.log(np.maximum(abs(g) / (abs(g).max() + 1e-300), 1e-4)) / _BIN)
        keys, places = np.unique((1 - bins) * np.where(g < 0, -1, 1), return_inverse=True)
        second, fourth = (np.bincount(places, self.durations * g**x) + 1e-300 for x in (2, 4))
        return Kernel((np.sign(keys) * np.sqrt(fourth / second))[:, None], second**2 / fourth)


class Kernels(NamedTuple):
    """Those of several errors, with their nodes in one list."""

    size: int
    owners: Int[np.ndarray, " j"]  # rising
    values: Float[np.ndarray, "j i"]
    durations: Float[np.ndarray, " j"]
    depth: int = 0  # how many steps back they reach

    def at(self, i: int) -> Kernel:
        nodes = slice(*np.searchsorted(self.owners, [i, i + 1]))
        return Kernel(self.values[nodes], self.durations[nodes])

    def for_driver(self, dimension: int) -> "Kernels":
        """Return these for a driver of so many dimensions. The copies of a scalar one are nodes."""
        copies = self.values.shape[1] // dimension
        owners, durations = self.owners.repeat(copies), self.durations.repeat(copies)
        values = self.values.reshape(-1, dimension)
        kept = values.any(axis=1)
        return self._replace(owners=owners[kept], values=values[kept], durations=durations[kept])

    def integrals(self) -> Float[np.ndarray, "q 4"]:
        """Return ∫ |g|², and ∫ g³, ∫ g⁴ and ∫ g⁶ along one direction: what tells laws apart."""
        along = self.values @ np.sqrt(1.0 + np.arange(self.values.shape[1]))
        curves = ((self.values**2).sum(axis=1), along**3, along**4, along**6)
        sums = [np.bincount(self.owners, self.durations * x, self.size) for x in curves]
        return np.column_stack(sums).astype(float)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("qk,qk->q", a, b)


def _form(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("qi,qij,qj->q", vectors, matrices, vectors)


def later_weights(
    filtered: Recursion, steps: Int[np.ndarray, " q"], variances: Float[np.ndarray, " q"]
) -> Float[np.ndarray, "lags q"]:
    """Return the smoother's weights on the later innovations, for entries that were not seen."""
    crosses, weights = filtered.crosses[steps], []
    last, precisions = np.flatnonzero(filtered.seen).max(initial=0), filtered.precisions
    for lag in range(1, min(last - steps.min(), _MOST_STEPS) + 1):
        at, is_inside = np.minimum(steps + lag, last), steps + lag <= last
        crosses = np.einsum("qij,qj->qi", filtered.transitions[at], crosses) * is_inside[:, None]
        covariance = _dot(filtered.loadings[at], crosses)
        weights.append(covariance * precisions[at])
        crosses -= filtered.gains[at] * covariance[:, None]
        spreads = abs(filtered.covariances[at].diagonal(axis1=1, axis2=2)) + 1e-12 * abs(crosses)
        if np.all(crosses**2 <= 0.01 * _NEGLIGIBLE * variances[:, None] * spreads):
            break
    return np.reshape(weights, (-1, len(steps)))


def ahead(
    filtered: Recursion, steps: Int[np.ndarray, " q"], origins: Int[np.ndarray, " q"]
) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, " q"]]:
    """Return the mean and variance of the process at these steps, given those up to `origins`."""
    weights, at, variances = filtered.loadings[steps], steps, np.zeros(len(steps))
    while (moves := at > origins).any():
        variances += moves * _form(filtered.shocks[at], weights)
        moved = np.einsum("qi,qij->qj", weights, filtered.transitions[at])
        weights, at = np.where(moves[:, None], moved, weights), at - moves
    variances += _form(filtered.covariances[origins], weights)
    return _dot(weights, filtered.means[origins]), variances


class Errors(NamedTuple):
    """Of the predictions of the entries at some steps. By default they are innovations."""

    steps: Int[np.ndarray, " q"]
    variances: Float[np.ndarray, " q"]  # with any noise
    origins: Int[np.ndarray, " q"] | None = None  # the last step that each may use
    later: Float[np.ndarray, "lags q"] | None = None  # see `later_weights`


def _adjoint(
    filtered: Recursion, errors: Errors, other: Recursion | None
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each lag back, its steps, the errors' weights on their noise, and the variance left."""
    steps, _, origins, later = errors
    later = np.zeros((0, len(steps))) if later is None else later
    filters = [filtered] if other is None else [filtered, other]
    weights = np.zeros((len(filters), len(steps), len(filtered.dynamics)))
    for lag in range(-len(later), len(filtered.seen)):
        at = np.clip(steps - lag, 0, len(filtered.seen) - 1)
        used = True if origins is None else at <= origins
        direct = -later[-lag - 1] if lag < 0 else float(lag == 0)
        direct = direct - used * _dot(filters[-1].gains[at], weights[-1])
        weights = weights + direct[None, :, None] * np.array([x.loadings[at] for x in filters])
        on_noise = weights[0]
        weights = np.einsum(
            "fqi,fqij->fqj", weights, np.array([x.transitions[at] for x in filters])
        )
        left = _form(filtered.covariances[at - 1], weights[0])
        is_open = lag < 0 or (origins is not None and np.any(at - 1 > origins))
        yield lag, at, on_noise, np.full(len(left), 1e300) if is_open else left


def kernels(
    filtered: Recursion,
    errors: Errors,
    quadrature: Quadrature | None = None,
    negligible: float = _NEGLIGIBLE,
    most: int = _MOST_STEPS,
    other: Recursion | None = None,
) -> Kernels:
    """Return the kernels of these errors, which reach at `most` so many steps into the data.

    With `other`, they are the errors that its filter makes of this one's process.
    """
    quadrature, parts = quadrature or Quadrature(filtered), []
    scales = np.where(errors.variances > 0, errors.variances, np.inf) ** -0.5
    unseen = max(errors.steps.max() - np.flatnonzero(filtered.seen).max(initial=0), 0)
    unseen += 0 if errors.origins is None else (errors.steps - errors.origins).max()
    for lag, at, weights, left in _adjoint(filtered, errors, other):
        live = np.flatnonzero(weights.any(axis=1))
        weights = weights[live] * scales[live, None] * quadrature.driven(at[live])
        owners, responses, durations = quadrature.impulses(at[live])
        values = np.einsum("jk,jki->ji", weights[owners], responses)
        # The filter knows each step's variance exactly.
        rough = np.bincount(owners, durations * (values**2).sum(axis=1), len(live))
        exact = _form(filtered.shocks[at[live]], weights).clip(0.0)
        factors = np.divide(exact, rough, out=np.zeros(len(live)), where=rough > 0)
        parts.append((live[owners], values, durations * factors.clip(0.0, 2.0)[owners]))
        if lag >= most + unseen or np.all(left < negligible * errors.variances + (scales == 0)):
            break
    owners, values, durations = map(np.concatenate, zip(*parts))
    order = np.argsort(owners, kind="stable")
    return Kernels(len(scales), owners[order], values[order], durations[order], lag)
