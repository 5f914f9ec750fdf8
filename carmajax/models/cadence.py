"""The units and the time scales of a sample."""

from typing import NamedTuple

from jaxtyping import Float

from carmajax.core.types import Array, Scalar


class Units(NamedTuple):
    """User time = time x standard time, and user value = centre + scale x standard value."""

    time: Float[Array, ""]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]


class Rates(NamedTuple):
    """The range of poles that the sampling can tell anything about, in standard units."""

    slowest: Scalar
    fastest: Scalar
    nyquist: Scalar  # equal to `fastest` where the times lie on no grid


class Cadence(NamedTuple):
    """In standard units."""

    short: Scalar  # a short step
    step: Scalar  # the median step
    span: Scalar
    rates: Rates
