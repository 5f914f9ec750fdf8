"""The parts into which a fit's predictions fall, and sums of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from carmajax.core.validation import as_choice
from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.system import LEVEL

# What `component=` takes.
Component = str | Sequence[str]


class Chosen(NamedTuple):
    """What a prediction adds up."""

    parts: tuple[str, ...] | None  # of the system, with `LEVEL` for the mean; None for the whole
    inputs: tuple[str, ...] = ()
    trend: bool = False
    regression: bool = False

    @classmethod
    def whole(cls, fitted: FittedModel) -> "Chosen":
        return cls(None, tuple(x.name for x in fitted.data.courses), True, True)

    @property
    def is_known(self) -> bool:
        """Whether it holds no process, so that its only error is that of the estimates."""
        return self.parts is not None and set(self.parts) <= {LEVEL}

    def slopes(self, labels: Sequence[str], regressors: Sequence[str]) -> Bool[np.ndarray, " k"]:
        """Return which of these columns of a design count."""
        return np.array([self.regression if x in regressors else self.trend for x in labels], bool)


def own_names(fitted: FittedModel) -> list[str]:
    """Return those of a sum's parts, or "process" for any other model; and then the inputs'."""
    parts = [x.name for x in fitted.system.parts or ()] or ["process"]
    return parts + [x.name for x in fitted.data.courses]


def chosen(fitted: FittedModel, component: Component | None) -> Chosen:
    if component is None:
        return Chosen.whole(fitted)
    part_names = own_names(fitted)
    present = {"mean": True, "trend": fitted.spec.trend, "regression": fitted.data.variables}
    fixed = [name for name, x in present.items() if x]
    given = [component] if isinstance(component, str) or not np.iterable(component) else component
    names = [as_choice(x, "component", dict.fromkeys(part_names + fixed)) for x in given]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"component must name one or more distinct parts, got {component!r}")
    inputs = [x.name for x in fitted.data.courses]
    # A part that bears one of the fixed names is taken together with what that name stands for.
    parts = [x for x in part_names if x in names and x not in inputs] + [LEVEL] * ("mean" in names)
    counted = tuple(x for x in inputs if x in names)
    return Chosen(
        tuple(parts), counted, *(x in names and x in fixed for x in ("trend", "regression"))
    )
