"""Transitions over many different steps, from tables of powers.

A step is k h + r, with h the Taylor step. The remainder r takes a Taylor series, and each digit of
k in base 256 takes one look-up and one composition, so the cost does not grow with the gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from carmajax.linalg.flow import REACH, Flow, compose, has_decayed, rate_bound, taylor_terms

BASE = 256
# This many digits count further than any stable system takes to forget its state.
ALL_LEVELS = 7


def taylor_step(drift: Float[Array, "n n"]) -> Float[Array, ""]:
    """The step h of the finest table."""
    return REACH / rate_bound(drift)


def _tables(unit: Flow, levels: int, base: int = BASE) -> tuple[Flow, Flow]:
    """The flow over base^levels units, and tables whose entry [l, j] covers j base^l units."""

    def level(step: Flow, _: None) -> tuple[Flow, Flow]:
        zero = jax.tree.map(jnp.zeros_like, step)
        return lax.scan(lambda flow, _: (compose(flow, step), flow), zero, length=base)

    return lax.scan(level, unit, length=levels)


def _extend(start: Flow | None, unit: Flow, counts: Float[Array, " m"], levels: int) -> Flow:
    """Follow each of `start` by its count of units. NaN where the tables are too short."""
    whole, tables = _tables(unit, levels)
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
    return flows._replace(change=flows.change + jnp.where(valid, 0.0, jnp.nan)[:, None, None])


def whole_flows(unit: Flow, counts: Float[Array, " m"], levels: int = ALL_LEVELS) -> Flow:
    """`unit` repeated `counts` times. NaN where a count is not a whole number."""
    counts = lax.stop_gradient(counts)
    nearest = jnp.round(counts)
    return _extend(None, unit, jnp.where(abs(counts - nearest) < 1e-6, nearest, jnp.nan), levels)


def flows(
    drift: Float[Array, "n n"],
    diffusion: Float[Array, "n n"] | None,
    steps: Float[Array, " m"],
    levels: int = ALL_LEVELS,
) -> Flow:
    """The flow over each of the non-negative `steps`; without Q if `diffusion` is None."""
    short = taylor_step(drift)
    terms = taylor_terms(drift * short, None if diffusion is None else diffusion * short)
    counts = jnp.floor(lax.stop_gradient(steps) / short)
    remainder = steps / short - counts
    powers = jnp.stack([remainder ** (k + 1) for k in range(len(terms.change))], axis=1)
    start = jax.tree.map(lambda x: jnp.tensordot(powers, x, 1), terms)
    return _extend(start, jax.tree.map(lambda x: x.sum(0), terms), counts, levels)


class Expansion(NamedTuple):
    """exp(A t) for many t, as U[L-1, k[L]] ... U[0, k[1]] Σ_j r^j G[k[0], j].

    The finest table is already multiplied into the Taylor series, which saves a matrix product for
    each step, and two in its derivative.
    """

    series: Float[Array, "nodes terms n n"]  # G
    upper: Float[Array, "levels base n n"]  # U
    remainders: Float[Array, " m"]  # r, NaN where the tables are too short
    digits: Int[Array, "m levels+1"]  # k


def expansion(drift: Float[Array, "n n"], steps: Float[Array, " m"], levels: int) -> Expansion:
    """Transitions without their noise, as far as `flows` reaches with the same `levels`."""
    # Closer nodes need fewer terms, which repays a longer table only over many steps.
    count, order = (BASE, 10) if len(steps) > 2048 else (BASE // 8, 17)
    half = taylor_step(drift) * BASE / (2 * count)
    identity = jnp.eye(len(drift))
    terms = taylor_terms(drift * half, None, count=max(order, len(drift) + 4)).change
    near = Flow(terms.sum(0), None)  # type: ignore[arg-type]
    whole, nodes = _tables(compose(near, near), 1, count)
    whole, upper = _tables(whole, levels - 1)
    terms = jnp.concatenate([identity[None], terms])
    series = jnp.einsum("aij,bjk->abik", nodes.transition[0], terms)

    counts = jnp.round(lax.stop_gradient(steps) / (2 * half))
    limit = count * BASE ** (levels - 1)
    fits = counts < limit
    beyond = jnp.where(has_decayed(whole.transition) & ~jnp.isnan(counts), 0.0, jnp.nan)
    index = jnp.where(fits, counts.astype(int), limit - 1)[:, None]
    bases = np.array([[count] + [BASE] * (levels - 1)])
    digits = (index >> np.log2(np.cumprod(bases, axis=1) // bases).astype(int)) & (bases - 1)
    remainders = jnp.where(fits, steps / half - 2 * counts, beyond)
    return Expansion(series, upper.transition, remainders, digits.astype(jnp.uint8))
