"""A logarithm that a CPU takes of a whole vector at once.

XLA calls the C library for each number in double precision, which costs more than a filter's step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array

_ROOT_OF_HALF = np.sqrt(0.5).view(np.int64)
_MANTISSA_BITS = 52
# Enough terms of artanh for every digit, while its argument is below 0.172.
_POWERS = range(21, 0, -2)


@jax.custom_jvp
def log(x: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return log x = e log 2 + 2 artanh((m - 1) / (m + 1)), for x = m 2^e with m near one.

    It is NaN unless x is positive and finite.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    total = jnp.zeros_like(ratio)
    for power in _POWERS:
        total = total * ratio**2 + 2 / power
    value = np.log(2) * exponent.astype(jnp.int32).astype(float) + ratio * total
    return jnp.where((x > 0) & (x < np.inf), value, np.nan)


log.defjvps(lambda change, _, x: change / x)
