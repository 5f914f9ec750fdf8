"""Coordinates for a random walk, an undamped cycle, an integral, and a sum of any terms."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, namespace
from carmajax.core.compiled import static
from carmajax.core.types import Array
from carmajax.models.cadence import Rates, Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.sketch import PEAKS, Sketch
from carmajax.models.sums import systems
from carmajax.models.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WalkCoordinates(Coordinates):
    """z = the log of the standard deviation that a standard unit of time adds."""

    may_alias, size, amplitude, is_simple = False, 1, 0, True

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        return systems.walk(backend(z).exp(2 * z[0]))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return backend(z).exp(2 * z) * units.scale**2 / units.time

    def locate(self, params: Array, units: Units) -> Array:
        return 0.5 * backend(params, units).log(params * units.time / units.scale**2)

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        return np.ones(1, dtype=bool)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        shifts = np.resize([0.0, -1.0, -2.5, 1.0, -4.0, -0.5], (len(draws), 1))
        return 0.5 * namespace().log(2 * sketch.variance[0] * sketch.decay[0]) + shifts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CycleCoordinates(Coordinates):
    """z = about the log of the frequency, which stays below Nyquist's, and the log of the sd."""

    may_alias, size, amplitude, has_rivals = False, 2, 1, True

    rates: Rates

    def _values(self, z: Array) -> tuple[Array, Array]:
        plain, sd = backend(z).exp(z)
        return plain / (1 + plain / self.rates.nyquist), sd

    def at(self, frequency: Array | float) -> Array:
        xp = backend(frequency, self)
        return xp.log(frequency / xp.maximum(1 - frequency / self.rates.nyquist, 1e-9))

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        return systems.cycle(*self._values(z))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        frequency, sd = self._values(z)
        return backend(z, units).stack([frequency / units.time, sd * units.scale[0]])

    def locate(self, params: Array, units: Units) -> Array:
        xp = backend(params, units, self)
        return xp.stack([self.at(params[0] * units.time), xp.log(params[1] / units.scale[0])])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""]:
        return jnp.maximum(jnp.log(self.rates.slowest) - z[0], 0.0) ** 2

    def poles(self, z: Array, units: Units) -> Array:
        return self._values(z)[0] * np.array([1j, -1j])

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        return np.ones(2, dtype=bool)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        peaks = sketch.peaks[np.arange(len(draws)) % PEAKS]
        return namespace().column_stack([self.at(peaks), np.full(len(draws), -0.5)])


