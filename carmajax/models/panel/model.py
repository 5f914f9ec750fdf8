"""A process with the parameters that only a panel has. Users see the process alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance
from carmajax.linalg.small import semidefinite_root
from carmajax.models.base import Model
from carmajax.models.cadence import Rates, Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import Block, as_mean, column_names, from_vech
from carmajax.models.state_space.matrices import nan_unless_semidefinite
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


def _defaults(series: int, levels: bool, start: bool) -> np.ndarray:
    one, zero = vech(np.eye(series)), np.zeros(series)
    return np.concatenate([0.5 * one] * levels + [zero, 0.9 * one] * start)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelCoordinates(Wrapping):
    """Its own are the root of `between`, the start's offset, and the root of the start's cov."""

    series: int = static()
    levels: bool = static()
    start: bool = static()

    @property
    def roots(self) -> Bool[np.ndarray, " e"]:
        return _defaults(self.series, self.levels, self.start) > 0

    def _pieces(self, own: Array) -> tuple[Array, Array, Array]:
        """Those that the panel lacks are empty."""
        first = self.series * (self.series + 1) // 2 * self.levels
        return own[:first], own[first : first + self.series], own[first + self.series :]

    def wrapped(self, system: System, own: Array, units: Units) -> System:
        between, offset, spread = self._pieces(own)
        start = (offset, lower_root(spread) @ lower_root(spread).T) if self.start else None
        root = lower_root(between) if self.levels else None
        return dataclasses.replace(system, between=root, start=start)

    def own_params(self, own: Array, units: Units) -> Array:
        (between, offset, spread), scale = self._pieces(own), units.scale
        found = [root_params(between, scale)] if self.levels else []
        found += [offset * scale, root_params(spread, scale)] if self.start else []
        return backend(found).concatenate(found)

    def own_coordinates(self, params: Array, units: Units) -> Array:
        (between, offset, spread), scale = self._pieces(params), units.scale
        found = [root_coordinates(between, scale)] if self.levels else []
        found += [offset / scale, root_coordinates(spread, scale)] if self.start else []
        return backend(found).concatenate(found)


@fingerprinted("Panel", "process between start_offset start_cov mean")
class Panel(Wrapper):
    """Each member adds a level of covariance `between` to its own path of the process.

    With a start, the process less its mean has that offset and covariance at a member's first row.
    Any further states have their stationary law given those values.
    """

    process: Model
    between: Float[Array, "d d"] | None
    start_offset: Float[Array, " d"] | None
    start_cov: Float[Array, "d d"] | None
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        process: Model,
        between: ArrayLike | None = None,
        start_offset: ArrayLike | None = None,
        start_cov: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        self.process, size = process, series_count(process)
        self.between, self.start_cov = (
            None if x is None else jnp.asarray(as_covariance(x, name, size))
            for name, x in (("random_mean", between), ("start_cov", start_cov))
        )
        self.start_offset, self.mean = as_mean(start_offset, size), as_mean(mean, size)

    __repr__ = Model.__repr__

    def _completed(self, params: Array, scale: Array) -> Array:
        if len(params) != len(self.process.param_names):
            return params
        xp = backend(params, scale)
        variances = vech(xp.diag(scale**2))
        rest = {"between": 0.25 * variances, "start_offset": 0 * scale, "start_cov": variances}
        return xp.concatenate([params, *(rest[name] for name in self._own())])

    def _system(self) -> System:
        between, offset, cov, mean = to_host(
            (self.between, self.start_offset, self.start_cov, self.mean)
        )
        root = None if between is None else semidefinite_root(nan_unless_semidefinite(between))
        start = None if offset is None or cov is None else (offset, nan_unless_semidefinite(cov))
        return dataclasses.replace(
            self.process._system().with_mean(mean), between=root, start=start
        )

    def _own(self) -> dict[str, Array]:
        own = {name: getattr(self, name) for name in ("between", "start_offset", "start_cov")}
        return {name: x for name, x in own.items() if x is not None}

    def _own_blocks(self) -> list[Block]:
        return [
            covariance_block(name, x) if x.ndim == 2 else (column_names(name, x.size), x)
            for name, x in self._own().items()
        ]

    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        own = zip(self._own().items(), blocks)
        return {name: from_vech(x) if old.ndim == 2 else x for (name, old), x in own}

    def _coordinates(self, rates: Rates) -> Coordinates | None:
        kinds = series_count(self), self.between is not None, self.start_cov is not None
        inner = self.process._coordinates(rates)
        return inner and PanelCoordinates(inner, _defaults(*kinds), *kinds)


def with_levels(model: Model, random_mean: ArrayLike | None, grouped: bool) -> Model:
    """For the functions that take the variance between members, and do not estimate it."""
    if random_mean is None or random_mean is False:
        return model
    if not grouped:
        raise ValueError("random_mean needs group=, which tells the members apart")
    if isinstance(random_mean, bool | np.bool_):
        raise TypeError("here random_mean is the variance between the members' levels, not True")
    process, mean = beneath_mean(model)
    return Panel(process, as_square(random_mean, "random_mean", series_count(model)), mean=mean)
