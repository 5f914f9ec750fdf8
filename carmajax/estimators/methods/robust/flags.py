"""Which values are outliers, by a Kalman filter that skips them."""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.core.validation import as_finite
from carmajax.estimators.layout import Layout
from carmajax.likelihood.kalman import State, filter_inputs, masked, series_flows, update
from carmajax.likelihood.series import Series
from carmajax.linalg.small import congruence, matvec, symmetrise
from carmajax.models.system import System

# No innovation within this many standard deviations is flagged, unless the user says so.
LEAST = 3.0


class Screening(NamedTuple):
    flags: Bool[Array, "n d"]
    white: Float[Array, "n d"]  # standardised innovations, flagged ones included; zero if not seen
    loglik: Float[Array, ""]  # the exact Gaussian one of the values that are not flagged


@compiled
def skipping_filter(system: System, series: Series, threshold: Array) -> Screening:
    """The Kalman filter in which an innovation beyond `threshold` deviations counts as missing."""
    flow, initial = series_flows(system, series)
    regular, moves = flow.change.ndim == 2, (flow.transition, flow.noise)

    def step(state: State, row: tuple) -> tuple[PyTree, PyTree]:
        move, added = moves if regular else row[0]
        state, found = (matvec(move, state[0]), symmetrise(congruence(move, state[1]) + added)), []
        for loading, value, noise, seen in zip(system.observation, *row[1]):
            _, error, variance = update(state, loading, value, noise, seen)
            far = error**2 > threshold**2 * variance
            state = update(state, loading, value, noise, seen * ~far)[0]
            found.append((error, variance, far))
        return state, tuple(map(jnp.stack, zip(*found)))

    rows = (None if regular else moves, filter_inputs(system, series))
    errors, variances, far = lax.scan(step, (jnp.zeros(len(initial)), initial), rows)[1]
    kept = series.replace(seen=series.seen & ~far)
    white = jnp.where(series.seen, errors / jnp.sqrt(variances), 0.0)
    return Screening(series.seen & far, white, masked(errors, variances, kept).loglik(kept.seen))


@compiled
def filter_at(layout: Layout, z: Array, series: Series, threshold: Array) -> Screening:
    return skipping_filter(layout.system(z), layout.adjusted(z, series), threshold)


def as_threshold(threshold: object) -> float | None:
    if threshold is None:
        return None
    if not (value := float(as_finite(threshold, "threshold", ()))) >= 2:
        raise ValueError(f"threshold counts standard deviations, and must be 2 or more: {value:g}")
    return value


def adaptive_threshold(white: Float[np.ndarray, " m"]) -> float:
    """The cut, from 3 on, that removes only the excess over a normal tail (Gervini and Yohai 2002).

    A fixed cut also removes the tail of clean data, which biases the scale however long they are.
    An excess within two standard deviations of the normal count is put down to chance.
    """
    surely = max(-NormalDist().inv_cdf(0.005 / len(white)), LEAST)
    sizes = -np.sort(-abs(white[abs(white) > LEAST]))
    expected = len(white) * np.array([math.erfc(x / 2**0.5) for x in sizes])
    excess = np.arange(1, len(sizes) + 1) - expected - 2 * np.sqrt(expected)
    count = round(excess.max(initial=0.0))
    edges = np.concatenate([[np.inf], sizes, [LEAST]])
    return min(float(edges[count : count + 2].mean()), surely)


class Screened(NamedTuple):
    """A `Screening` on the host, without its padding."""

    flags: Bool[np.ndarray, "n d"]
    white: Float[np.ndarray, "n d"]
    loglik: Float[np.ndarray, ""]


def screen(call: Call, seen: Bool[Array, "n d"], threshold: float | None) -> Task[Screened]:
    """Run a `skipping_filter` that lacks its last argument, and drop the padding."""

    def at(cut: float) -> list[Call]:
        return [call._replace(arguments=(*call.arguments, np.asarray(cut)))]

    (found,) = yield at(threshold or LEAST)
    if threshold is None and found.flags.any():
        (found,) = yield at(adaptive_threshold(found.white[: len(seen)][seen]))
    return Screened(found.flags[: len(seen)], found.white[: len(seen)], found.loglik)
