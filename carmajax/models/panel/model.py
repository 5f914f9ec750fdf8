"""A process with the parameters that only a panel has. Users see the process alone."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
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
from carmajax.core.validation import as_covariance
from carmajax.linalg import masked
from carmajax.linalg.small import block_diagonal, semidefinite_root
from carmajax.models.base import Model
from carmajax.models.cadence import Rates, Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import Block, as_mean, column_names, from_vech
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


def _defaults(series: int, effects: int, start: bool) -> np.ndarray:
    between = [0.5 * vech(np.eye(series * effects))] if effects else []
    return np.concatenate(between + [np.zeros(series), 0.9 * vech(np.eye(series))] * start)


def _with_effects(system: System, root: Array, levels: bool) -> System:
    """For the root of the covariance of all effects: any level, and then the slopes."""
    effects = root.reshape(-1, len(system.mean), len(root))
    slopes = effects[levels:] if len(effects) > levels else None
    return dataclasses.replace(system, between=effects[0] if levels else None, varying=slopes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelCoordinates(Wrapping):
    """Its own are the root of `between`, the start's offset, and the root of the start's cov.

    That of `between` is for columns that are centred and scaled, which `basis` undoes.
    """

    basis: Float[Array, "s s"]
    inverse: Float[Array, "s s"]
    series: int = static()
    levels: bool = static()
    start: bool = static()

    effects = property(lambda self: len(self.basis))

    @property
    def roots(self) -> Bool[np.ndarray, " e"]:
        return _defaults(self.series, self.effects, self.start) > 0

    def started(self, sketch: Callable[[], Sketch]) -> Self:
        if self.effects == self.levels:
            return self
        assert (events := sketch().schedule) is not None and events.design is not None
        xp = backend(events)
        centre = xp.asarray(masked.mean(events.design, events.sees)) * self.levels
        scale = xp.sqrt(masked.mean((events.design - centre[None]) ** 2, events.sees))
        sizes = xp.append(np.ones(int(self.levels)), xp.where(scale > 0, scale, 1.0))
        shift = xp.pad(centre[None], ((0, self.effects - 1), (int(self.levels), 0)))
        basis, inverse = (np.eye(self.effects) + x for x in (-shift, shift))
        return dataclasses.replace(
            self, basis=basis / sizes[None], inverse=inverse * sizes[:, None]
        )

    def _pieces(self, added: Array) -> tuple[Array, Array, Array]:
        """Those that the panel lacks are empty."""
        count = self.series * self.effects
        first = count * (count + 1) // 2
        return added[:first], added[first : first + self.series], added[first + self.series :]

    def _mixed(self, matrix: Array, root: Array) -> Array:
        if self.effects == self.levels:
            return root
        return backend(matrix).kron(matrix, np.eye(self.series)) @ root

    def wrapped(self, system: System, added: Array, units: Units) -> System:
        between, offset, spread = self._pieces(added)
        if self.effects:
            system = _with_effects(
                system, self._mixed(self.basis, lower_root(between)), self.levels
            )
        start = (offset, lower_root(spread) @ lower_root(spread).T) if self.start else None
        return dataclasses.replace(system, start=start)

    def own_params(self, added: Array, units: Units) -> Array:
        (between, offset, spread), scale, pieces = self._pieces(added), units.scale, []
        if self.effects:
            sizes = backend(scale).tile(scale, self.effects)[:, None]
            root = self._mixed(self.basis, lower_root(between)) * sizes
            pieces.append(vech(root @ root.T))
        pieces += [offset * scale, root_params(spread, scale)] if self.start else []
        return backend(pieces).concatenate(pieces)

    def own_coordinates(self, params: Array, units: Units) -> Array:
        (between, offset, spread), scale, pieces = self._pieces(params), units.scale, []
        if self.effects:
            cov = self._mixed(self.inverse, self._mixed(self.inverse, from_vech(between)).T)
            pieces.append(root_coordinates(vech(cov), backend(scale).tile(scale, self.effects)))
        pieces += [offset / scale, root_coordinates(spread, scale)] if self.start else []
        return backend(pieces).concatenate(pieces)


@fingerprinted("Panel", "process between start_offset start_cov mean", optional="slopes")
class Panel(Wrapper):
    """Each member adds a level of covariance `between` to its own path of the process.

    With `slopes`, that covariance is of any level and then of the slopes of those columns.

    With a start, the process less its mean has that offset and covariance at a member's first row.
    Any further states have their stationary law given those values.
    """

    process: Model
    between: Float[Array, "e e"] | None
    start_offset: Float[Array, " d"] | None
    start_cov: Float[Array, "d d"] | None
    mean: Float[Array, " d"] | None
    slopes: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        process: Model,
        between: ArrayLike | None = None,
        start_offset: ArrayLike | None = None,
        start_cov: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        slopes: Sequence[str] | None = None,
    ) -> None:
        self.process, size = process, series_count(process)
        self.slopes, count = tuple(slopes) if slopes else None, len(slopes or ())
        has_levels = not count or np.shape(between)[:1] != (count * size,)  # type: ignore[arg-type]
        sizes = {
            "random_mean": (between, size * (count + has_levels)),
            "start_cov": (start_cov, size),
        }
        self.between, self.start_cov = (
            None if x is None else jnp.asarray(as_covariance(x, name, side))
            for name, (x, side) in sizes.items()
        )
        self.start_offset, self.mean = as_mean(start_offset, size), as_mean(mean, size)

    __repr__ = Model.__repr__

    @property
    def effects(self) -> list[str]:
        """The names of what varies between the members."""
        count, slopes = 0 if self.between is None else len(self.between), self.slopes or ()
        return ["mean"] * (count > len(slopes) * series_count(self)) + list(slopes)

    @property
    def _has_levels(self) -> bool:
        return len(self.effects) > len(self.slopes or ())

    def _completed(self, params: Array, scale: Array) -> Array:
        if len(params) != len(self.process.param_names) or self.slopes:
            return params
        xp = backend(params, scale)
        variances = vech(xp.diag(scale**2))
        rest = {"between": 0.25 * variances, "start_offset": 0 * scale, "start_cov": variances}
        return xp.concatenate([params, *(rest[name] for name in self._panel_fields())])

    def _system(self) -> System:
        between, offset, cov, mean = to_host(
            (self.between, self.start_offset, self.start_cov, self.mean)
        )
        system = self.process._system().with_mean(mean)
        if between is not None:
            root = semidefinite_root(nan_unless_semidefinite(between))
            system = _with_effects(system, root, self._has_levels)
        start = None if offset is None or cov is None else (offset, nan_unless_semidefinite(cov))
        return dataclasses.replace(system, start=start)

    def _panel_fields(self) -> dict[str, Array]:
        fields = {name: getattr(self, name) for name in ("between", "start_offset", "start_cov")}
        return {name: x for name, x in fields.items() if x is not None}

    def _own_blocks(self) -> list[Block]:
        blocks = [
            covariance_block(name, x) if x.ndim == 2 else (column_names(name, x.size), x)
            for name, x in self._panel_fields().items()
        ]
        if self.slopes:
            labels = [x for name in self.effects for x in column_names(name, series_count(self))]
            pairs = zip(*np.triu_indices(len(labels)))
            blocks[0] = [f"between[{labels[i]},{labels[j]}]" for j, i in pairs], blocks[0][1]
        return blocks

    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        pairs = zip(self._panel_fields().items(), blocks)
        return {name: from_vech(x) if old.ndim == 2 else x for (name, old), x in pairs}

    def _coordinates(self, rates: Rates) -> Coordinates | None:
        size, start = series_count(self), self.start_cov is not None
        basis = np.eye(len(self.effects))
        inner = (
            term_coordinates(self.process, rates)
            if self.slopes
            else self.process._coordinates(rates)
        )
        fields = _defaults(size, len(basis), start), basis, basis, size, self._has_levels, start
        return inner and PanelCoordinates(inner, *fields)


def _variances(value: object, name: str, size: int) -> Array:
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"here {name} is the variance between the members, not True")
    return as_square(value, name, size)  # type: ignore[arg-type]


def with_levels(
    model: Model,
    random_mean: ArrayLike | None,
    grouped: bool,
    random_slopes: Mapping[str, ArrayLike] | Sequence[str] | None = None,
) -> Model:
    """For the functions that take the variances between members, and do not estimate them."""
    random_mean = None if random_mean is False else random_mean
    if random_mean is None and not random_slopes:
        return model
    if not grouped:
        name = "random_slopes" if random_mean is None else "random_mean"
        raise ValueError(f"{name} needs group=, which tells the members apart")
    (process, mean), size = beneath_mean(model), series_count(model)
    blocks = [] if random_mean is None else [_variances(random_mean, "random_mean", size)]
    names = [random_slopes] if isinstance(random_slopes, str) else list(random_slopes or ())
    if isinstance(random_slopes, Mapping):
        blocks += [_variances(x, "random_slopes", size) for x in random_slopes.values()]
    if sum(map(len, blocks)) != size * (len(names) + (random_mean is not None)) and names:
        raise ValueError(
            "here random_slopes must map each name to its variance between the members; or list "
            "the names, with the whole covariance of the level and the slopes as random_mean"
        )
    return Panel(process, block_diagonal(blocks), mean=mean, slopes=list(map(str, names)))
