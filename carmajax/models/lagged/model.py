"""A process and its echoes."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates
from carmajax.models.lagged.coordinates import LaggedCoordinates, echoed
from carmajax.models.parameters import Block, as_mean, mean_blocks
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.sums.terms import Composite, as_offsets, as_term, term_coordinates
from carmajax.models.system import System


@fingerprinted("Lagged", "process lags scales mean", optional="offsets")
class Lagged(Composite):
    """One process X in d series: Y_0(t) = mean_0 + X(t), Y_j(t) = mean_j + scale_j X(t - lag_j).

    It is what `fit` gives with `lags=`. A positive lag trails the first series.

    Args:
        process: X, a model of one series in continuous time, without a mean.
        lags: (d - 1,).
        scales: (d - 1,); by default ones.
        mean: (d,), or None if it is known to be zero.
        offsets: (d - 1,), in place of the means if X has a unit root; by default zeros.

    >>> cj.Lagged(cj.CARMA([0.02], [0.2]), [20.0], [0.5]).param_names
    ['a1', 'b0', 'lag[1]', 'scale[1]']
    """

    process: Model
    lags: Float[Array, " echoes"]
    scales: Float[Array, " echoes"]
    mean: Float[Array, " d"] | None
    offsets: Float[Array, " echoes"] | None

    def __init__(
        self,
        process: Model,
        lags: ArrayLike,
        scales: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        offsets: ArrayLike | None = None,
    ) -> None:
        self.process = as_term(process, "the process with lags")
        system = process._system()
        if len(system.observation) > 1:
            raise ValueError(f"lags need a process of one series, not {process._title()}")
        self.lags = jnp.asarray(as_finite(lags, "lags", (None,)))
        if not (count := len(self.lags)):
            raise ValueError("lags need two or more series: give band=, or a column for each")
        scales = np.ones(count) if scales is None else scales
        self.scales = jnp.asarray(as_finite(scales, "scales", (count,)))
        self.mean, self.offsets = as_mean(mean, 1 + count), as_offsets(offsets, count, system, mean)

    __repr__ = Model.__repr__

    def _system(self) -> System:
        system = echoed(self.process._system(), *to_host((self.lags, self.scales)))
        offsets, mean = to_host((self.offsets, self.mean))
        return system.with_mean(mean if offsets is None else backend(offsets).pad(offsets, (1, 0)))

    def _space(self) -> Space:
        space = super()._space()
        if self.offsets is None:
            return space
        (a, _, c), (b, cov) = space._matrices(), space._driver()  # type: ignore[misc]
        return unchecked_space(a, b, c, cov, self._system().mean)

    def _blocks(self) -> list[Block]:
        numbers = range(1, 1 + len(self.lags))
        return [
            (self.process.param_names, to_host(self.process.params)),
            ([f"lag[{j}]" for j in numbers], self.lags),
            ([f"scale[{j}]" for j in numbers], self.scales),
            *([] if self.offsets is None else [([f"offset[{j}]" for j in numbers], self.offsets)]),
            *mean_blocks(self.mean),
        ]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        last = {"mean" if self.offsets is None else "offsets": x for x in blocks[3:]}
        return type(self)(self.process.with_params(blocks[0]), *blocks[1:3], **last)

    def _starts_itself(self) -> bool:
        return self.process._structure() is not None or self.process._starts_itself()

    def _title(self) -> str:
        return f"{self.process._title()} with lags"

    def _coordinates(self, rates: Rates) -> LaggedCoordinates:
        return LaggedCoordinates(
            term_coordinates(self.process, rates), len(self.lags), self.offsets is not None
        )

    def _oscillates(self) -> bool:
        return self.process._oscillates()

    def _state_names(self) -> list[str]:
        return self.process._state_names()

    def _components(self) -> dict[str, Model]:
        parts = self.process._components().items()
        return {name: Lagged(x, self.lags, self.scales) for name, x in parts}

    def _root_causes(self, tolerance: float) -> list[str]:
        return self.process._root_causes(tolerance)

    def _pairs(self) -> tuple[Array, Array]:
        """lag_i - lag_j and scale_i scale_j."""
        lags, scales = jnp.append(0.0, self.lags), jnp.append(1.0, self.scales)
        return lags[:, None] - lags[None], jnp.outer(scales, scales)

    def _autocovariance(self, lags: Array) -> Array:
        gaps, products = self._pairs()
        return self.process.autocovariance(lags[:, None, None] - gaps[None]) * products[None]

    def _density(self, omega: Array) -> Array:
        gaps, products = self._pairs()
        phases = jnp.exp(-1j * omega[:, None, None] * gaps[None])
        return self.process._density(omega) * products[None] * phases
