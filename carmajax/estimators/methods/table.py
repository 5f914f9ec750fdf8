"""The estimators that `fit` offers. A new one is a new file and a line here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from carmajax.core.tasks import Task
from carmajax.core.types import Array
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods import qml, weighted, whittle
from carmajax.estimators.methods.robust import indirect, refined
from carmajax.estimators.outcome import Outcome, Pilot
from carmajax.estimators.problem import Problem


class Pure(NamedTuple):
    """An estimator as functions of a traced problem."""

    solve: Callable[[Problem], Outcome]
    # At z: what is minimised, and the log-likelihood. They give the estimate's derivatives, without
    # which it serves batches alone.
    criteria: Callable[[Problem, Array], tuple[Array, Array]] | None = None
    require: Callable[[Problem], None] = lambda problem: None  # refuses what it cannot solve
    # The problem whose `criteria` those are, if a pilot fit sets it.
    posed: Callable[[Problem, Pilot | None], Problem] = lambda problem, pilot: problem
    has_pilot: Callable[[Problem], bool] = lambda problem: False


class Method(NamedTuple):
    title: str
    estimate: Callable[[Problem], Task[Estimate]]
    options: tuple[str, ...] = ()  # the keywords of `fit` that only this estimator takes
    robust: bool = False  # whether the data must be standardised by medians
    pure: Pure | None = None


def _pilot(problem: Problem) -> Task[Estimate]:
    return (weighted if problem.sample.continuous else qml).estimate(problem)


METHODS = {
    "qml": Method("quasi-maximum likelihood", qml.estimate, pure=Pure(qml.solve, qml.criteria)),
    "reml": Method(
        "restricted maximum likelihood",
        partial(qml.estimate, restricted=True),
        pure=Pure(
            partial(qml.solve, restricted=True),
            partial(qml.criteria, restricted=True),
            qml.require_design,
        ),
    ),
    "weighted": Method(
        "weighted quasi-maximum likelihood",
        weighted.estimate,
        pure=Pure(
            weighted.solve, qml.criteria, weighted.require, weighted.posed, weighted.has_pilot
        ),
    ),
    # This is its pilot fit, which `drivers.joint` goes on from.
    "non_gaussian": Method("the innovations' own likelihood", _pilot),
    "whittle": Method(
        "Whittle's likelihood",
        whittle.estimate,
        ("taper", "debiased"),
        pure=Pure(whittle.solve, whittle.criteria, whittle.require),
    ),
    "adjusted_whittle": Method(
        "the adjusted Whittle function", whittle.estimate_adjusted, ("taper",)
    ),
    "indirect": Method(
        "robust indirect inference",
        indirect.estimate,
        indirect.OPTIONS,
        True,
        Pure(indirect.solve, require=indirect.require),
    ),
    "robust": Method(
        "likelihood without outliers",
        refined.estimate,
        refined.OPTIONS,
        True,
        Pure(refined.solve, require=refined.require),
    ),
}
