"""The smoother over events. A flat start is fitted by least squares (de Jong 1991)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.types import Array
from carmajax.likelihood.events.entries import Entries, entries
from carmajax.likelihood.events.filter import run
from carmajax.likelihood.series import Series
from carmajax.linalg.small import congruence, matmul, matvec, outer, symmetrise
from carmajax.models.system import System

States = tuple[Float[Array, "m k"], Float[Array, "m k k"]]


def _passes(own: Entries, moves: tuple[Array, Array, Array]) -> tuple[Array, ...]:
    """Means and errors have a column for the data, and one for each flat direction."""
    size, count = own.flat.shape
    shift = jnp.zeros(size) if own.stream.shift is None else own.stream.shift
    starts = jnp.column_stack([shift, own.flat])

    def forward(state: tuple, event: tuple) -> PyTree:
        transition, shock, loading, first, value, noise, seen = event
        means = matmul(transition, state[0]) + first * starts
        covariance = symmetrise(congruence(transition, state[1]) + shock)
        cross = matvec(covariance, loading)
        precision = seen / (jnp.sum(loading * cross) + noise)
        errors, gain = value * np.eye(1 + count)[0] - matvec(means.T, loading), cross * precision
        covariance = covariance - outer(gain, cross)
        covariance = covariance - outer(matvec(covariance, loading) - noise * gain, gain)
        state = (means + outer(gain, errors), covariance)
        return state, (*state, gain, errors, precision)

    def backward(later: tuple, event: tuple) -> PyTree:
        (pull, curvature), (transition, loading, filtered) = later, event
        means, covariance, gain, errors, precision = filtered
        found = means + matmul(covariance, pull), covariance - congruence(covariance, curvature)
        keep = jnp.eye(size) - outer(loading, gain)
        pull = matmul(keep, pull) + precision * outer(loading, errors)
        curvature = congruence(keep, curvature) + precision * outer(loading, loading)
        return (matmul(transition.T, pull), congruence(transition.T, curvature)), found

    nothing = (jnp.zeros((size, 1 + count)), jnp.zeros((size, size)))
    events = (*moves, own.stream.steps.first, own.values, own.noises, own.seen)
    filtered = lax.scan(forward, nothing, events)[1]
    smoothed = lax.scan(backward, nothing, (moves[0], moves[2], filtered), reverse=True)[1]
    return *smoothed, *filtered[3:]


def _smoothed(own: Entries, levels: int) -> tuple[States, Float[Array, "m k"]]:
    """The states at each event, and its loading."""
    transitions, shocks, loadings = own.stream.moves(own.stream.steps, levels)
    first, count = own.stream.steps.first, own.flat.shape[1]
    if count:
        # A variance along the flat directions changes nothing, and lets values be exact.
        typical = jnp.diag(jnp.mean(shocks, axis=0).diagonal() * own.flat.any(axis=1))
        shocks = shocks + first[:, None, None] * typical[None]
    means, covariances, errors, precisions = _passes(own, (transitions, shocks, loadings))
    if not count:
        return (means[..., 0], covariances), loadings
    members, terms = jnp.cumsum(first) - 1, errors[:, 1:, None] * errors[:, None]
    sums = jax.ops.segment_sum(precisions[:, None, None] * terms, members, len(first))[members]
    unit = jnp.sqrt(jnp.diagonal(sums[..., 1:], axis1=1, axis2=2)) + 1e-100
    effects = means[..., 1:] / unit[:, None]
    normal = sums[..., 1:] / (unit[:, None] * unit[..., None]) + 1e-15 * np.eye(count)[None]
    weights = effects @ jnp.linalg.inv(normal)
    shifts = jnp.einsum("mkf,mf->mk", weights, sums[..., 0] / unit)
    return (means[..., 0] - shifts, covariances + weights @ effects.mT), loadings


def _places(own: Entries, shape: tuple[int, ...]) -> Array:
    """The event of each entry; the last of all for one that has none."""
    events = own.stream.events
    rows = jnp.where(events.sees, events.rows, shape[0])
    last = jnp.full(shape, len(rows) - 1)
    return last.at[rows, events.columns].set(jnp.arange(len(rows)), mode="drop")


def event_smooth(
    system: System, series: Series
) -> tuple[Float[Array, "n d"], Float[Array, "n d d"]]:
    """As `smooth`. Entries that the process meets at different times have the covariance NaN."""
    own = entries(system, series)
    (means, covariances), loadings = _smoothed(own, series.plan.levels)
    places = _places(own, series.seen.shape)
    mean = jnp.sum(loadings * means, axis=1)[places] + system.mean[None]
    # At a row's earliest event, none of its slots has been cleared yet.
    together = symmetrise(congruence(loadings[places], covariances[places.min(axis=1)]))
    apart = jnp.einsum("mi,mij,mj->m", loadings, covariances, loadings)[places]
    times = own.stream.times[places]
    early = times == own.stream.times[places.min(axis=1)][:, None]
    together = jnp.where(early[:, None] & early[..., None], together, np.nan)
    return mean, jnp.where(np.eye(len(system.mean), dtype=bool)[None], apart[..., None], together)


def event_states(system: System, series: Series, smoothed: bool) -> States:
    """At each row's first series. What is still flat has the mean NaN, and infinite variance."""
    own, size = entries(system, series), len(system.dynamics)
    if smoothed:
        means, covariances = _smoothed(own, series.plan.levels)[0]
    else:
        means, covariances, unknown = run(own, series, keep=True).states  # type: ignore[misc]
        means = jnp.where(unknown, np.nan, means)
        blank = np.where(np.eye(len(own.flat)), np.inf, np.nan)[None]
        covariances = jnp.where(unknown[:, None] | unknown[..., None], blank, covariances)
    places = _places(own, series.seen.shape)[:, 0]
    return means[places, :size], symmetrise(covariances[places, :size, :size])
