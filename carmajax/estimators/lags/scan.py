"""The compiled steps of a search over lags: many fits, each with one lag held."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.multistart import compressed
from carmajax.estimators.search.optimiser import descend
from carmajax.estimators.search.solution import Solution
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.likelihood.series import Series
from carmajax.models.system import System

# Twice the log-likelihood that a fit on the grid may leave ungained.
_TOLERANCE = 4e-3


def merged_loglik(system: System, series: Series) -> Float[Array, ""]:
    """Points that are shifted and scaled back make one plain series, which has quicker filters."""
    assert series.schedule is not None and system.delays is not None
    events = series.schedule.in_order(system.delays)
    at, loading = (events.rows, events.columns), system.observation[0]
    scales = (system.observation @ loading / (loading @ loading))[events.columns]
    seen = jnp.asarray(series.seen)[at] & events.sees
    times = events.times - system.delays[events.columns]
    values = jnp.asarray(series.values - system.mean[None])[at] / scales
    noise = jnp.broadcast_to(series.noise, series.seen.shape)[at] / scales**2
    steps = jnp.maximum(jnp.diff(times, prepend=times[:1]), 0.0)
    rows = jnp.asarray(len(steps))
    merged = Series((values * seen)[:, None], seen[:, None], steps, noise[:, None], rows)
    process = dataclasses.replace(system, observation=loading[None], mean=jnp.zeros(1), delays=None)
    loglik = planned_loglik(process, merged, noisy=True, levels=series.plan.levels)
    return loglik - jnp.sum(seen * jnp.log(jnp.abs(scales)))


@compiled
def scan(
    problem: ArrayProblem,
    shown: Bool[Array, " d"],
    scales: Float[Array, " k"],
    z: Float[Array, " k"],
    metric: Float[Array, "k k"],
    place: Int[Array, ""],
    lags: Float[Array, " m"],
) -> Solution:
    """A fit of the `shown` series from z, for each of these values of one coordinate."""
    layout, series = problem.layout, problem.series
    series = series.replace(seen=series.seen & shown[None])
    events = series.schedule
    assert events is not None

    def one(lag: Array) -> Solution:
        start, ordered = jnp.asarray(z).at[place].set(lag), series
        if len(shown) == 2:  # no lag moves, so one sort serves the whole fit
            ordered = series.replace(schedule=events.in_order(layout.system(start).delays))  # type: ignore[arg-type]

        def loss(z: Array) -> Array:
            loglik = planned_loglik if events.owners else merged_loglik
            value = -loglik(layout.system(z), layout.adjusted(z, ordered)) / problem.nobs
            return compressed(
                jnp.where(jnp.isnan(value), np.inf, value), len(shown)
            ) + layout.penalty(z)

        return descend(
            loss, start, metric, scales, _TOLERANCE / problem.nobs, np.array(15 * len(z))
        )

    return lax.map(one, lags)
