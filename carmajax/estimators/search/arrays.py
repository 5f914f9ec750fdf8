"""A problem as the compiled stages of a fit take it."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array, Optimizer, Scalar
from carmajax.estimators.layout import Layout
from carmajax.estimators.search.convergence import Optimum, polish
from carmajax.estimators.search.objective import Objective
from carmajax.estimators.search.optimiser import Loss
from carmajax.estimators.search.race import Pool
from carmajax.inference.scores import Derivatives
from carmajax.likelihood.series import Series
from carmajax.models.cadence import Cadence

# An estimate that rests on a wall, as a pure sinusoid's does, has converged if no more
# log-likelihood than this lies beyond.
_SLIGHT = 0.25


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
    cov_type: str = static()
    optimizer: Optimizer | None = static()
    oscillates: bool = static()  # see `Sample`
    cov_lags: int | None = static()

    @property
    def nobs(self) -> Int[Array, ""]:
        """The number of rows that hold a value."""
        seen = self.series.seen
        return self.series.rows if self.complete else backend(seen).asarray(seen.any(axis=1).sum())

    @property
    def is_plain(self) -> bool:
        """See `Sample`."""
        usual = self.series.schedule is None and self.series.plan.initial == "stationary"
        return self.stationary and usual

    @property
    def log_jacobian(self) -> Scalar:
        """What turns a log-likelihood in standard units into one in the user's.

        It takes every entry to count; see `Layout.uncounted`.
        """
        counts = self.series.rows if self.complete else self.series.seen.sum(axis=0)
        return -(counts * backend(self).log(self.layout.units.scale)).sum()

    @property
    def flat(self) -> tuple[bool, ...]:
        """Which of the means and slopes are estimated."""
        columns = len(self.layout.units.scale)
        return self.free[
            self.layout.coordinates.size : len(self.free) - columns * self.layout.jitter
        ]

    def without(self, flags: Bool[Array, "n d"]) -> "ArrayProblem":
        """With these values missing, and for the filter for gaps even if there are none."""
        series = self.series.planned(steady=False)
        values = backend(flags, series).where(flags, 0.0, series.values)
        series = series.replace(values=values, seen=series.seen & ~flags)
        return dataclasses.replace(self, series=series, complete=False)

    def scales(self, z: Array) -> Array:
        return self.layout.scales(z, np.array(self.free))

    def objective(self, loss: Loss, data: PyTree) -> Objective:
        """Of `loss(z, (layout, data))`, which is an average over the rows."""
        admissible = partial(self.layout.is_admissible, self.cadence.rates.nyquist)
        return Objective(
            loss, (self.layout, data), self.nobs, self.scales, self.optimizer, admissible
        )

    def polished(
        self,
        loss: Loss,
        data: PyTree,
        pool: Pool,
        differentiate: Callable[[Array, Array], Derivatives],
        metric: Callable[[Array, Array], Array] | None = None,
    ) -> Optimum:
        """The minimum-phase optimum of this pool, with the parameters of its rivals."""
        own = dataclasses.replace(self.objective(loss, data), metric=metric)
        unit_free = self.layout.coordinates.unit_free

        def against_walls(z: Array, directions: Array) -> Derivatives:
            found = differentiate(z, directions)
            push = self.nobs * jax.grad(lambda x: 1.0 * self.layout.penalty(x))(z) @ directions
            return found._replace(
                gradient=found.gradient + push * (backend(push).abs(push).max() < _SLIGHT)
            )

        found = polish(own, pool, self.free, self.layout.canonical, against_walls, unit_free)
        if found.rivals is None or (self.layout.coordinates.is_simple and not self.oscillates):
            return found._replace(rivals=None)
        return found._replace(rivals=jax.vmap(self.layout.params)(found.rivals))
