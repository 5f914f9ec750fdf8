"""Objectives that score many models at once, for coordinates that have `modes`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from carmajax.core.sizes import LONG
from carmajax.core.types import Array, Scalar
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.objective import tamed
from carmajax.estimators.search.optimiser import Loss
from carmajax.likelihood.binning import octave_bins
from carmajax.likelihood.modal import ModalInputs, modal_logliks
from carmajax.models.modes import Modes, sampled_density
from carmajax.models.sketch import Sketch

# Where a standard unit of time holds more steps than the inverse of this, the spectrum at low
# frequencies is lost in the rounding of `sampled_density`.
_FINEST_STEP = 1e-3


class StandIn(NamedTuple):
    # From whole z's, and whether each is of the simpler order, to the objective of each.
    losses: Callable[[Float[Array, "m k"], Bool[Array, " m"]], Float[Array, " m"]]
    rows: Int[Array, ""]
    exact: bool  # whether it is the objective itself
    # The inverse Hessian in the mean and the slopes, if they are to be left where they start.
    level_variance: Scalar | None = None
    unsuited: Bool[Array, ""] | bool = False


def _parts(
    problem: ArrayProblem, z: Array, simpler: Array
) -> tuple[Modes, Array, Array, Array, Array]:
    """The modes, penalty, mean, slopes and jitter variance, each with the models last."""
    layout = problem.layout

    def one(z: Array, simpler: Array) -> tuple:
        dynamics, mean, slopes, _ = layout.split(z)
        own = layout.coordinates.at_simpler_order(simpler)
        return own.modes(dynamics), own.penalty(dynamics), mean, slopes[:, 0], layout.noise(z)

    return jax.vmap(one, out_axes=-1)(z, simpler)


def filtered(problem: ArrayProblem) -> StandIn:
    """The likelihood, or that of its first rows if the series is long."""
    series = problem.series
    seen, steps = series.seen[:LONG], series.steps.reshape(-1, 1)[:LONG]
    known = jnp.where(seen, jnp.broadcast_to(series.noise, series.seen.shape)[:LONG], 1.0)

    def losses(z: Array, simpler: Array) -> Array:
        modes, penalty, mean, slopes, jitter = _parts(problem, z, simpler)
        values = series.values[:LONG] - mean
        if series.regressors is not None:
            values -= series.regressors[:LONG] @ slopes
        noises = known + jitter if problem.layout.jitter else known
        logliks = modal_logliks(ModalInputs(modes, steps, values, noises, 1.0 * seen, series.rows))
        return tamed(-logliks / seen.sum(), 1) + penalty

    whole = len(series.seen) <= LONG
    return StandIn(losses, seen.sum(), whole, unsuited=seen.sum() < problem.nobs.clip(max=LONG) / 8)


def itself(problem: ArrayProblem, loss: Loss, data: PyTree) -> StandIn:
    """For an objective whose cost does not grow with the rows."""

    def one(z: Array, simpler: Array) -> Array:
        own = problem.layout.coordinates.at_simpler_order(simpler)
        return loss(z, (dataclasses.replace(problem.layout, coordinates=own), data))

    return StandIn(jax.vmap(one), problem.nobs, True)


def spectral(problem: ArrayProblem, sketch: Sketch) -> StandIn:
    """Whittle's approximation on about a hundred bins, whatever the length."""
    series = problem.series
    omega, share, power = octave_bins(sketch.centred[:, 0], series.rows)

    def losses(z: Array, simpler: Array) -> Array:
        modes, penalty, _, _, jitter = _parts(problem, z, simpler)
        density = sampled_density(modes, series.steps[None, None], omega)
        density += series.noise[None] + jitter
        value = 0.5 * (share @ (power[:, None] / density + jnp.log(2 * np.pi * density)))
        return jnp.where(jnp.isfinite(value), tamed(value, 1), np.inf) + penalty

    return StandIn(losses, series.rows, False, power[:6].mean(), series.steps < _FINEST_STEP)
