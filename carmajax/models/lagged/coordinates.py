"""Coordinates for a process with lags."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.system import System


def echoed(system: System, lags: Array, scales: Array) -> System:
    xp = backend(system, lags, scales)
    observation = xp.append(1.0, scales)[:, None] * system.observation
    mean, delays = np.zeros(len(observation)), xp.append(0.0, lags)
    return dataclasses.replace(system, observation=observation, mean=mean, delays=delays)


def _first(units: Units) -> Units:
    return Units(units.time, units.centre[:1], units.scale[:1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LaggedCoordinates(Coordinates):
    """z = (the process's own, the lags, the logs of the scales), in standard units."""

    inner: Coordinates
    count: int = static()  # of the lags

    has_rivals = True
    size = property(lambda self: self.inner.size + 2 * self.count)
    may_alias = property(lambda self: self.inner.may_alias)
    unit_free = property(lambda self: self.inner.unit_free)

    @property
    def non_negative(self) -> np.ndarray:
        return np.append(self.inner.non_negative, np.repeat([False, True], self.count))

    @property
    def lag_places(self) -> range:
        return range(self.inner.size, self.inner.size + self.count)

    def _split(self, z: Array) -> tuple[Array, Array, Array]:
        return z[: self.inner.size], z[self.inner.size : -self.count], z[-self.count :]

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        own, lags, sizes = self._split(z)
        return echoed(self.inner.system(own, _first(units)), lags, backend(z).exp(sizes))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        xp, (own, lags, sizes) = backend(z, units), self._split(z)
        scales = xp.exp(sizes) * units.scale[1:] / units.scale[0]
        return xp.concatenate([self.inner.params(own, _first(units)), lags * units.time, scales])

    def locate(self, params: Array, units: Units) -> Array:
        xp, (own, lags, scales) = backend(params, units), self._split(params)
        sizes = xp.log(xp.abs(scales) * units.scale[0] / units.scale[1:])
        return xp.concatenate([self.inner.locate(own, _first(units)), lags / units.time, sizes])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.inner.penalty(self._split(z)[0])

    def canonical(self, z: Array, units: Units) -> Array:
        own = self.inner.canonical(self._split(z)[0], _first(units))
        return backend(own, z).concatenate([own, z[self.inner.size :]])

    def scales(self, z: Array) -> Array:
        own = self.inner.scales(self._split(z)[0])
        return backend(own).concatenate([own, np.ones(2 * self.count)])

    def poles(self, z: Array, units: Units) -> Array:
        return self.inner.poles(self._split(z)[0], _first(units))
