"""Draws of lags, whose likelihood has kinks and many peaks, and so suits no gradient sampler.

Each is proposed afresh from its profile likelihood, and accepted by Metropolis and Hastings' rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from carmajax.core.types import Array, Scalar
from carmajax.estimators.lags.profile import LagProfile

_CELLS, _TRIES = 256, 3
# The proposals follow this power of the profile, and this share of them is uniform, for the tails.
_POWER, _UNIFORM = 0.7, 0.05


class Proposals(NamedTuple):
    """Densities that are constant between their nodes, in the units of the coordinates."""

    places: Int[Array, " lags"]
    nodes: Float[Array, "lags cells"]
    shares: Float[Array, "lags cells"]  # of the mass below each node


def proposals_of(profiles: dict[int, LagProfile], unit: float) -> Proposals:
    nodes, shares, even = [], [], np.linspace(0, 1, _CELLS)
    for lags, logliks in profiles.values():
        below = (1 - _UNIFORM) * LagProfile(lags, _POWER * logliks).shares
        below += _UNIFORM * (lags - lags[0]) / np.ptp(lags)
        # Half the nodes part the mass evenly, and half the range.
        ends = np.sort(np.append(np.interp(even, below, lags), lags[0] + np.ptp(lags) * even))
        nodes.append(ends / unit)
        shares.append(np.interp(ends, lags, below))
    return Proposals(np.array(list(profiles)), np.array(nodes), np.array(shares))


def redrawn(
    density: Callable[[Array], Scalar],
    proposals: Proposals,
    z: Float[Array, " k"],
    key: PRNGKeyArray,
) -> Float[Array, " k"]:
    """Return z after a few tries at each lag in turn. `density` is the posterior's logarithm."""

    def log_proposal(j: Array, lag: Array) -> Array:
        nodes, shares = jnp.asarray(proposals.nodes)[j], jnp.asarray(proposals.shares)[j]
        cell = jnp.clip(jnp.searchsorted(nodes, lag, side="right"), 2, len(nodes) - 2)
        return jnp.log((shares[cell] - shares[cell - 1]) / (nodes[cell] - nodes[cell - 1]))

    def tried(state: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[tuple, None]:
        (z, value), (j, (share, chance)) = state, turn
        place = jnp.asarray(proposals.places)[j]
        lag = jnp.interp(share, jnp.asarray(proposals.shares)[j], jnp.asarray(proposals.nodes)[j])
        # The first turn, with no value yet, only weighs the lags as they are.
        is_first = jnp.isnan(value)
        new = jnp.where(is_first, z, jnp.asarray(z).at[place].set(lag))
        new_value = density(new)
        ratio = new_value - log_proposal(j, lag) - value + log_proposal(j, z[place])
        is_taken = is_first | (jnp.log(chance) < ratio)
        return (jnp.where(is_taken, new, z), jnp.where(is_taken, new_value, value)), None

    order = np.append(0, np.tile(np.arange(len(proposals.places)), _TRIES))
    turns = order, jax.random.uniform(key, (len(order), 2))
    return lax.scan(tried, (jnp.asarray(z), jnp.full((), np.nan)), turns)[0][0]
