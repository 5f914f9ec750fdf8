"""An objective, and local searches on it that the host directs."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array, Count, Optimizer
from carmajax.estimators.search.optimiser import Loss, minimiser
from carmajax.models.starts.search import RIVAL, SAME, Solution

# Tolerances on twice the log-likelihood that is still to gain.
LOOSE, TIGHT = 1e-4, 1e-11


def tamed(value: Float[Array, "*m"], columns: int) -> Float[Array, "*m"]:
    """An increasing map that leaves alone whatever fits standardised data as well as white noise.

    A poor start can have an astronomic objective, which Newton steps would wear down only by one
    power of e at a time.
    """
    excess = value - 2.0 * columns
    return jnp.where(excess > 0, 2.0 * columns + jnp.log1p(jnp.maximum(excess, 0.0)), value)


def _point(start: np.ndarray | Solution) -> np.ndarray:
    return start.z if isinstance(start, Solution) else start


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """An objective of order one, whose product with `count` is like minus a log-likelihood."""

    loss: Loss
    data: PyTree
    count: Count
    scales: Callable[[Array], Array]  # a natural step in each coordinate, or zero
    optimizer: Optimizer | None = None
    admissible: Callable[[Array], Array | bool] = lambda z: True
    # From a point and a rough metric to a better one, for the last descent.
    metric: Callable[[Array, Array], Array] | None = None

    def function(self, z: Array) -> Array:
        return self.loss(z, self.data)

    def descend(
        self, starts: Sequence[np.ndarray | Solution], tolerance: float, budget: int
    ) -> Task[list[Solution]]:
        """One local search from each start; a `Solution` goes on from where it stopped."""
        kernel, calls = minimiser(self.loss, self.optimizer), []
        limits = (np.asarray(tolerance / self.count), np.asarray(budget))
        for start in starts:
            z = _point(start)
            scales = self.scales(z)
            metric = start.inverse_hessian if isinstance(start, Solution) else np.diag(scales**2)
            calls.append(Call(kernel, (self.data, z, metric, scales, *limits)))
        return (yield calls) if calls else []

    def ranked(self, solutions: Sequence[Solution]) -> list[Solution]:
        """The distinct valid solutions, best first, with inadmissible ones after all others."""
        valid = sorted((s for s in solutions if np.isfinite(s.value)), key=lambda s: float(s.value))
        groups: dict[bool, list[Solution]] = {True: [], False: []}
        for solution in valid:
            group = groups[bool(self.admissible(solution.z))]
            if not group or (solution.value - group[-1].value) * self.count > SAME:
                group.append(solution)
        return groups[True] + groups[False]

    def screen(self, starts: Sequence[np.ndarray], keep: int) -> Task[list[np.ndarray]]:
        """The starts with the lowest objective."""
        if len(starts) <= keep:
            return list(starts)
        values = yield from self.descend(starts, LOOSE, 1)
        return [starts[i] for i in np.argsort([s.value for s in values], kind="stable")[:keep]]

    def race(self, starts: Sequence[np.ndarray | Solution], finalists: int) -> Task[list[Solution]]:
        """Optima, best first, from the `finalists` starts that do best in a brief run."""
        if not starts:
            return []
        size = int(np.count_nonzero(self.scales(_point(starts[0]))))
        leaders: Sequence[np.ndarray | Solution] = starts
        if len(starts) > finalists:
            brief = yield from self.descend(starts, LOOSE, 4 + 3 * size)
            leaders = self.ranked(brief)[:finalists]
        finished = [s for s in leaders if isinstance(s, Solution) and s.converged]
        unfinished = [s for s in leaders if not (isinstance(s, Solution) and s.converged)]
        return self.ranked(finished + (yield from self.descend(unfinished, LOOSE, 30 * size)))

    def refine(self, rough: Sequence[Solution], scored: bool) -> Task[list[Solution]]:
        """Optima from those of a stand-in that come near its best.

        A single candidate is left for the final polish, unless it must be `scored` now.
        """
        rivals = [x for x in rough[:3] if self.gain(rough, [x]) < RIVAL]
        if not rivals or (len(rivals) == 1 and not scored):
            return rivals
        return self.ranked((yield from self.descend(rivals, LOOSE, 30 * len(rivals[0].z))))

    def gain(self, new: Sequence[Solution], old: Sequence[Solution]) -> float:
        """How much log-likelihood the best of `new` adds to the best of `old`."""
        if not new or not old:
            return np.inf if new else 0.0
        return float((old[0].value - new[0].value) * self.count)
