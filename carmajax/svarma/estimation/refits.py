"""The jobs that fit resampled or simulated structural VARMA data."""

import dataclasses
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import to_host
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Record
from carmajax.data.inputs import as_values
from carmajax.estimators.refits.replication import outcome, study_record
from carmajax.estimators.search.convergence import require_optima
from carmajax.simulation.experiment import Experiment, draw_numbered
from carmajax.svarma.estimation.estimate import conclude, labels_for, settle
from carmajax.svarma.estimation.location import recentred
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.resampled import Origin, refit
from carmajax.svarma.estimation.search import search
from carmajax.svarma.model import SVARMA

# A shock this close to zero is one that a density's kink has pulled there.
_ON_KINK = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Resampler:
    problem: Problem
    model: SVARMA
    shocks: Float[np.ndarray, "m d"]
    seed: list[int]
    slopes: Float[np.ndarray, "k d"]
    averages: Float[np.ndarray, " d"] | float = 0.0  # what the fit took from its skewed shocks

    def draw(self, index: int) -> Float[np.ndarray, "m d"]:
        rng = np.random.default_rng([index, *self.seed])
        shocks = rng.choice(self.shocks, len(self.shocks))
        # A kink puts about one shock for each parameter at exactly zero. Refits would cling to such
        # an atom and vary too little, so those shocks are drawn again from the others.
        kinks = -np.broadcast_to(self.averages, len(self.model.shocks))
        for density, kink, drawn, pool in zip(self.model.shocks, kinks, shocks.T, self.shocks.T):
            if density.kinked:
                stuck = abs(drawn - kink) < _ON_KINK
                drawn[stuck] = rng.choice(pool[abs(pool - kink) >= _ON_KINK], stuck.sum())
        # A fitted intercept has already centred the shocks, in the sense of the density's score.
        return shocks if self.problem.mean else shocks - self.shocks.mean(axis=0)

    @cached_property
    def origin(self) -> Origin:
        problem, z = self.problem, self.problem.locate(self.model, self.slopes).z
        return to_host(Origin(problem.stage(), z, problem.scales()))

    def drawn(self, indices: np.ndarray) -> Float[np.ndarray, "r n d"]:
        """The padded shocks of these replicates."""
        extra = len(self.origin.stage.used) - len(self.shocks)
        numbers, places = np.unique(indices, return_inverse=True)
        return np.pad([self.draw(i) for i in numbers.tolist()], ((0, 0), (0, extra), (0, 0)))[
            places
        ]

    def __call__(self, index: int, early: tuple | None = None) -> Task[Record]:
        """`early` is given only for a replicate that a batch's first stage found not valid."""
        if early is None:
            shocks = self.drawn(np.array([index]))[0]
            ((optima, valid),) = yield [Call(refit, (self.origin, shocks))]
        if early is not None or not valid:
            require_optima([])
        return self.record(index, optima)

    def record(self, index: int, optima: tuple) -> Record:
        """The optimum without a barrier, unless it or the one before rests on the unit circle."""
        problem = self.problem
        circle = [bool(problem.on_circle(z).any()) for z in optima[0]]
        z, converged, averages = (x[0 if any(circle) else 1] for x in optima)
        z = recentred(problem, z, averages * (self.averages != 0))
        parts = problem.parts(z, labels_for(problem, z, self.model._impact()))
        return {
            **{name: getattr(parts, name) for name in ("ar", "ma", "impact")},
            "params": parts.params(problem.scheme),
            "converged": bool(converged),
            "circle": circle[0],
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
        values, fits = as_values(y)[0], {}
        for label, way in self.methods.items():
            fits[label] = yield from outcome(self._fit(way.replace(values=values)))
        return {"fits": fits}

    def _fit(self, problem: Problem) -> Task[Record]:
        """With the estimates and errors of a user, who lacks the truth, under "unaided"."""
        settled = yield from settle(problem, (yield from search(problem)))
        z, truth = np.asarray(settled[0].z), self.truth
        unaided, matched = (labels_for(problem, z, x) for x in (None, truth._impact()))
        fit = users = yield from conclude(problem, settled, unaided)
        if np.any(unaided.order != matched.order) or np.any(unaided.signs != matched.signs):
            fit = yield from conclude(problem, settled, matched)
        aim = labels_for(problem, z, as_reported(truth, problem)._impact())
        known = dict(zip(users.names, zip(users.params, users.stderr)))
        return study_record(fit) | {
            "warnings": users.warnings,
            "unaided": np.array([known.get(x, (np.nan, np.nan)) for x in fit.names]).T,
            "relabelled": bool(np.any(unaided.order != aim.order)),
        }


def as_reported(model: SVARMA, problem: Problem) -> SVARMA:
    """A true model, with its shocks in the order that endless data would give."""
    return model if problem.structural else model.identified(problem.scheme)
