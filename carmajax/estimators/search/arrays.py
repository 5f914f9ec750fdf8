"""A problem as the compiled stages of a fit take it."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from carmajax.core.arrays import backend, each_row, is_tracing, namespace, to_host
from carmajax.core.compiled import compiled, static
from carmajax.core.lanes.loops import ALONE, Lanes
from carmajax.core.lanes.target import target
from carmajax.core.tasks import Call, Kernel, Task
from carmajax.core.types import Array, Optimizer, Scalar
from carmajax.estimators.layout import Layout
from carmajax.estimators.search.convergence import Optimum, polish
from carmajax.estimators.search.multistart import (
    POLISH,
    Candidates,
    Objective,
    Refinement,
    multistart,
)
from carmajax.estimators.search.optimiser import Loss
from carmajax.estimators.search.settings import BATCH_LANES, BEYOND_BOUND, surrogate_budget
from carmajax.inference.scores import Derivatives
from carmajax.inference.terms.leverage import Scores, set_apart
from carmajax.likelihood.series import Series
from carmajax.linalg import masked
from carmajax.models.cadence import Cadence
from carmajax.models.sketch import Sketch

# From the layout, an objective's data, its number of rows, z and some directions.
Differentiate = Callable[[Layout, PyTree, Array, Array, Array], Derivatives]


class Criterion(NamedTuple):
    """What an estimator minimises, as the two programs that descend and differentiate it."""

    loss: Loss
    derivatives: Differentiate
    data: PyTree
    fixed_data: PyTree = None  # for the derivatives, if they can do without a part of `data`


def _with_bounds(
    derivatives: Differentiate, layout: Layout, data: PyTree, rows: Array, z: Array, steps: Array
) -> Derivatives:
    """Return the derivatives, with the gradient of any bound on which z merely rests."""
    plain = derivatives(layout, data, rows, z, steps)
    push = rows * jax.grad(lambda x: 1.0 * layout.penalty(x))(z) @ steps
    return plain._replace(gradient=plain.gradient + push * (abs(push).max() < BEYOND_BOUND))


@cache
def _differentiator(derivatives: Differentiate) -> Kernel:
    return compiled(partial(_with_bounds, derivatives))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArrayProblem:
    layout: Layout
    series: Series
    cadence: Cadence
    held: Float[Array, " k"]  # the fixed parameters, in the user's units
    free: tuple[bool, ...] = static()  # which parameters are estimated, and so which coordinates
    complete: bool = static()  # see `Sample.complete`
    continuous: bool = static()
    stationary: bool = static()
    on_stationary_path: bool = static()
    cov_type: str = static()
    optimizer: Optimizer | None = static()
    oscillates: bool = static()  # see `Sample`
    cov_lags: int | None = static()

    @property
    def nobs(self) -> Int[Array, ""]:
        """The number of rows that hold a value."""
        seen = to_host(self.series.seen)
        return self.series.rows if self.complete else backend(seen).asarray(seen.any(axis=1).sum())

    @property
    def log_jacobian(self) -> Scalar:
        """What turns a log-likelihood in standard units into one in the user's.

        It takes every entry to count; see `Layout.uncounted`.
        """
        counts = self.series.rows if self.complete else to_host(self.series.seen).sum(axis=0)
        return -(counts * backend(self).log(self.layout.units.scale)).sum()

    @property
    def flat(self) -> tuple[bool, ...]:
        """Which of the means and slopes are estimated."""
        columns = len(self.layout.units.scale)
        return self.free[
            self.layout.coordinates.size : len(self.free) - columns * self.layout.jitter
        ]

    @property
    def linear(self) -> Bool[np.ndarray, " f"]:
        """Which of the `directions` are those of a mean or a slope."""
        free, first = np.array(self.free), self.layout.coordinates.size
        return np.isin(np.arange(len(free)), first + np.arange(len(self.flat)))[free]

    def sketch(self, extras: Array) -> Sketch:
        """Return that of the values less the regression at these coordinates after the family's."""
        layout, series = self.layout, self.series.tight()
        slopes = layout.split(namespace().append(np.zeros(layout.coordinates.size), extras)).slopes
        values = series.adjusted(slopes, None).values * series.seen
        rows = values, series.seen, series.steps, series.noise
        return Sketch(
            *rows, self.cadence, self.complete, series.members, series.feed, series.schedule
        )

    def scores(self, derivatives: Derivatives) -> Scores:
        """Return the rows' scores as the sandwich takes them; in one series, without its gaps."""
        series = self.series.tight()
        rows = slice(len(series.seen))
        scores = Scores(derivatives.scores[rows])
        if derivatives.terms is not None:
            scores = set_apart(
                scores.usual, derivatives.terms.rows(rows), self.linear, series.members
            )
        if series.members is not None or self.complete:
            return scores
        return scores._replace(usual=masked.compacted(scores.usual, series.seen.sum(axis=1) > 0)[0])

    def without(self, flags: Bool[Array, "n d"]) -> "ArrayProblem":
        """With these values missing, and for the filter for gaps even if there are none."""
        series = self.series.planned(steady=False)
        values = backend(flags, series).where(flags, 0.0, series.values)
        series = series.replace(values=values, seen=series.seen & ~flags)
        return dataclasses.replace(self, series=series, complete=False)

    def scales(self, z: Array) -> Array:
        return self.layout.scales(z, np.array(self.free))

    @property
    def lanes(self) -> Lanes:
        """How the members of a batch share a descent."""
        if not target().abreast:
            return ALONE
        return Lanes(BATCH_LANES, steps=surrogate_budget(sum(self.free)))

    def objective(self, loss: Loss, data: PyTree) -> Objective:
        """Of `loss(z, (layout, data))`, which is an average over the rows."""
        admissible = partial(self.layout.is_admissible, self.cadence.rates.nyquist)
        facts = (self.nobs, self.scales, self.optimizer, admissible)
        return Objective(loss, (self.layout, data), *facts, lanes=self.lanes)

    def directions(self, z: Array) -> Float[Array, "k f"]:
        """Return one natural step along each coordinate that moves."""
        return backend(z, self.layout).diag(self.scales(z))[:, np.array(self.free)]

    def differentiation(self, criterion: Criterion, z: Array, directions: Array) -> Call:
        """Return the call of the program that gives the `Derivatives` at z."""
        data = criterion.data if criterion.fixed_data is None else criterion.fixed_data
        rows = backend(self).asarray(1.0 * self.nobs)
        return Call(
            _differentiator(criterion.derivatives), (self.layout, data, rows, z, directions)
        )

    def announced(self, criterion: Criterion) -> list[Call]:
        """Return the notices that let the programs of `polished` compile side by side."""
        if is_tracing():
            return []
        z = np.zeros(len(self.free))
        differentiation = self.differentiation(criterion, z, self.directions(z))
        descent = self.objective(criterion.loss, criterion.data).descent(z, np.diag(z), 0.0, 0)
        return [x._replace(ahead=True) for x in (differentiation, descent)]

    def _objective(self, criterion: Criterion, inverse_hessian: Refinement | None) -> Objective:
        objective = self.objective(criterion.loss, criterion.data)
        return dataclasses.replace(objective, inverse_hessian=inverse_hessian)

    def searched(
        self, criterion: Criterion, candidates: Candidates, inverse_hessian: Refinement | None
    ) -> Task[Candidates]:
        """Return them after all rounds, which leaves `polished` only to examine them."""
        candidates = yield from multistart(
            self._objective(criterion, inverse_hessian), candidates, sum(self.free)
        )
        return candidates._replace(round=np.asarray(POLISH + 1))

    def polished(
        self,
        criterion: Criterion,
        candidates: Candidates,
        inverse_hessian: Refinement | None = None,
    ) -> Task[Optimum]:
        """Return the minimum-phase optimum of these candidates, with its rivals' parameters."""
        layout, coordinates = self.layout, self.layout.coordinates
        objective = self._objective(criterion, inverse_hessian)
        differentiate = partial(self.differentiation, criterion)
        optimum = yield from polish(
            objective, candidates, self.free, layout.canonical, differentiate, coordinates.unit_free
        )
        if optimum.rivals is None or (coordinates.is_simple and not self.oscillates):
            return optimum._replace(rivals=None)
        exist = backend(optimum.rivals).isfinite(optimum.rivals[:, 0])
        absent = np.full(len(self.free), np.nan)
        return optimum._replace(rivals=each_row(layout.params, optimum.rivals, exist, absent))
