"""The Kalman smoother, in the adjoint form of Bryson and Frazier, which inverts no covariance.

With the filtered state (m, P) of a step, and the gradient r and curvature N of the later steps'
log-likelihood in that state, the smoothed state is (m + P r, P - P N P).

Diffuse directions are filtered as further columns and fitted by least squares (de Jong 1991).
Smoothing through pinned entries would lose all digits where the first times are close together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.lanes.loops import chosen
from carmajax.core.types import Array
from carmajax.likelihood.general.builder import Built, build
from carmajax.likelihood.general.diffuse import pinning
from carmajax.likelihood.general.filter import Tape, run_filter
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.likelihood.loops import scan_rows
from carmajax.likelihood.series import Series
from carmajax.linalg.small import congruence, matmul, outer, symmetrise
from carmajax.models.system import System

States = tuple[Float[Array, "m k"], Float[Array, "m k k"]]


class _Smoothed(NamedTuple):
    means: Float[Array, "m k"]
    covariances: Float[Array, "m k k"]
    # What `_across` needs.
    tape: Tape
    remaining: Float[Array, "m k k"]  # I - P N
    # The diffuse directions add weights[a] effects[b]' to the covariance of two steps' states.
    weights: Float[Array, "m k f"]
    effects: Float[Array, "m k f"]


def _both_ways(model: LinearGaussian) -> tuple[tuple[Array, Array, Array], Tape]:
    """Return the smoothed state and I - P N of each step, and the filter's tape."""
    last, tape = run_filter(model)
    varying, constant = model.by_step("transition", "loading", "restarts", "seen")
    identity = jnp.eye(len(model.initial))

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, PyTree]:
        (mean, cov), slope, curvature = carry
        row, met = inputs[0] | constant, inputs[1]
        explained = matmul(cov, curvature)
        smoothed = mean + matmul(cov, slope), cov - matmul(explained, cov.T), identity - explained
        for j in reversed(range(len(met.gains))):
            loading, precision = row["loading"][j], row["seen"][j] / met.variances[j]
            kept = identity - outer(loading, met.gains[j])
            slope = matmul(kept, slope) + precision * outer(loading, met.errors[j])
            curvature = congruence(kept, curvature) + precision * outer(loading, loading)
        back = jnp.where(row["restarts"], 0.0, row["transition"].T)
        return (met.before, matmul(back, slope), congruence(back, curvature)), smoothed

    start = (last, *map(jnp.zeros_like, last))
    return scan_rows(step, start, (varying, tape), model.length, reverse=True)[1], tape


def _smoothed(built: Built) -> _Smoothed:
    model, count = built.model, built.diffuse.shape[1]
    if not count:
        (means, covariances, remaining), tape = _both_ways(model)
        return _Smoothed(means[..., 0], covariances, tape, remaining, *[means[..., 1:]] * 2)
    # A variance along the diffuse directions changes nothing, and lets values be exact.
    typical = jnp.mean(model.state_noise, axis=0).diagonal() * built.diffuse.any(axis=1)
    model = model.with_columns(jnp.zeros((*model.seen.shape, count)))
    starts = model.restarts[:, None, None] * jnp.pad(built.diffuse, ((0, 0), (1, 0)))[None]
    starts = starts if model.intercept is None else starts + model.intercept
    model = model._replace(initial=model.initial + jnp.diag(typical), intercept=starts)
    (means, covariances, remaining), tape = _both_ways(model)

    # The normal equations of each step's member.
    weighted = tape.errors[..., 1:] * (model.seen / tape.variances)[..., None]
    members = jnp.cumsum(model.restarts) - 1
    sums = jax.ops.segment_sum(matmul(weighted.mT, tape.errors), members, len(members))[members]
    unit = jnp.sqrt(jnp.diagonal(sums[..., 1:], axis1=1, axis2=2)) + 1e-100
    normal = sums[..., 1:] / (unit[:, None] * unit[..., None]) + 1e-15 * np.eye(count)[None]
    effects = means[..., 1:] / unit[:, None]
    weights = effects / normal if count == 1 else effects @ jnp.linalg.inv(normal)
    shifts = jnp.sum(weights * (sums[..., 0] / unit)[:, None], axis=2)
    covariances += matmul(weights, effects.mT)
    return _Smoothed(means[..., 0] - shifts, covariances, tape, remaining, weights, effects)


