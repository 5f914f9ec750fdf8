"""A process beneath white noise whose variance depends on each value's class."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.models.base import Model
from carmajax.models.cadence import Rates, Units
from carmajax.models.parameters import Block, as_mean
from carmajax.models.sketch import Sketch
from carmajax.models.sums.terms import non_negative, term_coordinates
from carmajax.models.system import System
from carmajax.models.wrappers.base import Wrapper, Wrapping, series_count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ClassCoordinates(Wrapping):
    """Its own are the standard deviation of each class."""

    columns: tuple[int, ...] = static()

    @property
    def roots(self) -> Bool[np.ndarray, " e"]:
        return np.ones(len(self.columns), dtype=bool)

    def started(self, sketch: Callable[[], Sketch]) -> Self:
        return dataclasses.replace(self, usual=sketch().roughness[np.array(self.columns)])

    def wrapped(self, system: System, added: Array, units: Units) -> System:
        return dataclasses.replace(system, classes=added**2, class_series=self.columns)

    def own_params(self, added: Array, units: Units) -> Array:
        return (added * units.scale[np.array(self.columns)]) ** 2

    def own_coordinates(self, params: Array, units: Units) -> Array:
        # A variance of zero is a stationary point, from which no search would move.
        return backend(params, units).sqrt(params / units.scale[np.array(self.columns)] ** 2 + 1e-8)


@fingerprinted("Classed", "process names columns jitter mean")
class Classed(Wrapper):
    """Each class has a name, the series that it is of, and a variance."""

    process: Model
    names: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    jitter: Float[Array, " c"]
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        process: Model,
        names: Sequence[str],
        columns: Sequence[int],
        jitter: ArrayLike,
        mean: ArrayLike | None = None,
    ) -> None:
        self.process, self.names, self.columns = process, tuple(names), tuple(columns)
        self.jitter = jnp.asarray(non_negative(jitter, "jitter", (len(names),)))
        self.mean = as_mean(mean, series_count(process))

    __repr__ = Model.__repr__

    def _system(self) -> System:
        jitter, mean = to_host((self.jitter, self.mean))
        system = self.process._system().with_mean(mean)
        return dataclasses.replace(system, classes=jitter, class_series=self.columns)

    def _own_blocks(self) -> list[Block]:
        return [(list(self.names), self.jitter)]

    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        return {"jitter": blocks[0]}

    def _coordinates(self, rates: Rates) -> ClassCoordinates:
        inner = term_coordinates(self.process, rates)
        return ClassCoordinates(inner, np.full(len(self.names), 0.3), self.columns)
