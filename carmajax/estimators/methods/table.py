"""The estimators that `fit` offers. A new one is a new file and a line here."""

from collections.abc import Callable
from typing import NamedTuple

from carmajax.core.tasks import Task
from carmajax.core.types import Array
from carmajax.data.sample import Sample
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods import qml, whittle
from carmajax.estimators.methods.robust import indirect, refined
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.problem import Problem


class Pure(NamedTuple):
    """An estimator as functions of a traced problem."""

    solve: Callable[[Problem], Outcome]
    # At z: what is minimised, and the log-likelihood. They give the estimate's derivatives.
    criteria: Callable[[Problem, Array], tuple[Array, Array]]
    require: Callable[[Sample], None] = lambda sample: None  # refuses data that do not suit it


class Method(NamedTuple):
    title: str
    estimate: Callable[[Problem], Task[Estimate]]
    options: tuple[str, ...] = ()  # the keywords of `fit` that only this estimator takes
    robust: bool = False  # whether the data must be standardised by medians
    pure: Pure | None = None


METHODS = {
    "qml": Method("quasi-maximum likelihood", qml.estimate, pure=Pure(qml.solve, qml.criteria)),
    "whittle": Method(
        "Whittle's likelihood",
        whittle.estimate,
        ("taper", "debiased"),
        pure=Pure(whittle.solve, whittle.criteria, whittle.require_complete),
    ),
    "adjusted_whittle": Method(
        "the adjusted Whittle function", whittle.estimate_adjusted, ("taper",)
    ),
    "indirect": Method("robust indirect inference", indirect.estimate, indirect.OPTIONS, True),
    "robust": Method("likelihood without outliers", refined.estimate, refined.OPTIONS, True),
}
