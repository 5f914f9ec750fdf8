"""A model's own parameters as coordinates: for any model, and wherever some are held fixed."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.models.base import Model
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.system import Response, System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NaturalCoordinates(Coordinates):
    """z = the parameters, in the user's units. An invalid model turns the line search back."""

    unit_free = False

    template: Model
    typical: Float[Array, " k"]  # the least step of each parameter; zero for a fixed one

    @property
    def size(self) -> int:
        return len(self.typical)

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        system = self.template.with_params(z)._system()
        system = dataclasses.replace(
            system,
            dynamics=system.dynamics * units.time,
            diffusion=system.diffusion * units.time,
            observation=system.observation / units.scale[:, None],
            mean=system.mean / units.scale,
            delays=None if system.delays is None else system.delays / units.time,
            between=None if system.between is None else system.between / units.scale[:, None],
        )
        scale = units.scale
        if system.start is not None:
            offset, cov = system.start
            start = offset / scale, cov / scale[:, None] / scale[None]
            system = dataclasses.replace(system, start=start)
        if system.noise is not None:
            system = dataclasses.replace(system, noise=system.noise / scale[:, None] / scale[None])
        if system.classes is not None:
            sizes = scale[np.array(system.class_series)]
            system = dataclasses.replace(system, classes=system.classes / sizes**2)
        if system.varying is not None:
            system = dataclasses.replace(system, varying=system.varying / scale[None, :, None])
        if system.slope is not None:
            system = dataclasses.replace(system, slope=system.slope * units.time / scale)
        if (response := system.response) is not None:
            rates = response.dynamics * units.time, response.entry * units.time
            response = Response(*rates, response.observation / scale[:, None])
            system = dataclasses.replace(system, response=response)
        if system.flat is None or not system.unit_roots:
            return system
        series, degrees = np.transpose(system.flat_labels)
        sizes = scale[series] / units.time ** (1.0 * degrees)
        return dataclasses.replace(system, flat=system.flat * sizes[None])

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return z

    def locate(self, params: Array, units: Units) -> Array:
        return params

    def scales(self, z: Array) -> Array:
        xp = backend(z, self)
        return xp.where(self.typical > 0, xp.maximum(abs(z), self.typical), 0.0)
