"""Matérn's smooth processes."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import require_x64
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates
from carmajax.models.parameters import Block, as_mean, mean_blocks
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.sums import systems
from carmajax.models.sums.coordinates import MaternCoordinates
from carmajax.models.sums.terms import Composite, non_negative
from carmajax.models.system import System


@fingerprinted("Matern", "nu length sd mean")
class Matern(Composite):
    """The autocovariance sd² (1 + x) exp(-x), or for ν = 2.5 sd² (1 + x + x² / 3) exp(-x).

    Here x = √(2ν) |h| / length. It is a CARMA(ν + ½, 0) whose poles are all equal, and is the
    component "matern32" or "matern52".

    Args:
        nu: 1.5 or 2.5, for paths with one derivative or two.
        length: its length scale. Its time scale is length / √(2ν).
        sd: its standard deviation.
        mean: a number, or None if it is known to be zero.

    >>> cj.Matern(1.5, np.sqrt(3), 2.0).autocovariance([0.0, 1.0]).round(4).tolist()
    [4.0, 2.943]
    """

    nu: float = eqx.field(static=True)
    length: Float[Array, ""]
    sd: Float[Array, ""]
    mean: Float[Array, ""] | None

    def __init__(
        self, nu: float, length: ArrayLike, sd: ArrayLike, mean: ArrayLike | None = None
    ) -> None:
        require_x64()
        if is_traced(nu) or nu not in (1.5, 2.5):
            raise ValueError(f'nu must be 1.5 or 2.5, got {nu!r}; for 0.5 use "drw"')
        self.nu, self.mean = float(nu), as_mean(mean, 1, scalar=True)
        self.length, self.sd = non_negative(length, "length"), non_negative(sd, "sd")
        if not is_traced(length) and np.all(np.asarray(length) == 0):
            raise ValueError("length must be positive")

    __repr__ = Model.__repr__

    def _system(self) -> System:
        length, sd, mean = to_host((self.length, self.sd, self.mean))
        rate = (2 * self.nu) ** 0.5 / length
        return systems.matern(round(self.nu + 0.5), rate, sd).with_mean(mean)

    def _space(self) -> Space:
        system = self._system()
        matrices = system.dynamics, np.eye(len(system.dynamics))[:, -1:], system.observation
        mean = None if self.mean is None else system.mean
        return unchecked_space(*matrices, system.diffusion[-1:, -1:], mean)

    def _blocks(self) -> list[Block]:
        blocks = [(["length"], self.length.ravel()), (["sd"], self.sd.ravel())]
        return [*blocks, *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        return type(self)(self.nu, *(x[0] for x in blocks))

    def _coordinates(self, rates: Rates) -> MaternCoordinates:
        return MaternCoordinates(rates, round(self.nu + 0.5))

    def _oscillates(self) -> bool:
        return False
