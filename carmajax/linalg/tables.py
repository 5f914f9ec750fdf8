"""Transitions over many different steps, from tables of powers.

A step is k h + r, with h the Taylor step. The remainder r takes a Taylor series, and each digit of
k in base 256 takes one look-up and one composition, so the cost does not grow with the gap.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.linalg.flow import REACH, Flow, compose, has_decayed, rate_bound, taylor_terms

BASE = 256
# This many digits count further than any stable system takes to forget its state.
ALL_LEVELS = 7
# Products of three numbers of this size are finite.
_HUGE = 1e100


def taylor_step(drift: Float[Array, "n n"]) -> Float[Array, ""]:
    """The step h of the finest table."""
    return REACH / rate_bound(drift)


def power_tables(
    unit: Flow, levels: int, base: int = BASE, may_grow: bool = False
) -> tuple[Flow, Flow]:
    """The flow over base^levels units, and tables whose entry [l, j] covers j base^l units.

    If the flow `may_grow`, they are capped: an infinite entry spoils the gradient even if unused.
    """

    def capped(flow: Flow) -> Flow:
        return jax.tree.map(lambda x: jnp.clip(x, -_HUGE, _HUGE), flow) if may_grow else flow

    def level(step: Flow, _: None) -> tuple[Flow, Flow]:
        zero = jax.tree.map(jnp.zeros_like, step)
        return lax.scan(lambda flow, _: (capped(compose(flow, step)), flow), zero, length=base)

    return lax.scan(level, unit, length=levels)


def _extend(
    start: Flow | None, unit: Flow, counts: Float[Array, " m"], levels: int, may_grow: bool = False
) -> Flow:
    """Follow each of `start` by its count of units. NaN where the tables are too short."""
    whole, tables = power_tables(unit, levels, may_grow=may_grow)
    # Beyond the tables the last entry serves, provided that the state is forgotten by then.
    fits = counts < float(BASE**levels)
    valid = fits | (has_decayed(whole.transition) & ~jnp.isnan(counts))
    index = jnp.where(fits, counts.astype(int), BASE**levels - 1)

    def look_up(table: Flow, digits: Array) -> Flow:
        return jax.tree.map(lambda x: x.at[digits].get(mode="promise_in_bounds"), table)

    digits = (index[None, :] >> (8 * np.arange(levels))[:, None]) & (BASE - 1)
    if start is None:
        start = jax.tree.map(lambda x: jnp.zeros((len(counts), *x.shape)), unit)
    flows, _ = lax.scan(
        lambda flows, level: (compose(flows, look_up(*level)), None),
        start,
        (tables, digits),
        unroll=levels <= 2,
    )
    for x in jax.tree.leaves(flows) if may_grow else ():
        valid &= jnp.all(jnp.abs(x) < 1e-10 * _HUGE, axis=(1, 2))
    return flows._replace(change=flows.change + jnp.where(valid, 0.0, jnp.nan)[:, None, None])


def whole_flows(unit: Flow, counts: Float[Array, " m"], levels: int = ALL_LEVELS) -> Flow:
    """`unit` repeated `counts` times. NaN where a count is not a whole number."""
    counts = lax.stop_gradient(counts)
    nearest = jnp.round(counts)
    return _extend(
        None, unit, jnp.where(jnp.abs(counts - nearest) < 1e-6, nearest, jnp.nan), levels
    )


def flows(
    drift: Float[Array, "n n"],
    diffusion: Float[Array, "n n"] | None,
    steps: Float[Array, " m"],
    levels: int = ALL_LEVELS,
    longest: Float[Array, ""] | None = None,
    may_grow: bool = False,
) -> Flow:
    """The flow over each of the non-negative `steps`; without Q if `diffusion` is None.

    The Taylor step is at most `longest`, if that is given.
    """
    short = taylor_step(drift)
    if longest is not None:
        short = jnp.fmin(short, lax.stop_gradient(longest))
    terms = taylor_terms(drift * short, None if diffusion is None else diffusion * short)
    counts = jnp.floor(lax.stop_gradient(steps) / short)
    remainder = steps / short - counts
    powers = jnp.stack([remainder ** (k + 1) for k in range(len(terms.change))], axis=1)
    start = jax.tree.map(lambda x: jnp.tensordot(powers, x, 1), terms)
    return _extend(start, jax.tree.map(lambda x: x.sum(0), terms), counts, levels, may_grow)
