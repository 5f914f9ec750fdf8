"""The jobs that fit resampled or simulated structural VARMA data."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Call, Task
from carmajax.core.types import Record
from carmajax.data.inputs import as_values
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.refits.replication import outcome
from carmajax.simulation.experiment import Experiment, draw_numbered
from carmajax.svarma.estimation.estimate import conclude, labels_for
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.search import search
from carmajax.svarma.model import SVARMA
from carmajax.svarma.simulation import continued

# A shock this close to zero is one that a density's kink has pulled there.
_ON_KINK = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Resampler:
    problem: Problem
    model: SVARMA
    shocks: Float[np.ndarray, "m d"]
    seed: list[int]

    def draw(self, index: int) -> Float[np.ndarray, "m d"]:
        rng = np.random.default_rng([index, *self.seed])
        shocks = rng.choice(self.shocks, len(self.shocks))
        # A kink puts about one shock for each parameter at exactly zero. Refits would cling to such
        # an atom and vary too little, so those shocks are drawn again from the others.
        for density, drawn, pool in zip(self.model.shocks, shocks.T, self.shocks.T):
            if density.kinked:
                stuck = abs(drawn) < _ON_KINK
                drawn[stuck] = rng.choice(pool[abs(pool) >= _ON_KINK], stuck.sum())
        # A fitted intercept has already centred the shocks, in the sense of the density's score.
        return shocks if self.problem.mean else shocks - self.shocks.mean(axis=0)

    def __call__(self, index: int) -> Task[Record]:
        past = self.problem.values[: self.problem.first]
        values = np.vstack([past, continued(self.model, past, self.draw(index))])
        problem = self.problem.replace(values=values, starts=1)
        best = yield from search(problem, [problem.locate(self.model)])
        parts = problem.parts(best.z, labels_for(problem, best.z, self.model._impact()))
        return {
            **{name: getattr(parts, name) for name in ("ar", "ma", "impact")},
            "params": parts.params(problem.scheme),
            "converged": bool(best.converged),
            "circle": bool(problem.on_circle(best.z).any()),
        }


@dataclasses.dataclass(frozen=True, eq=False)
class StructuralReplicator:
    """The job of a study. The truth only labels the shocks of a finished fit."""

    plan: Experiment
    key: jax.Array
    truth: SVARMA
    methods: dict[str, Problem]

    def __call__(self, index: int) -> Task[Record]:
        (y,) = yield [Call(draw_numbered, (self.plan, self.key, np.asarray(index)))]
        values, found = as_values(y)[0], {}
        for label, way in self.methods.items():
            found[label] = yield from outcome(self._fit(way.replace(values=values)))
        return {"fits": found}

    def _fit(self, problem: Problem) -> Task[Estimate]:
        best = yield from search(problem)
        return (yield from conclude(problem, best, self.truth._impact()))
