"""Statistics of the rows that a mask keeps, with fixed shapes where they are traced."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, is_traced, when
from carmajax.core.types import Array, Scalar


def compacted(values: Array, keep: Bool[Array, " n"]) -> tuple[Array, Bool[Array, " m"]]:
    """The rows kept, followed by zeros if they are traced, and the mask of the former."""
    if not is_traced(values, keep):
        values = values if keep.all() else values[keep]
        return values, np.ones(len(values), dtype=bool)
    inside = jnp.arange(len(keep)) < keep.sum()

    def gathered() -> Array:
        places = jnp.where(keep, jnp.cumsum(keep) - 1, len(keep))
        return jnp.zeros_like(values).at[places].set(values, mode="drop")

    leading = jnp.where(inside.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
    return when(jnp.any(keep != inside), gathered, leading), inside


def size_quantile(values: Array, weights: Array, share: Scalar = 0.5, bits: int = 28) -> Array:
    """A weighted quantile of |values|, by bisection of its bits, which is quicker than a sort."""
    patterns = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(values)), jnp.int64)
    # Half as many bits fill a vector with twice as many values.
    dropped, kind = (32, jnp.int32) if bits < 32 else (0, jnp.int64)
    patterns, wanted = (patterns >> dropped).astype(kind), share * weights.sum()
    weights = weights.astype(jnp.int32) if weights.dtype == bool else weights

    def refine(bit: Array, prefix: Array) -> Array:
        trial = prefix | (1 << (62 - dropped - bit)).astype(kind)
        below = jnp.where(patterns < trial, weights, 0).sum(dtype=weights.dtype)
        return jnp.where(below < wanted, trial, prefix)

    pattern = lax.fori_loop(0, bits, refine, kind(0))
    return lax.bitcast_convert_type(pattern.astype(jnp.int64) << dropped, jnp.float64)


def median(values: Float[Array, " n"], keep: Bool[Array, " n"], bits: int = 63) -> Scalar:
    """Of traced values it is a middle one, of which only the leading `bits` are right."""
    if not is_traced(values, keep):
        return np.median(values[keep])
    sign = jnp.where(2 * jnp.sum(keep & (values < 0)) > keep.sum(), -1.0, 1.0)
    return sign * size_quantile(jnp.maximum(sign * values, 0.0), keep, bits=bits)


def mean(values: Array, keep: Bool[Array, " n"]) -> Scalar:
    """Along the first axis."""
    if not is_traced(values, keep):
        return (values if keep.all() else values[keep]).mean(axis=0)
    kept = backend(values, keep).where(keep.reshape(-1, *[1] * (values.ndim - 1)), values, 0.0)
    return kept.sum(axis=0) / keep.sum()
