"""One whole fit, from a specification and observations."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from carmajax.core.tasks import Task, run
from carmajax.core.types import Record
from carmajax.data.observations import Observations
from carmajax.data.warnings import data_warnings
from carmajax.estimators.checks import peaks
from carmajax.estimators.checks.first_rows import FREED_START, OFF_START, is_off_start
from carmajax.estimators.checks.inputs import input_warnings
from carmajax.estimators.checks.loadings import loading_warnings
from carmajax.estimators.drivers.kept import require_usable, with_law
from carmajax.estimators.estimate import Estimate, model_at
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.lags import search as lags
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.specification import Specification
from carmajax.estimators.status import Status
from carmajax.models.base import Model

# Doubts that may stem from tracing, and after which a fit begins afresh.
_TRACED_FAULTS = int(Status.INVALID | Status.PRECISION)
# Near a grid a fast alias must gain this much log-likelihood, for many are tried.
_DECISIVE = 8.0


def is_decisive(slow: float, fast: float) -> bool:
    """Whether a log-likelihood beyond a near grid's limit is to be preferred to one within it."""
    return fast > slow + _DECISIVE


def _shortest_period(model: Model) -> float:
    return 2 * np.pi / (np.asarray(model.poles).imag.max() + 1e-300)


def fitting(
    spec: Specification,
    data: Observations,
    guesses: Sequence[Model] = (),
    early: Outcome | None = None,
) -> Task[Estimate]:
    """A task that a batch can interleave with others.

    `guesses` are further start values, and `early` is the outcome of a batch's first stage.
    """

    def attempt(spec: Specification, early: Outcome | None) -> Task[Estimate]:
        problem = make_problem(spec, data)
        require_usable(spec, problem.template)
        starts = (*problem.guesses, *(problem.completed(np.asarray(x.params)) for x in guesses))
        problem = problem.replace(guesses=starts, early=early)
        method = METHODS[spec.method].estimate
        if spec.lags is None:
            return (yield from method(problem))
        # So that a refusal comes before the first series' fit.
        if pure := METHODS[spec.method].pure:
            pure.require(problem)
        first = yield from fitting(*lags.first_series(dataclasses.replace(spec, driver=None), data))
        return (yield from lags.estimate(problem, spec.lags, first.params, method))

    estimate = yield from attempt(
        spec, None if early is None or early.status & _TRACED_FAULTS else early
    )
    if estimate.folded:
        # The user's own model, or fixed values, may lie beyond the limit already.
        shortest = estimate.details["periods"][0]
        given, outside = (
            x is not None and _shortest_period(x) < 0.99 * shortest
            for x in (spec.model, estimate.model)
        )
        if given or outside or (estimate.has_line and spec.starts != 1):
            beyond = yield from attempt(dataclasses.replace(spec, unfolded=True), None)
            estimate = (
                beyond if outside or is_decisive(estimate.loglik, beyond.loglik) else estimate
            )
    return completed(estimate, spec, data)


def completed(estimate: Estimate, spec: Specification, data: Observations) -> Estimate:
    """Return it with the warnings that need the data, and with any driver's law."""
    model, fitted = estimate.model, FittedModel(estimate, data, spec)
    estimate = peaks.checked(fitted).warned([OFF_START] * is_off_start(fitted))
    zero_mean = not (spec.mean or data.design(spec.trend).size) and model._space().mean is None
    # Without a stationary law, a path may stay far from its mean.
    stationary = model._system().initial is None and spec.initial == "stationary"
    zero_mean &= stationary and not data.courses
    estimate = estimate.warned(data_warnings(data, zero_mean))
    estimate = estimate.warned(input_warnings(fitted) + loading_warnings(fitted))
    return with_law(FittedModel(estimate, data, spec))


def whole_fit(spec: Specification, data: Observations) -> FittedModel:
    """Return a single fit. Unlike a batch's, its parameters may grow by those of a free start."""
    fitted = FittedModel(run(fitting(spec, data)), data, spec)
    if not is_off_start(fitted):
        return fitted
    spec = dataclasses.replace(spec, initial="free")
    return FittedModel(run(fitting(spec, data)).warned([FREED_START]), data, spec)


def member_record(
    spec: Specification, data: Observations | Record, early: Outcome | None = None
) -> Task[Record]:
    """The job of a batch. A member whose data were refused is its failure's record already."""
    if not isinstance(data, Observations):
        return data
    return (yield from fitting(spec, data, early=early)).record()


def recorded_estimate(spec: Specification, columns: int, record: Record) -> Estimate:
    """Return the estimate of a `member_record`."""
    return Estimate(
        model_at(spec.template(columns), record["params"], columns * spec.mean), **record
    )
