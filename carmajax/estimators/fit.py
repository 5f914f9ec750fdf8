"""One whole fit, from a specification and observations."""

from collections.abc import Sequence

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Record
from carmajax.data.observations import Observations
from carmajax.data.warnings import data_warnings
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.specification import Specification
from carmajax.estimators.status import Status
from carmajax.models.base import Model

# Doubts that may stem from tracing, and after which a fit begins afresh.
_TRACED_FAULTS = int(Status.INVALID | Status.PRECISION)


def fitting(
    spec: Specification,
    data: Observations,
    guesses: Sequence[Model] = (),
    early: Outcome | None = None,
) -> Task[Estimate]:
    """A task that a batch can interleave with others.

    `guesses` are further start values, and `early` is the outcome of a batch's first stage.
    """
    problem = make_problem(spec, data)
    if early is not None and not early.status & _TRACED_FAULTS:
        problem = problem.replace(early=early)
    problem = problem.replace(guesses=(*problem.guesses, *(np.asarray(x.params) for x in guesses)))
    return with_data_warnings((yield from METHODS[spec.method].estimate(problem)), spec, data)


def with_data_warnings(estimate: Estimate, spec: Specification, data: Observations) -> Estimate:
    model = estimate.model
    zero_mean = not (spec.mean or data.design(spec.trend).size) and model._space().mean is None
    # Without a stationary law, a path may stay far from its mean.
    return estimate.warned(data_warnings(data, zero_mean and model._system().initial is None))


def member_record(
    spec: Specification, data: Observations | Record, early: Outcome | None = None
) -> Task[Record]:
    """The job of a batch. A member whose data were refused is its failure's record already."""
    if not isinstance(data, Observations):
        return data
    return (yield from fitting(spec, data, early=early)).record()
