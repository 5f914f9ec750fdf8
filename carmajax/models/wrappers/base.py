"""What all wrappers share. Their parameters and coordinates follow those of the process."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.types import Array
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import Block, mean_blocks
from carmajax.models.sketch import Sketch
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.system import System


@dataclasses.dataclass(frozen=True)
class Wrapping(Coordinates):
    """z = (the inner coordinates, the wrapper's own). The process's family sees only its own."""

    inner: Coordinates
    usual: Float[Array, " e"]  # where the own ones start

    size = property(lambda self: self.inner.size + len(self.usual))
    may_alias = property(lambda self: self.inner.may_alias)
    unit_free = property(lambda self: self.inner.unit_free)
    has_rivals = property(lambda self: self.inner.has_rivals or bool(self.inner.simpler_order))
    process = property(lambda self: self.inner.process)

    # What a wrapper writes.

    @abc.abstractmethod
    def wrapped(self, system: System, added: Array, units: Units) -> System:
        """The whole system, from the inner one."""

    @abc.abstractmethod
    def own_params(self, added: Array, units: Units) -> Array: ...

    @abc.abstractmethod
    def own_coordinates(self, params: Array, units: Units) -> Array:
        """The inverse of `own_params`."""

    @property
    def roots(self) -> Bool[np.ndarray, " e"]:
        """Which of the own coordinates are roots of variances."""
        return np.zeros(len(self.usual), dtype=bool)

    def inner_units(self, units: Units) -> Units:
        return units

    def inner_sketch(self, sketch: Sketch) -> Sketch:
        """The data that are left for the process to explain."""
        return sketch

    def started(self, sketch: Callable[[], Sketch]) -> Self:
        """With a `usual` that suits the data."""
        return self

    # What follows from that.

    def split(self, z: Array) -> tuple[Array, Array]:
        return z[: self.inner.size], z[self.inner.size :]

    def with_process(self, process: Coordinates) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_process(process))

    def completed(self, process: Array, like: np.ndarray | None) -> Array:
        added = self.usual
        if like is not None:  # a variance of zero is a stationary point, which no search leaves
            added, least = like[self.inner.size : self.size], 0.1 * self.usual * self.roots
            added = np.where(abs(added) < least, least, added)
        return np.concatenate([self.inner.completed(process, like), added])

    def extended(self, params: Array, units: Units) -> Array:
        if len(params) == self.size:
            return params
        inner = self.inner.extended(params, self.inner_units(units))
        added = self.own_params(self.usual, units)
        return backend(inner, added).concatenate([inner, added])

    def primed(self, sketch: Callable[[], Sketch]) -> Self:
        started = self.started(sketch)
        return dataclasses.replace(
            started, inner=self.inner.primed(lambda: started.inner_sketch(sketch()))
        )

    def explained(self, sketch: Callable[[], Sketch]) -> Array | float:
        return self.inner.explained(sketch)

    @property
    def non_negative(self) -> np.ndarray:
        return np.append(self.inner.non_negative, self.roots)

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        inner, added = self.split(z)
        return self.wrapped(self.inner.system(inner, self.inner_units(units)), added, units)

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        inner, added = self.split(z)
        parts = [self.inner.params(inner, self.inner_units(units)), self.own_params(added, units)]
        return backend(parts).concatenate(parts)

    def locate(self, params: Array, units: Units) -> Array:
        inner, added = self.split(params)
        parts = [self.inner.locate(inner, self.inner_units(units))]
        parts.append(self.own_coordinates(added, units))
        return backend(parts).concatenate(parts)

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.inner.penalty(self.split(z)[0])

    def canonical(self, z: Array, units: Units) -> Array:
        inner, added = self.split(z)
        inner = self.inner.canonical(inner, self.inner_units(units))
        return backend(inner, z).concatenate([inner, added])

    def scales(self, z: Array) -> Array:
        inner = self.inner.scales(self.split(z)[0])
        return backend(inner).concatenate([inner, np.ones(len(self.usual))])

    def poles(self, z: Array, units: Units) -> Array:
        return self.inner.poles(self.split(z)[0], self.inner_units(units))

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"] | None:
        if (inner := self.inner.seeds(self.inner_sketch(sketch), draws)) is None:
            return None
        xp = backend(inner, self)
        return xp.concatenate([inner, xp.tile(self.usual, (len(inner), 1))], axis=1)


class Wrapper(Model):
    """Unless a subclass says otherwise, users see the process alone, with the wrapper's mean."""

    process: eqx.AbstractVar[Model]
    mean: eqx.AbstractVar[Float[Array, " d"] | None]

    @abc.abstractmethod
    def _own_blocks(self) -> list[Block]: ...

    @abc.abstractmethod
    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        """The constructor's keywords, from values laid out as in `_own_blocks`."""

    def _blocks(self) -> list[Block]:
        first = self.process.param_names, to_host(self.process.params)
        return [first, *self._own_blocks(), *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        mean = None if self.mean is None else blocks[-1]
        process, fields = self.process.with_params(blocks[0]), self._own_fields(blocks[1:])
        return dataclasses.replace(self, process=process, mean=mean, **fields)  # type: ignore[call-arg]

    def _shown(self) -> Model:
        shown = self.process._shown()
        return shown if self.mean is None else shown._with_mean(self.mean)

    def _space(self) -> Space:
        return self._shown()._space()

    def _can_be_term(self) -> bool:
        return False

    def _proposals(self, site: Site) -> Proposals:
        return self.process._proposals(site)

    def _title(self) -> str:
        return self.process._title()

    def _root_causes(self, tolerance: float) -> list[str]:
        return self.process._root_causes(tolerance)

    def _oscillates(self) -> bool:
        return self.process._oscillates()

    def _state_names(self) -> list[str]:
        return self.process._state_names()

    def _components(self) -> dict[str, Model]:
        return self.process._components()

    def _density(self, omega: Array) -> Array:
        return self.process._density(omega)

    @property
    def poles(self) -> Array:
        return self.process.poles

    @property
    def zeros(self) -> Array:
        return self.process.zeros


Layer = TypeVar("Layer", bound=Wrapper)


def series_count(model: Model) -> int:
    return len(model._space()._matrices()[2])


def beneath_mean(model: Model) -> tuple[Model, Array | None]:
    """Return the model as a wrapper holds it, and the mean that the wrapper is to take over."""
    if getattr(model, "mean", None) is None:
        return model, None
    return model._with_mean(None), model._space().mean


def layer_of(model: Model, kind: type[Layer]) -> Layer | None:
    """Return the wrapper of this kind, among any others."""
    while isinstance(model, Wrapper) and not isinstance(model, kind):
        model = model.process
    return model if isinstance(model, kind) else None
