"""Irregular times, each moved to the nearest node of a fine regular grid.

The transition between two nodes is a product of table entries, one for each digit of their
distance. The offset r of a time from its node is left to the caller, as a Taylor series of
exp(A r), for it can often be applied to a vector in place of a matrix.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from carmajax.core.types import Array
from carmajax.linalg.flow import Flow, compose, has_decayed, taylor_terms
from carmajax.linalg.tables import BASE, power_tables, taylor_step

# The nodes are this many Taylor steps apart, and this many terms then give every digit.
SPACING, _TERMS = 4, 16
# Up to this many times, shorter tables save more than their further digits cost.
_FEW = 1024
_ONE = 2**52
# The powers of at most this many offsets are held at once.
_CHUNK = 2**15


class Grid(NamedTuple):
    tables: Float[Array, "levels base k k"]  # entry [l, j] covers j base^l nodes
    digits: Int[Array, "m levels"]  # of the distance from the node before
    terms: Float[Array, "terms k k"]  # the coefficients of exp(A r) in powers of `offsets`
    offsets: Float[Array, " m"]  # within ±1; NaN where the tables are too short


@jax.custom_jvp
def _phases(steps: Float[Array, " m"]) -> Float[Array, " m"]:
    """The running sum less the nearest integer, in fixed point so that it loses no digits."""
    fractions = ((steps - jnp.floor(steps)) * _ONE).astype(jnp.uint64)
    sums = lax.scan(lambda total, x: (total + x,) * 2, jnp.uint64(_ONE // 2), fractions)[1]
    return (sums & (_ONE - 1)).astype(int) / _ONE - 0.5


_phases.defjvps(lambda change, *_: jnp.cumsum(change))


def grid(drift: Float[Array, "k k"], steps: Float[Array, " m"], levels: int) -> Grid:
    """Transitions without their noise, as far as `tables.flows` reaches with these `levels`."""
    if len(drift) == 1:  # an exponential is as quick as a look-up, so each time is a node
        rows, tables = jnp.arange(len(steps), dtype=jnp.uint32), jnp.exp(drift[0, 0] * steps)
        constant = jnp.eye(2, 1)[:, :, None]
        return Grid(tables.reshape(1, -1, 1, 1), rows[:, None], constant, jnp.zeros(len(steps)))
    bits, spacing = 8 if len(steps) > _FEW else 6, SPACING * taylor_step(drift)
    levels = math.ceil(math.log2(BASE**levels / SPACING) / bits)
    # A chain of k states needs k terms before the series starts to fall.
    terms = taylor_terms(drift * (spacing / 2), None, max(_TERMS - 1, len(drift) + 8)).change
    half = Flow(terms.sum(0), None)  # type: ignore[arg-type]
    whole, flows = power_tables(compose(half, half), levels, 2**bits)

    phases = _phases(steps / spacing)
    counts = jnp.round(lax.stop_gradient(steps / spacing - jnp.diff(phases, prepend=0.0)))
    # Beyond the tables the last entry serves, provided that the state is forgotten by then.
    fits = counts < 2.0 ** (bits * levels)
    valid = fits | (has_decayed(whole.transition) & ~jnp.isnan(counts))
    index = jnp.where(fits, counts.astype(int), 2 ** (bits * levels) - 1)
    digits = (index[:, None] >> bits * np.arange(levels)[None]) & (2**bits - 1)
    return Grid(
        flows.transition,
        digits.astype(jnp.uint32),
        jnp.concatenate([jnp.eye(len(drift))[None], terms]),
        jnp.where(valid, 2 * phases, jnp.nan),
    )


def at_offsets(terms: Float[Array, "w terms"], offsets: Float[Array, " m"]) -> Float[Array, "w #m"]:
    """Σ_j r^j terms[:, j] for each offset r, with the times last so that it vectorises."""
    total = terms[:, -1:]
    for j in reversed(range(terms.shape[1] - 1)):
        total = total * offsets[None] + terms[:, j, None]
    return total


def moments(weights: Float[Array, "w m"], offsets: Float[Array, " m"], count: int) -> Array:
    """Σ_i weights[:, i] r_i^j for each j below `count`: the transpose of `at_offsets`."""
    length = len(offsets) if len(offsets) <= _CHUNK else math.gcd(len(offsets), _CHUNK)

    def add(total: Array, start: Array) -> tuple:
        # The binary digits of the exponents give the powers in a form that vectorises.
        powers, square = jnp.ones((1, 1)), lax.dynamic_slice_in_dim(offsets, start, length)[:, None]
        for bit in range((count - 1).bit_length()):
            powers *= jnp.where(np.arange(count)[None] >> bit & 1, square, 1.0)
            square *= square
        return total + lax.dynamic_slice_in_dim(weights, start, length, 1) @ powers, None

    starts = length * jnp.arange(len(offsets) // length)
    return lax.scan(add, jnp.zeros((len(weights), count)), starts)[0]
