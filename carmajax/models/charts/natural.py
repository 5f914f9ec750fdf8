"""A model's own parameters as coordinates: for any model, and wherever some are held fixed."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from carmajax.models.base import Model
from carmajax.models.charts.chart import Units
from carmajax.models.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NaturalChart:
    """z = the parameters, in the user's units. An invalid model turns the line search back."""

    template: Model
    typical: Float[Any, " k"]  # the least step of each parameter; zero for a fixed one

    @property
    def size(self) -> int:
        return len(self.typical)

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        system = self.template.with_params(z)._system()
        return System(
            system.dynamics * units.time,
            system.diffusion * units.time,
            system.observation / units.scale[:, None],
            system.mean / units.scale,
            system.continuous,
        )

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return z

    def penalty(self, z: Float[Array, " k"]) -> float:
        return 0.0

    def model(self, params: np.ndarray) -> Model:
        return self.template.with_params(params)

    def locate(self, model: Model, units: Units) -> np.ndarray:
        return np.array(model.params)

    def canonical(self, z: np.ndarray, units: Units) -> np.ndarray:
        return z

    def scales(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.typical > 0, np.maximum(abs(z), self.typical), 0.0)

    def poles(self, z: np.ndarray, units: Units) -> np.ndarray:
        return np.asarray(self.model(z).poles) * units.time
