"""A process with the parameters that only a panel has. Users see the process alone."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance, as_finite
from carmajax.linalg.small import semidefinite_root
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates, Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import (
    Block,
    as_mean,
    column_names,
    from_vech,
    mean_blocks,
    vech_block,
)
from carmajax.models.sketch import Sketch
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.state_space.matrices import nan_unless_semidefinite
from carmajax.models.system import System


def _vech(matrix: Array) -> Array:
    return vech_block("", matrix)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelCoordinates(Coordinates):
    """z = (the process's own, the root of `between`, the start's offset, the root of its cov)."""

    inner: Coordinates
    series: int = static()
    levels: bool = static()
    start: bool = static()

    size = property(lambda self: self.inner.size + len(self.defaults))
    may_alias = property(lambda self: self.inner.may_alias)
    unit_free = property(lambda self: self.inner.unit_free)
    has_rivals = property(lambda self: self.inner.has_rivals or bool(self.inner.simpler_order))

    process = property(lambda self: self.inner)

    def with_process(self, process: Coordinates) -> "PanelCoordinates":
        return dataclasses.replace(self, inner=process)

    def completed(self, process: Array, like: np.ndarray | None) -> Array:
        own = self.defaults
        if like is not None:  # a variance of zero is a stationary point, which no search leaves
            own = like[self.inner.size : self.size]
            own = np.where(abs(own) < 0.1 * self.defaults, 0.1 * self.defaults, own)
        return np.concatenate([process, own])

    @property
    def defaults(self) -> np.ndarray:
        one, zero = _vech(np.eye(self.series)), np.zeros(self.series)
        return np.concatenate([0.5 * one] * self.levels + [zero, 0.9 * one] * self.start)

    @property
    def non_negative(self) -> np.ndarray:
        return np.append(self.inner.non_negative, self.defaults > 0)

    def _split(self, z: Array) -> tuple[Array, list[Array]]:
        """The rest are matrices from their lower triangles, and the offset."""
        own = z[: self.inner.size]
        rest = z[self.inner.size :]
        count = len(_vech(np.eye(self.series)))
        found = [from_vech(rest[:count])] if self.levels else []
        if self.start:
            found += [rest[-count - self.series : -count], from_vech(rest[-count:])]
        return own, found

    def _values(self, z: Array, scale: Array) -> list[Array]:
        lower = np.tri(self.series) * scale[:, None]
        rest = self._split(z)[1]
        return [x * scale if x.ndim == 1 else (x * lower) @ (x * lower).T for x in rest]

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        own, rest = self._split(z)
        between = rest[0] * np.tri(self.series) if self.levels else None
        start = tuple(self._values(z, np.ones(self.series))[-2:]) if self.start else None
        return dataclasses.replace(self.inner.system(own, units), between=between, start=start)  # type: ignore[arg-type]

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        rest = [x if x.ndim == 1 else _vech(x) for x in self._values(z, units.scale)]
        return backend(z, units).concatenate([self.inner.params(self._split(z)[0], units), *rest])

    def locate(self, params: Array, units: Units) -> Array:
        (own, rest), xp, scale = self._split(params), backend(params, units), units.scale
        # A variance of zero is a stationary point, from which no search would move.
        floor, outer = 1e-8 * np.eye(self.series), xp.outer(scale, scale)
        rest = [
            x / scale if x.ndim == 1 else _vech(semidefinite_root(x / outer + floor)) for x in rest
        ]
        return xp.concatenate([self.inner.locate(own, units), *rest])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.inner.penalty(z[: self.inner.size])

    def canonical(self, z: Array, units: Units) -> Array:
        own = self.inner.canonical(z[: self.inner.size], units)
        return backend(own, z).concatenate([own, z[self.inner.size :]])

    def scales(self, z: Array) -> Array:
        own = self.inner.scales(z[: self.inner.size])
        return backend(own).concatenate([own, np.ones(len(self.defaults))])

    def poles(self, z: Array, units: Units) -> Array:
        return self.inner.poles(z[: self.inner.size], units)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"] | None:
        if (own := self.inner.seeds(sketch, draws)) is None:
            return None
        return backend(own).concatenate([own, np.tile(self.defaults, (len(own), 1))], axis=1)


@fingerprinted("Panel", "process between start_offset start_cov mean")
class Panel(Model):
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
        self.process, size = process, len(process._space()._matrices()[2])
        self.between, self.start_cov = (
            None if x is None else jnp.asarray(as_covariance(x, name, size))
            for name, x in (("random_mean", between), ("start_cov", start_cov))
        )
        self.start_offset, self.mean = as_mean(start_offset, size), as_mean(mean, size)

    __repr__ = Model.__repr__

    def _shown(self) -> Model:
        return self.process if self.mean is None else self.process._with_mean(self.mean)

    def _completed(self, params: Array, scale: Array) -> Array:
        if len(params) > len(self.process.param_names):
            return params
        xp = backend(params, scale)
        variances = _vech(xp.diag(scale**2))
        rest = {"between": 0.25 * variances, "start_offset": 0 * scale, "start_cov": variances}
        return xp.concatenate([params, *(rest[name] for name in self._own())])

    def _space(self) -> Space:
        return self._shown()._space()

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

    def _blocks(self) -> list[Block]:
        own = [
            vech_block(name, x) if x.size > len(x) else (column_names(name, x.size), x.ravel())
            for name, x in self._own().items()
        ]
        first = self.process.param_names, to_host(self.process.params)
        return [first, *own, *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        own = {
            k: from_vech(x) if old.ndim == 2 else x
            for (k, old), x in zip(self._own().items(), blocks[1:])
        }
        mean = None if self.mean is None else blocks[-1]
        return type(self)(self.process.with_params(blocks[0]), **own, mean=mean)

    def _coordinates(self, rates: Rates) -> Coordinates | None:
        kinds = self.between is not None, self.start_cov is not None
        inner = self.process._coordinates(rates)
        return inner and PanelCoordinates(inner, len(self._space()._matrices()[2]), *kinds)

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
    def zeros(self) -> Array:
        return self.process.zeros


def with_levels(model: Model, random_mean: ArrayLike | None, grouped: bool) -> Model:
    """For the functions that take the variance between members, and do not estimate it."""
    if random_mean is None or random_mean is False:
        return model
    if not grouped:
        raise ValueError("random_mean needs group=, which tells the members apart")
    if isinstance(random_mean, bool | np.bool_):
        raise TypeError("here random_mean is the variance between the members' levels, not True")
    variance, size = as_finite(random_mean, "random_mean"), len(model._system().mean)
    variance = variance * np.eye(size) if variance.ndim == 0 else variance
    variance = backend(variance).diag(variance) if variance.ndim == 1 else variance
    own = getattr(model, "mean", None) is not None
    process, mean = (model._with_mean(None), model._space().mean) if own else (model, None)
    return Panel(process, variance, mean=mean)
