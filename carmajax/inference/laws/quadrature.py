"""The noise ∫ exp(A s) G dL(s) of each step, as a sum of independent increments of the driver."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from carmajax.inference.laws.recursion import Recursion
from carmajax.linalg.flow import by_doubling

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# A panel spans this many time scales of the fastest mode that is not yet forgotten, which a mode is
# after so many of its own. Far back, panels grow by this share of their age.
_SPAN, _FORGOTTEN, _GROWTH = 2.0, 8.0, 1 / 16
_DIGITS = 26  # binary ones, of each response
_MOST_IMPULSES = 512  # in discrete time


class Impulses(NamedTuple):
    """Each is the state's response to an increment of the whitened driver over a duration."""

    owners: Int[np.ndarray, " j"]  # places among the steps that were asked for
    responses: Float[np.ndarray, "j k i"]
    durations: Float[np.ndarray, " j"]


def _edges(poles: np.ndarray, longest: float) -> np.ndarray:
    """Return the ages between panels, up to `longest` or until all is forgotten."""
    edges = [0.0]
    while (age := edges[-1]) < longest and len(live := poles[-poles.real * age < _FORGOTTEN]):
        edges.append(min(age + max(_SPAN / (abs(live).max() + 1e-300), _GROWTH * age), longest))
    return np.array(edges)


class Quadrature:
    """Gauss's rule over the age s. All steps share its whole panels, and have a last one each."""

    def __init__(self, filtered: Recursion) -> None:
        self._dynamics, size = filtered.dynamics, len(filtered.inputs)
        self._inputs = np.pad(filtered.inputs, ((0, len(self._dynamics) - size), (0, 0)))
        lengths = np.diff(filtered.times, prepend=filtered.times[0]).clip(0.0)
        self._of_model = np.arange(len(self._dynamics)) < size
        self._restarts, self._continuous = filtered.restarts, filtered.continuous
        poles = np.linalg.eigvals(self._dynamics[:size, :size])
        decays = -poles.real if self._continuous else -np.log(abs(poles) + 1e-300)
        past = (
            _FORGOTTEN / decays.min() + size * (not self._continuous) if filtered.stationary else 0
        )
        # Single precision makes the steps of a grid equal.
        lengths = np.where(self._restarts, past, lengths).astype("float32").astype(float)
        self._lengths, self._kinds = np.unique(lengths, return_inverse=True)
        if not self._continuous:
            self._counts = np.minimum(np.round(self._lengths), _MOST_IMPULSES).astype(int)
            responses = [self._inputs]
            for _ in range(self._counts.max() - 1):
                responses.append(self._dynamics @ responses[-1])
            self._shared = np.array(responses), np.ones(len(responses))
            return
        self._fastest = abs(poles).max()
        edges = _edges(np.linalg.eigvals(self._dynamics), self._lengths[-1])
        self._lengths = np.minimum(self._lengths, edges[-1])
        whole = np.searchsorted(edges, self._lengths, side="right") - 1
        self._counts, self._starts = len(_NODES) * whole, edges[whole]
        self._shared = self._panels(edges[:-1], edges[1:])
        self._last = np.zeros((len(whole), len(_NODES), *self._inputs.shape))
        self._missing = self._lengths > self._starts

    def _panels(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ages = starts[:, None] + np.outer(ends - starts, (_NODES + 1) / 2)
        doublings = _DIGITS + int(np.log2(1 + self._fastest * ends.max(initial=0.0)))
        responses = (
            by_doubling(self._dynamics, None, ages.ravel(), doublings).transition @ self._inputs
        )
        return np.asarray(responses), np.outer(ends - starts, _WEIGHTS / 2).ravel()

    def _last_panels(self, kinds: np.ndarray) -> Impulses:
        if len(new := np.unique(kinds[self._missing[kinds]])):
            responses = self._panels(self._starts[new], self._lengths[new])[0]
            self._last[new] = responses.reshape(len(new), *self._last.shape[1:])
            self._missing[new] = False
        widths = self._lengths[kinds] - self._starts[kinds]
        owners = np.flatnonzero(widths)
        return Impulses(
            owners.repeat(len(_NODES)),
            self._last[kinds[owners]].reshape(-1, *self._inputs.shape),
            np.outer(widths[owners], _WEIGHTS / 2).ravel(),
        )

    def driven(self, steps: Int[np.ndarray, " q"]) -> np.ndarray:
        """Return which states the driver moves in each step. A start has no window's integral."""
        return self._of_model[None] | ~self._restarts[steps, None]

    def impulses(self, steps: Int[np.ndarray, " q"]) -> Impulses:
        kinds = self._kinds[steps]
        counts = self._counts[kinds]
        owners = np.arange(len(steps)).repeat(counts)
        nodes = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        parts = Impulses(owners, *(x[nodes] for x in self._shared))  # type: ignore[call-arg]
        if self._continuous:
            parts = Impulses(*map(np.concatenate, zip(parts, self._last_panels(kinds))))
        return parts._replace(responses=parts.responses * self.driven(steps)[parts.owners, :, None])
