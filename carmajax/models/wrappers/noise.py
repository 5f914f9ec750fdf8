"""A process beneath white noise that is correlated between the series of a row."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import namespace, to_host
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance
from carmajax.models.base import Model
from carmajax.models.cadence import Rates, Units
from carmajax.models.parameters import Block, as_mean, from_vech
from carmajax.models.sketch import Sketch
from carmajax.models.state_space.matrices import nan_unless_semidefinite
from carmajax.models.sums.terms import term_coordinates
from carmajax.models.system import System
from carmajax.models.wrappers.base import Wrapper, Wrapping, beneath_mean, series_count
from carmajax.models.wrappers.covariances import (
    as_square,
    covariance_block,
    lower_root,
    root_coordinates,
    root_params,
    vech,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoiseCoordinates(Wrapping):
    """Its own are the root of the noise's covariance."""

    series: int = static()

    @property
    def roots(self) -> Bool[np.ndarray, " e"]:
        return np.asarray(vech(np.eye(self.series))) > 0

    def started(self, sketch: Callable[[], Sketch]) -> Self:
        return dataclasses.replace(self, usual=vech(namespace().diag(sketch().roughness)))

    def wrapped(self, system: System, added: Array, units: Units) -> System:
        return dataclasses.replace(system, noise=lower_root(added) @ lower_root(added).T)

    def own_params(self, added: Array, units: Units) -> Array:
        return root_params(added, units.scale)

    def own_coordinates(self, params: Array, units: Units) -> Array:
        return root_coordinates(params, units.scale)


@fingerprinted("Noisy", "process jitter mean")
class Noisy(Wrapper):
    """Each row is measured with an error of the covariance `jitter`."""

    process: Model
    jitter: Float[Array, "d d"]
    mean: Float[Array, " d"] | None

    def __init__(self, process: Model, jitter: ArrayLike, mean: ArrayLike | None = None) -> None:
        self.process, size = process, series_count(process)
        self.jitter = jnp.asarray(as_covariance(jitter, "jitter", size))
        self.mean = as_mean(mean, size)

    __repr__ = Model.__repr__

    def _system(self) -> System:
        noise, mean = to_host((self.jitter, self.mean))
        system = self.process._system().with_mean(mean)
        return dataclasses.replace(system, noise=to_host(nan_unless_semidefinite(noise)))

    def _own_blocks(self) -> list[Block]:
        return [covariance_block("jitter", self.jitter)]

    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        return {"jitter": from_vech(blocks[0])}

    def _coordinates(self, rates: Rates) -> NoiseCoordinates:
        inner, size = term_coordinates(self.process, rates), len(self.jitter)
        return NoiseCoordinates(inner, 0.3 * vech(np.eye(size)), size)


def with_noise(model: Model, jitter: ArrayLike | None) -> Model:
    """For the functions that take the noise's covariance, and do not estimate it."""
    if jitter is None or jitter is False:
        return model
    if isinstance(jitter, bool | np.bool_ | str):
        raise TypeError(f"here jitter is the covariance of the noise, not {jitter!r}")
    process, mean = beneath_mean(model)
    return Noisy(process, as_square(jitter, "jitter", series_count(model)), mean)