def _across(model: LinearGaussian, smoothed: _Smoothed, early: Array, late: Array) -> Array:
    """Return the covariances of the entries at pairs of steps, where each step has one entry.

    It is z' (I - P N) L ... L P z, for the steps L of the filter's error in between. Products over
    1, 2, 4, ... steps serve all pairs at once.
    """
    loadings, gains = model.loading[:, 0], smoothed.tape.gains[:, 0]
    kept = np.eye(len(model.initial))[None] - gains[:, :, None] * loadings[:, None]
    filtered = jnp.roll(smoothed.tape.before[1], -1, axis=0)

    def lengthen(state: tuple) -> tuple:
        span, products, places, crosses = state
        moves = ((late - early) & span) > 0
        crosses = jnp.where(moves[:, None, None], matmul(products[places + 1], crosses), crosses)
        products = matmul(jnp.roll(products, -span, axis=0), products)
        return 2 * span, products, places + moves * span, crosses

    first = matmul(filtered[early], loadings[early][:, :, None])
    start = (jnp.ones((), early.dtype), matmul(kept, model.transition), early, first)
    crosses = lax.while_loop(lambda x: x[0] <= (late - early).max(), lengthen, start)[3]
    diffuse = jnp.einsum(
        "pk,pkf,pjf->pj", loadings[early], smoothed.weights[early], smoothed.effects[late]
    )
    return jnp.sum(
        loadings[late] * (matmul(smoothed.remaining[late], crosses)[..., 0] + diffuse), 1
    )


def _filtered(built: Built) -> States:
    """What is still diffuse has the mean NaN, and an infinite variance."""
    model, size = built.model, len(built.diffuse)
    unknown: Array = jnp.zeros((len(model.seen), size), dtype=bool)
    if built.diffuse.size:
        pins = pinning(model, built.diffuse)
        model, unknown = model._replace(pinned=pins.pinned, pinned_gain=pins.gains), pins.unknown
    last, tape = run_filter(model)
    means, covariances = (jnp.concatenate([x[1:], y[None]]) for x, y in zip(tape.before, last))
    blank = np.where(np.eye(size), np.inf, np.nan)[None]
    covariances = jnp.where(unknown[:, None] | unknown[..., None], blank, covariances)
    return jnp.where(unknown, np.nan, means[..., 0]), covariances


def steps_of_entries(built: Built, shape: tuple[int, ...]) -> Array:
    """Return the step of each entry; the last of all for one that has none."""
    if (events := built.events) is None:
        return jnp.broadcast_to(jnp.arange(shape[0])[:, None], shape)
    rows = jnp.where(events.sees, events.rows, shape[0])
    last = jnp.full(shape, len(rows) - 1)
    return last.at[rows, events.columns].set(jnp.arange(len(rows)), mode="drop")


def smooth(system: System, series: Series) -> tuple[Float[Array, "n d"], Float[Array, "n d d"]]:
    """Return the mean and covariance of the process at every row, given all that was seen."""
    built = build(system, series)
    smoothed, loadings = _smoothed(built), built.model.loading
    means, covariances = smoothed[:2]
    if built.events is None:
        mean = jnp.sum(loadings * means[:, None], axis=2) + system.mean[None]
        return mean, symmetrise(matmul(matmul(loadings, covariances), loadings.mT))
    loadings, places = loadings[:, 0], steps_of_entries(built, series.seen.shape)
    mean = jnp.sum(loadings * means, axis=1)[places] + system.mean[None]
    variances = jnp.einsum("mi,mij,mj->m", loadings, covariances, loadings)[places]
    if (columns := places.shape[1]) == 1:
        return mean, variances[..., None]
    pairs = (places[:, :, None], places[:, None])
    early, late = jnp.minimum(*pairs), jnp.maximum(*pairs)
    # An entry without a step would have the products run to the end of the data.
    rows, series_index = np.indices(places.shape)
    has_step = jnp.asarray(built.events.rows)[places] == rows
    has_step &= jnp.asarray(built.events.columns)[places] == series_index
    late = jnp.where(has_step[:, :, None] & has_step[:, None], late, early)
    crosses = _across(built.model, smoothed, early.ravel(), late.ravel()).reshape(early.shape)
    return mean, jnp.where(np.eye(columns, dtype=bool)[None], variances[..., None], crosses)


def states(system: System, series: Series, smoothed: bool) -> States:
    """Return the smoothed or the filtered state at each row's first series."""
    built, size = build(system, series), len(system.dynamics)
    means, covariances = _smoothed(built)[:2] if smoothed else _filtered(built)
    places = steps_of_entries(built, series.seen.shape)[:, 0]
    return means[places, :size], symmetrise(covariances[places, :size, :size])


def filtered_states(system: System, series: Series) -> States:
    """Return the state after all that each row shows. Among events, an empty row has none."""
    built, size = build(system, series), len(system.dynamics)
    means, covariances = _filtered(built)
    places = jnp.arange(len(means))
    if (events := built.events) is not None:
        steps = jnp.where(built.model.seen[:, 0], places, -1)
        places = jax.ops.segment_max(steps, jnp.asarray(events.rows), len(series.seen))
    filtered = means[places, :size], symmetrise(covariances[places, :size, :size])
    return chosen(places >= 0, filtered, (np.nan, np.nan))
