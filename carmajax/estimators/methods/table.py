"""The estimators that `fit` offers. A new one is a new file and a line here."""

from collections.abc import Callable
from typing import NamedTuple

from carmajax.core.tasks import Task
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.methods import qml, whittle
from carmajax.estimators.methods.robust import indirect, refined
from carmajax.estimators.problem import Problem


class Method(NamedTuple):
    title: str
    estimate: Callable[[Problem], Task[Estimate]]
    options: tuple[str, ...] = ()  # the keywords of `fit` that only this estimator takes
    robust: bool = False  # whether the data must be standardised by medians


METHODS = {
    "qml": Method("quasi-maximum likelihood", qml.estimate),
    "whittle": Method("Whittle's likelihood", whittle.estimate, ("taper", "debiased")),
    "adjusted_whittle": Method(
        "the adjusted Whittle function", whittle.estimate_adjusted, ("taper",)
    ),
    "indirect": Method("robust indirect inference", indirect.estimate, indirect.OPTIONS, True),
    "robust": Method("likelihood without outliers", refined.estimate, refined.OPTIONS, True),
}
