"""The units and the time scales of a sample."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Array, Scalar, Truth


class Units(NamedTuple):
    """User time = time x standard time, and user value = centre + scale x standard value."""

    time: Float[Array, ""]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]


class Rates(NamedTuple):
    """The range of poles that the sampling can tell anything about, in standard units."""

    slowest: Scalar
    fastest: Scalar
    nyquist: Scalar  # the highest frequency allowed; `fastest` where the times lie on no grid


class Band(NamedTuple):
    """The angular frequencies at which oscillations are sought, in standard units."""

    lowest: Scalar  # zero, unless the user gave a range
    highest: Scalar
    fold: Scalar  # the Nyquist frequency of a grid on or near which the times lie, or inf

    def holds(self, omega: Array) -> Array:
        """Whether frequencies are not too low, and have no slower alias in the band."""
        edge = self.fold * (np.floor(self.lowest / self.fold) + 1)
        return (omega >= self.lowest) & ~((omega > edge) & (omega <= 2 * edge - self.lowest))


class Cadence(NamedTuple):
    """In standard units."""

    short: Scalar  # a short step
    step: Scalar  # the median step
    span: Scalar
    rates: Rates
    band: Band

    @property
    def is_folded(self) -> Truth:
        """Whether the times are off their grid by enough that an alias might fit better."""
        return self.band.highest > 1.01 * self.rates.nyquist
