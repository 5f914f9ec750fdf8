"""Series that share a few factors."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, namespace, to_host
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates, Units
from carmajax.models.parameters import Block, as_mean
from carmajax.models.sketch import Sketch
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.sums.starts import assemble
from carmajax.models.sums.terms import as_offsets, as_term, term_coordinates
from carmajax.models.system import System
from carmajax.models.wrappers.base import Wrapper, Wrapping, series_count


def _stacked(loadings: Float[Array, "e k"]) -> Float[Array, "d k"]:
    return backend(loadings).concatenate([np.eye(loadings.shape[1]), loadings])


def _loaded(system: System, loadings: Float[Array, "e k"], mean: Float[Array, " d"]) -> System:
    observation, roots = _stacked(loadings) @ system.observation, system.flat_labels or None
    return dataclasses.replace(system, observation=observation, mean=mean, roots=roots)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FactorCoordinates(Wrapping):
    """Its own are the loadings and any offsets, between series that are centred and scaled."""

    factors: int = static()
    series: int = static()

    def _pieces(self, added: Array) -> tuple[Array, Array]:
        count = self.factors * (self.series - self.factors)
        return added[:count].reshape(-1, self.factors), added[count:]

    def inner_units(self, units: Units) -> Units:
        return Units(units.time, units.centre[: self.factors], units.scale[: self.factors])

    def inner_sketch(self, sketch: Sketch) -> Sketch:
        return sketch.columns(slice(self.factors))

    def started(self, sketch: Callable[[], Sketch]) -> Self:
        """The loadings of the principal components, kept finite if the first series lack them."""
        xp, data, count = namespace(), sketch(), self.factors
        values = data.filled * data.follows[:, None]
        leading = lapack(xp.linalg.eigh, values.T @ values)[1][:, -count:]
        first, rest = leading[:count], leading[count:]
        normal = first @ first.T + 1e-3 / self.series * np.eye(count)
        loadings = lapack(xp.linalg.solve, normal, first @ rest.T).T.ravel()
        return dataclasses.replace(self, usual=xp.append(loadings, self._pieces(self.usual)[1]))

    def wrapped(self, system: System, added: Array, units: Units) -> System:
        loadings, offsets = self._pieces(added)
        if not len(offsets):
            return _loaded(system, loadings, np.zeros(self.series))
        # A model's own mean is measured from zero.
        mean = backend(added).pad(offsets, (self.factors, 0)) + units.centre / units.scale
        return _loaded(system, loadings, mean)

    def _ratios(self, units: Units) -> Array:
        return units.scale[self.factors :, None] / units.scale[None, : self.factors]

    def _origins(self, loadings: Array, units: Units) -> Array:
        """The offsets at which all series pass through their centres together."""
        return units.centre[self.factors :] - loadings @ units.centre[: self.factors]

    def own_params(self, added: Array, units: Units) -> Array:
        loadings, offsets = self._pieces(added)
        loadings = loadings * self._ratios(units)
        if len(offsets):
            offsets = offsets * units.scale[self.factors :] + self._origins(loadings, units)
        return backend(added, units).append(loadings.ravel(), offsets)

    def own_coordinates(self, params: Array, units: Units) -> Array:
        loadings, offsets = self._pieces(params)
        if len(offsets):
            offsets = (offsets - self._origins(loadings, units)) / units.scale[self.factors :]
        return backend(params, units).append((loadings / self._ratios(units)).ravel(), offsets)


@fingerprinted("Factors", "process loadings offsets mean")
class Factors(Wrapper):
    """d series that show k < d factors F: Y_j = F_j for j < k, and else offset_j + loading_j F.

    It is what `fit` gives with `factors=`. The series are exactly related, so data need noise.

    Args:
        process: F, a model of k series in continuous time, without a mean.
        loadings: (d - k, k), or (d - 1,) for one factor.
        offsets: (d - k,), for factors with a unit root; by default zeros.
        mean: (d,), for stationary factors, or None if it is known to be zero.

    >>> cj.Factors(cj.RandomWalk(0.1), loadings=[2.0], offsets=[5.0]).param_names
    ['rate', 'loading[1]', 'offset[1]']
    """

    process: Model
    loadings: Float[Array, "e k"]
    offsets: Float[Array, " e"] | None
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        process: Model,
        loadings: ArrayLike,
        offsets: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        self.process, count = as_term(process, "the factors' process"), series_count(process)
        system, given = process._system(), as_finite(loadings, "loadings")
        if system.conditioned:
            raise ValueError("factors cannot be combined with cointegration; give one of the two")
        given = given[:, None] if given.ndim == 1 and count == 1 else given
        self.loadings = jnp.asarray(as_finite(given, "loadings", (None, count)))
        if not (others := len(self.loadings)):
            raise ValueError("loadings is empty; there must be more series than factors")
        self.offsets = as_offsets(offsets, others, system, mean)
        self.mean = as_mean(mean, count + others)

    __repr__ = Model.__repr__

    def _level(self) -> Array | None:
        offsets, mean = to_host((self.offsets, self.mean))
        if offsets is None:
            return mean
        return backend(offsets).pad(offsets, (self.loadings.shape[1], 0))

    def _system(self) -> System:
        loadings = to_host(self.loadings)
        system = _loaded(self.process._system(), loadings, np.zeros(sum(loadings.shape)))
        return system.with_mean(self._level())

    def _space(self) -> Space:
        space = self.process._space()
        (a, _, c), (b, cov) = space._matrices(), space._driver()  # type: ignore[misc]
        return unchecked_space(a, b, _stacked(to_host(self.loadings)) @ c, cov, self._level())

    def state_space(self) -> Space:
        self._system().require_stationary()
        return super().state_space()

    def _shown(self) -> Model:
        return self

    def _own_blocks(self) -> list[Block]:
        others, count = self.loadings.shape
        rows = range(count, count + others)
        places = [f"{j},{f}" if count > 1 else j for j in rows for f in range(count)]
        offsets = [] if self.offsets is None else [([f"offset[{j}]" for j in rows], self.offsets)]
        return [([f"loading[{x}]" for x in places], self.loadings.ravel()), *offsets]

    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        offsets = {} if self.offsets is None else {"offsets": blocks[1]}
        return {"loadings": blocks[0].reshape(self.loadings.shape)} | offsets

    def _coordinates(self, rates: Rates) -> FactorCoordinates:
        others, count = self.loadings.shape
        usual = np.append(np.ones(others * count), np.zeros(others * (self.offsets is not None)))
        inner = term_coordinates(self.process, rates)
        return FactorCoordinates(inner, usual, count, count + others)

    def _proposals(self, site: Site) -> Proposals:
        """A family's own would take the data for those of the factors."""
        return assemble(site)

    def _starts_itself(self) -> bool:
        return self.process._structure() is not None or self.process._starts_itself()

    def _title(self) -> str:
        return f"{self.process._title()} as {self.loadings.shape[1]} shared factor(s)"

    def _components(self) -> dict[str, Model]:
        return {name: Factors(x, self.loadings) for name, x in self.process._components().items()}

    def _density(self, omega: Array) -> Array:
        loadings = _stacked(self.loadings)[None]
        return loadings @ self.process._density(omega) @ loadings.mT
