"""Adding and removing a model's mean."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from carmajax.models.base import Model, column_names
from carmajax.models.parametric import Parametric


@dataclasses.dataclass(frozen=True)
class AppendedMean:
    """A user's build function, with the mean taken from further parameters."""

    build: Callable[[Any], Model]
    count: int

    def __call__(self, params: Any) -> Model:
        return with_mean(self.build(params[: self.count]), params[self.count :])


def with_mean(model: Model, mean: Any) -> Model:
    """The same model with this mean, of shape (d,), or with none."""
    if mean is None and getattr(model, "mean", None) is None:
        return model
    if not isinstance(model, Parametric):
        return dataclasses.replace(model, mean=mean)  # type: ignore[call-arg]
    build = AppendedMean(model.build, len(model.names))
    names = [*model.names, *column_names("mean", len(mean))]
    return Parametric(build, np.concatenate([model.values, mean]), names)
