"""The doubts about an estimate, as the bits of one integer."""

import enum

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Truth


class Status(enum.IntFlag):
    """The values are public: see `estimate`."""

    INVALID = 1
    NOT_CONVERGED = 2
    SEARCH = 4
    NOT_IDENTIFIED = 8
    ORDER = 16
    NON_STATIONARY = 32
    SAMPLING = 64
    ERRORS = 128
    OUTLIERS = 256
    LEAKAGE = 512
    MEAN = 1024
    PRECISION = 2048
    PEAK = 4096
    LINE = 8192
    FLAGS = 16384  # only of robust fits, which `estimate` does not offer
    JUMPS = 32768


# The doubts that a second fit, with the wide search and every check of the data, may settle.
UNSETTLED = int(
    Status.INVALID | Status.NOT_CONVERGED | Status.SEARCH | Status.LEAKAGE | Status.PRECISION
)


def flagged(**conditions: Truth) -> Array:
    """The flags, named in lower case, whose conditions hold."""
    xp = backend(conditions)
    bits = [xp.where(x, int(Status[name.upper()]), 0) for name, x in conditions.items()]
    return sum(bits[1:], bits[0])
