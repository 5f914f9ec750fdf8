"""One whole fit, from a specification and observations."""

from collections.abc import Sequence

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Record
from carmajax.data.observations import Observations
from carmajax.data.warnings import data_warnings
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.specification import Specification
from carmajax.models.base import Model


def fitting(
    spec: Specification, data: Observations, guesses: Sequence[Model] = ()
) -> Task[Estimate]:
    """A task that a batch can interleave with others. `guesses` are further start values."""
    problem = make_problem(spec, data)
    problem = problem.replace(guesses=(*problem.guesses, *(np.asarray(x.params) for x in guesses)))
    return with_data_warnings((yield from METHODS[spec.method].estimate(problem)), spec, data)


def with_data_warnings(estimate: Estimate, spec: Specification, data: Observations) -> Estimate:
    model = estimate.model
    zero_mean = not (spec.mean or data.design(spec.trend).size) and model._space().mean is None
    # Without a stationary law, a path may stay far from its mean.
    return estimate.warned(data_warnings(data, zero_mean and model._system().initial is None))


def member_record(spec: Specification, data: Observations | Record) -> Task[Record]:
    """The job of a batch. A member whose data were refused is its failure's record already."""
    return (yield from fitting(spec, data)).record() if isinstance(data, Observations) else data