def _beyond(log_rate: Array, rates: Rates) -> Float[Array, ""]:
    below, above = jnp.log(rates.slowest) - log_rate, log_rate - jnp.log(rates.fastest)
    return jnp.maximum(below, 0.0) ** 2 + jnp.maximum(above, 0.0) ** 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SeasonalCoordinates(Coordinates):
    """z = the log of each harmonic's sd, and of any decay."""

    may_alias, is_simple = False, True
    size = property(lambda self: self.harmonics + self.changing)
    non_negative = property(lambda self: np.ones(self.size, dtype=bool))

    rates: Rates
    period: float = static()
    harmonics: int = static()
    changing: bool = static()

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        values = backend(z).exp(z)
        decay = values[-1] if self.changing else None
        return systems.season(2 * np.pi * units.time / self.period, values[: self.harmonics], decay)

    def _units(self, units: Units) -> Array:
        is_size = np.arange(self.size) < self.harmonics
        return backend(units).where(is_size, units.scale[0], 1 / units.time)

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return backend(z).exp(z) * self._units(units)

    def locate(self, params: Array, units: Units) -> Array:
        return backend(params, units).log(params / self._units(units) + 1e-30)

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return _beyond(z[-1], self.rates) if self.changing else 0.0

    def poles(self, z: Array, units: Units) -> Array:
        turns = np.outer(1 + np.arange(self.harmonics), [2j * np.pi, -2j * np.pi]).ravel()
        return turns * units.time / self.period - self.changing * backend(z).exp(z[-1])

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        xp, shifts = namespace(), np.resize([-1.0, -2.5], (len(draws), 1))
        sizes = shifts - np.log(1.0 + np.arange(self.harmonics))[None]
        decays = xp.log(sketch.rate(np.resize([0.0, 0.0, 0.3], (len(draws), 1))))
        return xp.concatenate([sizes, decays], axis=1)[:, : self.size]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MaternCoordinates(Coordinates):
    """z = the logs of the rate and of the sd."""

    may_alias, size, amplitude, is_simple = False, 2, 1, True
    non_negative = property(lambda self: np.ones(2, dtype=bool))

    rates: Rates
    states: int = static()

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        return systems.matern(self.states, *backend(z).exp(z))

    def _units(self, units: Units) -> Array:
        return backend(units).stack([(2 * self.states - 1) ** 0.5 * units.time, units.scale[0]])

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return backend(z).exp(z * np.array([-1.0, 1.0])) * self._units(units)

    def locate(self, params: Array, units: Units) -> Array:
        return backend(params, units).log(params / self._units(units)) * np.array([-1.0, 1.0])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""]:
        return _beyond(z[0], self.rates)

    def poles(self, z: Array, units: Units) -> Array:
        return -backend(z).exp(z[0]) * np.ones(self.states, dtype=complex)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        xp = namespace()
        rates = xp.append(self.states * sketch.decay[0], sketch.rate(np.array([0.5, 0.2, 0.8])))
        sizes = xp.full(len(draws), 0.5 * xp.log(sketch.variance[0]))
        return xp.column_stack([xp.log(rates)[np.arange(len(draws)) % 4], sizes])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IntegratedCoordinates(Coordinates):
    """Those of the derivative, in standard values for each standard unit of time."""

    inner: Coordinates

    size = property(lambda self: self.inner.size)
    amplitude = property(lambda self: self.inner.amplitude)
    non_negative = property(lambda self: self.inner.non_negative)
    may_alias = property(lambda self: self.inner.may_alias)
    unit_free = property(lambda self: self.inner.unit_free)
    has_rivals = property(lambda self: self.size > 1)
    is_simple = property(lambda self: self.size == 1)

    def _units(self, units: Units) -> Units:
        return units._replace(scale=units.scale / units.time)

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        return systems.integral(self.inner.system(z, self._units(units)))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return self.inner.params(z, self._units(units))

    def locate(self, params: Array, units: Units) -> Array:
        return self.inner.locate(params, self._units(units))

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.inner.penalty(z)

    def canonical(self, z: Array, units: Units) -> Array:
        return self.inner.canonical(z, self._units(units))

    def scales(self, z: Array) -> Array:
        return self.inner.scales(z)

    def poles(self, z: Array, units: Units) -> Array:
        of_slope = self.inner.poles(z, self._units(units))
        return backend(of_slope).concatenate([np.zeros(1), of_slope])

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"] | None:
        if self.amplitude is None or (starts := self.inner.seeds(sketch, draws)) is None:
            return None
        rates = sketch.rate(np.resize([0.5, 0.1, 0.3, 0.8], len(draws)))
        return starts + namespace().log(rates)[:, None] * np.eye(self.size)[None, self.amplitude]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumCoordinates(Coordinates):
    """The terms' own, one after another.

    Which terms are in use is an input, so that one compiled program serves while they are added.
    """

    inner: tuple[Coordinates, ...]
    active: Bool[Array, " terms"]
    speeds: Float[Array, " terms"]  # like terms are put in the order that these have
    names: tuple[str, ...] = static()

    size = property(lambda self: sum(x.size for x in self.inner))
    non_negative = property(lambda self: np.concatenate([x.non_negative for x in self.inner]))
    may_alias = property(lambda self: any(x.may_alias for x in self.inner))
    unit_free = property(lambda self: all(x.unit_free for x in self.inner))
    has_rivals = property(lambda self: not self.is_simple or self.inner[0].has_rivals)

    @property
    def is_simple(self) -> bool:
        first = self.inner[0]
        has_one_basin = first.size <= 2 or (first.is_simple and not first.simpler_order)
        return len(self.inner) == 1 and has_one_basin

    def primed(self, sketch: Callable[[], Sketch]) -> Self:
        return dataclasses.replace(self, inner=tuple(x.primed(sketch) for x in self.inner))

    @property
    def terms(self) -> list[tuple[str, Coordinates]]:
        return [(f"{name}.", x) for name, x in zip(self.names, self.inner)]

    def split(self, z: Array) -> list[Array]:
        ends = np.cumsum([x.size for x in self.inner]).tolist()
        return [z[end - x.size : end] for x, end in zip(self.inner, ends)]

    def _each(self, method: str, z: Array, *more: Units) -> list[Array]:
        return [getattr(x, method)(piece, *more) for x, piece in zip(self.inner, self.split(z))]

    def _joined(self, method: str, z: Array, units: Units) -> Array:
        return backend(z, self, units).concatenate(self._each(method, z, units))

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        terms = (x.system(piece, units) for x, piece in zip(self.inner, self.split(z)))
        return systems.total(self.names, list(map(systems.muted, terms, self.active)))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        return self._joined("params", z, units)

    def locate(self, params: Array, units: Units) -> Array:
        return self._joined("locate", params, units)

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return sum(x * used for x, used in zip(self._each("penalty", z), self.active))

    def scales(self, z: Array) -> Array:
        pieces = [x * used for x, used in zip(self._each("scales", z), self.active)]
        return backend(pieces).concatenate(pieces)

    def poles(self, z: Array, units: Units) -> Array:
        xp, pieces = backend(z, self, units), self._each("poles", z, units)
        return xp.concatenate([xp.where(used, x, -1.0) for x, used in zip(pieces, self.active)])

    def canonical(self, z: Array, units: Units) -> Array:
        xp, pieces = backend(z, self, units), self._each("canonical", z, units)
        speeds = [systems.speed(x) for x in self._each("poles", z, units)]
        forms = [jax.tree.structure(x) if x.unit_free else i for i, x in enumerate(self.inner)]
        for form in dict.fromkeys(forms):
            if len(like := [i for i, x in enumerate(forms) if x == form]) > 1:
                ranks = xp.argsort(xp.argsort(self.speeds[np.array(like)], stable=True))
                order = xp.argsort(xp.stack([speeds[i] for i in like]), stable=True)[ranks]
                for i, x in zip(like, xp.stack([pieces[i] for i in like])[order]):
                    pieces[i] = x
        return xp.concatenate(pieces)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"] | None:
        xp = namespace()
        columns = []
        for i, term in enumerate(self.inner):
            if (starts := term.seeds(sketch, draws)) is None:
                return None
            if term.amplitude is not None:
                starts = (
                    starts - 0.5 * np.log(len(self.inner)) * np.eye(term.size)[None, term.amplitude]
                )
            columns.append(xp.roll(starts, -i, axis=0))
        return xp.concatenate(columns, axis=1)
