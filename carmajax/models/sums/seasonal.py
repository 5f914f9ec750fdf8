"""A pattern of known period, as a sum of harmonics."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Record
from carmajax.core.validation import as_count, as_finite, as_flag, require_x64
from carmajax.models.base import value_text
from carmajax.models.cadence import Rates
from carmajax.models.parameters import Block, as_mean, mean_blocks
from carmajax.models.sums import systems
from carmajax.models.sums.coordinates import SeasonalCoordinates
from carmajax.models.sums.terms import Composite, non_negative
from carmajax.models.system import System


@fingerprinted("Seasonal", "period sd decay mean")
class Seasonal(Composite):
    """A season, with the autocovariance Σ sd_k² exp(-decay |h|) cos(2π k h / period).

    Each harmonic k has a random amplitude and phase, which `Fit.harmonics` estimates.

    Args:
        period: in the data's unit of time; see `time_unit` in `fit`.
        harmonics: how many, from k = 1 on.
        changing: whether the pattern changes slowly, at a rate `decay`. Otherwise it is fixed.
        sd: (harmonics,), the standard deviation of each. A fit needs no values.
        decay: the rate at which a changing pattern is forgotten.
        mean: a number, or None if it is known to be zero.

    >>> cj.Seasonal(12.0, harmonics=2, changing=True).param_names
    ['sd[1]', 'sd[2]', 'decay']
    """

    period: float = eqx.field(static=True)
    sd: Float[Array, " harmonics"]
    decay: Float[Array, ""] | None
    mean: Float[Array, ""] | None

    def __init__(
        self,
        period: float,
        harmonics: int = 2,
        *,
        changing: bool = False,
        sd: ArrayLike = 1.0,
        decay: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        require_x64()
        if is_traced(period) or not as_finite(period, "period", ()) > 0:
            raise ValueError(f"period must be a known, positive number, got {period}")
        self.period, count = float(period), as_count(harmonics, "harmonics")
        sizes = as_finite(sd, "sd")
        self.sd = non_negative(sizes if sizes.ndim else sizes * np.ones(count), "sd", (count,))
        if as_flag(changing, "changing") and decay is None:
            decay = 0.1 / self.period
        self.decay = None if decay is None else non_negative(decay, "decay")
        if decay is not None and not is_traced(decay) and np.all(np.asarray(decay) == 0):
            raise ValueError("decay must be positive; leave it out for a fixed season")
        self.mean = as_mean(mean, 1, scalar=True)

    def __repr__(self) -> str:
        fields = {name: x for name, x in self._saved().items() if x is not None}
        return f"Seasonal({', '.join(f'{name}={value_text(x)}' for name, x in fields.items())})"

    def _saved(self) -> Record:
        return {"period": self.period, "harmonics": len(self.sd)} | super()._saved()

    def _system(self) -> System:
        sd, decay, mean = to_host((self.sd, self.decay, self.mean))
        return systems.season(2 * np.pi / self.period, sd, decay).with_mean(mean)

    def _blocks(self) -> list[Block]:
        blocks = [([f"sd[{k + 1}]" for k in range(len(self.sd))], self.sd)]
        blocks += [] if self.decay is None else [(["decay"], self.decay.ravel())]
        return [*blocks, *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        decay = None if self.decay is None else blocks[1][0]
        mean = None if self.mean is None else blocks[-1][0]
        return type(self)(self.period, len(self.sd), sd=blocks[0], decay=decay, mean=mean)

    def _with_mean(self, mean: Array | None) -> Self:
        return type(self)(self.period, len(self.sd), sd=self.sd, decay=self.decay, mean=mean)

    def _coordinates(self, rates: Rates) -> SeasonalCoordinates:
        return SeasonalCoordinates(rates, self.period, len(self.sd), self.decay is not None)

    def _oscillates(self) -> bool:
        """Its periods are known, and so are not searched."""
        return False

    def _state_names(self) -> list[str]:
        return [f"{name}[{k + 1}]" for k in range(len(self.sd)) for name in ("value", "quadrature")]

    def _density(self, omega: Array) -> Array:
        """That of a fixed season is zero away from its lines."""
        return jnp.zeros((len(omega), 1, 1)) if self.decay is None else super()._density(omega)
