"""Local searches from many starts: run all briefly, and finish the best few."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from carmajax.estimators.optimiser import Objective, Solution, minimiser
from carmajax.estimators.tasks import Call, Task

# Tolerances on twice the log-likelihood that is still to gain.
LOOSE, TIGHT = 1e-4, 1e-11
# Optima whose log-likelihoods are closer than this count as one.
SAME = 5e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Landscape:
    """An objective of order one, whose product with `count` is like minus a log-likelihood."""

    objective: Objective
    data: Any
    count: int
    scales: Callable[[np.ndarray], np.ndarray]  # a natural step in each coordinate, or zero
    optimizer: Any = None
    admissible: Callable[[np.ndarray], bool] = lambda z: True

    def descend(
        self, starts: Sequence[np.ndarray | Solution], tolerance: float, budget: int
    ) -> Task[list[Solution]]:
        """One local search from each start; a `Solution` goes on from where it stopped."""
        kernel, calls = minimiser(self.objective, self.optimizer), []
        limits = (np.asarray(tolerance / self.count), np.asarray(budget))
        for start in starts:
            z = start.z if isinstance(start, Solution) else start
            scales = self.scales(z)
            metric = start.inverse_hessian if isinstance(start, Solution) else np.diag(scales**2)
            calls.append(Call(kernel, (self.data, z, metric, scales, *limits)))
        return (yield calls) if calls else []

    def ranked(self, solutions: Sequence[Solution]) -> list[Solution]:
        """The distinct valid solutions, best first, with inadmissible ones after all others."""
        valid = sorted((s for s in solutions if np.isfinite(s.value)), key=lambda s: float(s.value))
        groups: dict[bool, list[Solution]] = {True: [], False: []}
        for solution in valid:
            group = groups[self.admissible(solution.z)]
            if not group or (solution.value - group[-1].value) * self.count > SAME:
                group.append(solution)
        return groups[True] + groups[False]

    def screen(self, starts: Sequence[np.ndarray], keep: int) -> Task[list[np.ndarray]]:
        """The starts with the lowest objective."""
        if len(starts) <= keep:
            return list(starts)
        values = yield from self.descend(starts, LOOSE, 1)
        return [starts[i] for i in np.argsort([s.value for s in values], kind="stable")[:keep]]

    def race(self, starts: Sequence[np.ndarray], finalists: int) -> Task[list[Solution]]:
        """Optima, best first, from the `finalists` starts that do best in a brief run."""
        if not starts:
            return []
        size = int(np.count_nonzero(self.scales(starts[0])))
        leaders: Sequence[np.ndarray | Solution] = starts
        if len(starts) > finalists:
            brief = yield from self.descend(starts, LOOSE, 4 + 3 * size)
            leaders = self.ranked(brief)[:finalists]
        finished = [s for s in leaders if isinstance(s, Solution) and s.converged]
        unfinished = [s for s in leaders if not (isinstance(s, Solution) and s.converged)]
        return self.ranked(finished + (yield from self.descend(unfinished, LOOSE, 30 * size)))

    def gain(self, new: Sequence[Solution], old: Sequence[Solution]) -> float:
        """How much log-likelihood the best of `new` adds to the best of `old`."""
        if not new or not old:
            return np.inf if new else 0.0
        return float(old[0].value - new[0].value) * self.count
