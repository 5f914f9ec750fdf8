"""The state space form and the coordinates of a process that is copied for each series."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array, Scalar
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import from_vech
from carmajax.models.sketch import Sketch
from carmajax.models.system import System
from carmajax.models.wrappers.covariances import polar_coordinates, polar_root, vech


def copied(system: System, cov: Float[Array, "d d"]) -> System:
    """Return the system with one copy of its states for each series, one series after another."""
    xp, identity = backend(system, cov), np.eye(len(cov))
    roots = tuple((j, degree) for j in range(len(cov)) for _, degree in system.flat_labels)
    return System(
        xp.kron(identity, system.dynamics),
        xp.kron(cov, system.diffusion),
        xp.kron(identity, system.observation),
        np.zeros(len(cov)),
        initial=None if system.initial is None else xp.kron(cov, system.initial),
        flat=None if system.flat is None else xp.kron(identity, system.flat),
        roots=roots or None,
        copies=(len(cov) * (system.copies or (1,))[0],),
        seasons=system.seasons,
    )


def rescaled(params: Float[Array, " k"], powers: tuple[int, ...]) -> tuple[Array, Scalar]:
    """Return the parameters of the process of size one, and the variance that this takes out."""
    place = int(np.flatnonzero(powers)[0])
    size = params[place]
    unit = params / backend(params).where(np.array(powers) > 0, size, 1.0)
    return unit, size if powers[place] == 2 else size**2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CorrelatedCoordinates(Coordinates):
    """z = (those of the first series, the logs of the others' sizes over its own, some angles)."""

    inner: Coordinates
    series: int = static()
    powers: tuple[int, ...] = static()  # see `rescaled`

    size = property(lambda self: self.inner.size + self.series * (self.series + 1) // 2 - 1)
    amplitude = property(lambda self: self.inner.amplitude)
    may_alias = property(lambda self: self.inner.may_alias)
    has_rivals = property(lambda self: self.inner.has_rivals or bool(self.inner.simpler_order))
    is_simple = property(lambda self: not self.has_rivals)

    @property
    def _kept(self) -> np.ndarray:
        """The first series' parameters but for its size, which is in the covariance."""
        return np.delete(np.arange(self.inner.size), np.flatnonzero(self.powers)[0])

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        return np.append(self.inner.non_negative[self._kept], vech(np.eye(self.series)) > 0)

    def _first(self, units: Units) -> Units:
        return Units(units.time, units.centre[:1], units.scale[:1])

    def _relative(self, z: Array) -> Float[Array, "d d"]:
        root = polar_root(backend(z).pad(z[self.inner.size :], (1, 0)), self.series)
        return root @ root.T

    def _ratios(self, units: Units) -> Float[Array, "d d"]:
        ratios = units.scale / units.scale[0]
        return ratios[:, None] * ratios[None]

    def alone(self) -> Coordinates:
        return self.inner

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        first = self.inner.system(z[: self.inner.size], self._first(units))
        return copied(first, self._relative(z))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        first = self.inner.params(z[: self.inner.size], self._first(units))
        unit, variance = rescaled(first, self.powers)
        cov = variance * self._relative(z) * self._ratios(units)
        return backend(cov).concatenate([unit[self._kept], vech(cov)])

    def locate(self, params: Array, units: Units) -> Array:
        xp, count = backend(params, units, self), len(self._kept)
        cov = from_vech(params[count:])
        unit = xp.insert(params[:count], int(np.flatnonzero(self.powers)[0]), 1.0)
        first = unit * cov[0, 0] ** (np.array(self.powers) / 2)
        rest = polar_coordinates(cov / cov[0, 0] / self._ratios(units))[1:]
        return xp.concatenate([self.inner.locate(first, self._first(units)), rest])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.inner.penalty(z[: self.inner.size])

    def canonical(self, z: Array, units: Units) -> Array:
        first = self.inner.canonical(z[: self.inner.size], self._first(units))
        return backend(first, z).concatenate([first, z[self.inner.size :]])

    def poles(self, z: Array, units: Units) -> Array:
        first = self.inner.poles(z[: self.inner.size], self._first(units))
        return backend(first).tile(first, self.series)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"] | None:
        if (first := self.inner.seeds(sketch, draws)) is None:
            return None
        return backend(first).pad(first, ((0, 0), (0, self.size - self.inner.size)))
