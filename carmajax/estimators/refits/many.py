"""Compiled fits of many data sets: which specifications allow them, and how they are read."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.sizes import LONG
from carmajax.core.types import Array
from carmajax.data.observations import Observations
from carmajax.data.rows import Rows
from carmajax.data.warnings import zero_mean_warnings
from carmajax.estimators.estimate import Estimate, Naming, describe
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.pure import solve
from carmajax.estimators.search.first import is_wide
from carmajax.estimators.specification import Specification
from carmajax.estimators.status import UNSETTLED, Status
from carmajax.inference.wald import standard_errors
from carmajax.models.wrappers.base import layer_of
from carmajax.models.wrappers.factors import Factors


def compiled_piece(spec: Specification, example: Observations) -> int:
    """Return `Problem.piece` for data like these; zero if no whole compiled fit would gain."""
    pure = METHODS[spec.method].pure
    plain = all(isinstance(x, str | int | float | None) for x in spec.options.values())
    plain &= spec.driver is None and not example.courses and example.classes is None
    if pure is None or not plain or spec.periods or spec.lags or len(example.values) > LONG:
        return 0
    try:
        problem = make_problem(spec, example)
        pure.require(problem)
    except ValueError:  # each member then says so for itself
        return 0
    if layer_of(problem.template, Factors):  # the host checks the loadings
        return 0
    # A panel's rows are compiled with times that only show its time scales.
    timed = (spec.trend and spec.grouped) or (spec.trend > 1 and example.windows is not None)
    return problem.piece * (problem.relaxed is None and not timed and not is_wide(problem.arrays))


def first_stage(
    spec: Specification, rows: Rows, worded: bool = True
) -> tuple[Outcome, Bool[Array, ""]]:
    """A member's outcome, and whether `fit` would return it. To be traced.

    If it is to be `worded`, a narrow peak is left to the host, which has to weigh it.
    """
    outcome = solve(spec, rows)
    return outcome, (outcome.status & (UNSETTLED | worded * int(Status.PEAK))) == 0


def estimate_of(outcome: Outcome, naming: Naming, data: Observations) -> Estimate:
    """A settled outcome in full. `data` name the columns."""
    labels = [
        data.column_label(int(j)) for j in np.flatnonzero(np.asarray(outcome.evidence.offset))[:1]
    ]
    return describe(outcome, naming, len(data.values)).warned(zero_mean_warnings(labels))


class Outcomes(NamedTuple):
    """Settled outcomes, stacked."""

    members: Int[np.ndarray, " m"]
    stacked: Outcome
    naming: Naming

    @property
    def params(self) -> Float[np.ndarray, "m k"]:
        return np.asarray(self.stacked.params)[:, self.naming.named]

    @property
    def stderr(self) -> Float[np.ndarray, "m k"]:
        return standard_errors(np.asarray(self.stacked.cov))[:, self.naming.named]

    def doubtful(self) -> "Outcomes":
        """Those that have warnings."""
        kept = np.flatnonzero(self.stacked.status)
        return Outcomes(
            self.members[kept], jax.tree.map(lambda x: x[kept], self.stacked), self.naming
        )

    def estimate(self, place: int, data: Observations) -> Estimate:
        return estimate_of(jax.tree.map(lambda x: x[place], self.stacked), self.naming, data)
