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
    """z = (the process's own, the lags, the logs of the scales, any offsets), in standard units."""

    inner: Coordinates
    count: int = static()  # of the lags
    wanders: bool = static()  # whether the process has a unit root, and so the series offsets

    has_rivals = True
    size = property(lambda self: self.inner.size + (2 + self.wanders) * self.count)
    may_alias = property(lambda self: self.inner.may_alias)
    unit_free = property(lambda self: self.inner.unit_free)

    @property
    def non_negative(self) -> np.ndarray:
        return np.append(
            self.inner.non_negative, np.repeat([False, True, False][: 2 + self.wanders], self.count)
        )

    @property
    def lag_places(self) -> range:
        return range(self.inner.size, self.inner.size + self.count)

    def _split(self, z: Array) -> list[Array]:
        return backend(z).split(z, self.inner.size + self.count * np.arange(3))

    def _origins(self, scales: Array, units: Units) -> Array:
        """The offsets at which all series pass through their centres together."""
        return units.centre[1:] - scales * units.centre[0]

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        xp, (process, lags, sizes, offsets) = backend(z), self._split(z)
        echoes = echoed(self.inner.system(process, _first(units)), lags, xp.exp(sizes))
        # A model's own mean is measured from zero.
        return echoes.with_mean(
            xp.pad(offsets, (1, 0)) + units.centre / units.scale if self.wanders else None
        )

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        xp, (process, lags, sizes, offsets) = backend(z, units), self._split(z)
        scales = xp.exp(sizes) * units.scale[1:] / units.scale[0]
        if self.wanders:
            offsets = offsets * units.scale[1:] + self._origins(scales, units)
        return xp.concatenate(
            [self.inner.params(process, _first(units)), lags * units.time, scales, offsets]
        )

    def locate(self, params: Array, units: Units) -> Array:
        xp, (process, lags, scales, offsets) = backend(params, units), self._split(params)
        sizes = xp.log(xp.abs(scales) * units.scale[0] / units.scale[1:])
        if self.wanders:
            offsets = (offsets - self._origins(scales, units)) / units.scale[1:]
        return xp.concatenate(
            [self.inner.locate(process, _first(units)), lags / units.time, sizes, offsets]
        )

    def extended(self, params: Array, units: Units) -> Array:
        if len(params) == self.size:
            return params
        usual = self.params(np.zeros(self.size), units)[self.inner.size :]
        return backend(params, usual).concatenate([params, usual])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.inner.penalty(self._split(z)[0])

    def canonical(self, z: Array, units: Units) -> Array:
        process = self.inner.canonical(self._split(z)[0], _first(units))
        return backend(process, z).concatenate([process, z[self.inner.size :]])

    def scales(self, z: Array) -> Array:
        process = self.inner.scales(self._split(z)[0])
        return backend(process).concatenate([process, np.ones(self.size - self.inner.size)])

    def poles(self, z: Array, units: Units) -> Array:
        return self.inner.poles(self._split(z)[0], _first(units))
