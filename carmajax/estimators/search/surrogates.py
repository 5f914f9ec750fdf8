"""Objectives that score many models at once, for coordinates that have `modes`."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from carmajax.core.arrays import is_tracing, namespace, to_host
from carmajax.core.lanes.target import target
from carmajax.core.sizes import LONG
from carmajax.core.types import Array, Scalar, Truth
from carmajax.estimators.layout import Layout
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.multistart import compressed
from carmajax.estimators.search.optimiser import Loss
from carmajax.estimators.search.settings import BATCH_SURROGATES
from carmajax.likelihood.binning import octave_bins
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.likelihood.modal import ModalInputs, modal_logliks
from carmajax.likelihood.series import Series
from carmajax.likelihood.streamed import streamed
from carmajax.linalg.scalars import in_forward_mode
from carmajax.models.modes import Modes, sampled_density
from carmajax.models.sketch import Sketch

# Where a standard unit of time holds more steps than the inverse of this, the spectrum at low
# frequencies is lost in the rounding of `sampled_density`.
_FINEST_STEP = 1e-3

# From the layout, the data, whole z's and whether each is of the simpler order, to their values.
Losses = Callable[[Layout, PyTree, Float[Array, "m k"], Bool[Array, " m"]], Float[Array, " m"]]


class Surrogate(NamedTuple):
    losses: Losses
    data: PyTree
    rows: Int[Array, ""]
    exact: bool  # whether it is the objective itself
    # The inverse Hessian in the mean and the slopes, if they are to be left where they start.
    level_variance: Scalar | None = None
    unsuited: Truth = False
    width: int = 1  # the members of a batch that a CPU searches side by side


def _parts(layout: Layout, z: Array, simpler: Array) -> tuple[Modes, Array, Array, Array, Array]:
    """Return the modes, penalty, mean, slopes and jitter variance, each with the models last."""

    def one(z: Array, simpler: Array) -> tuple:
        dynamics, mean, slopes, _ = layout.split(z)
        coordinates = layout.coordinates.at_simpler_order(simpler)
        return (
            coordinates.modes(dynamics),
            coordinates.penalty(dynamics),
            mean,
            slopes[:, 0],
            layout.noise(z),
        )

    return jax.vmap(one, out_axes=-1)(z, simpler)


def _filtered(layout: Layout, series: Series, z: Array, simpler: Array) -> Array:
    values, known, weights = series.weighted(jnp.zeros(1))
    steps = series.steps.reshape(-1, 1)
    is_streamed = target().fills_accelerator

    def losses(z: Float[Array, "k m"]) -> tuple[Array, None]:
        modes, penalty, mean, slopes, jitter = _parts(layout, z.T, simpler)
        residuals = values if series.regressors is None else values - series.regressors @ slopes
        noises = known + jitter if layout.jitter else known
        x = ModalInputs(modes, steps, residuals, noises, weights, series.rows, series.term_weights)
        if is_streamed:
            logliks = streamed(x, mean[0])[0]
        else:
            logliks = modal_logliks(x._replace(values=residuals - mean))
        return compressed(-logliks / weights.sum(), 1) + penalty, None

    return (in_forward_mode(losses, z.T) if is_streamed else losses(z.T))[0]


def _parallel(z: Array, data: tuple[Layout, Series]) -> Array:
    layout, series = data
    loglik = planned_loglik(layout.system(z), layout.adjusted(z, series))
    return compressed(-loglik / series.seen.sum(), 1) + layout.penalty(z)


def filtered(problem: ArrayProblem) -> Surrogate:
    """Return the likelihood, or that of the first rows if the series is long."""
    xp, whole = namespace(), len(problem.series.seen) <= LONG
    series = problem.series if whole else to_host(problem.series.head(LONG))
    rows = xp.asarray(xp.asarray(series.seen).sum())
    # A single fit's first rows go back to the CPU.
    losses = _side_by_side(_parallel) if series.plan.parallel and is_tracing() else _filtered
    unsuited = rows < xp.minimum(problem.nobs, LONG) / 8
    return Surrogate(losses, series, rows, whole, None, unsuited, BATCH_SURROGATES)


def _one_by_one(loss: Loss, layout: Layout, data: PyTree, z: Array, simpler: Array) -> Array:
    def one(z: Array, simpler: Array) -> Array:
        coordinates = layout.coordinates.at_simpler_order(simpler)
        return loss(z, (dataclasses.replace(layout, coordinates=coordinates), data))

    return jax.vmap(one)(z, simpler)


@cache
def _side_by_side(loss: Loss) -> Losses:
    return partial(_one_by_one, loss)


def itself(problem: ArrayProblem, loss: Loss, data: PyTree) -> Surrogate:
    """Return an objective whose cost does not grow with the rows as its own surrogate."""
    return Surrogate(_side_by_side(loss), data, problem.nobs, True)


def _spectral(layout: Layout, data: tuple[Array, ...], z: Array, simpler: Array) -> Array:
    omega, share, power, step, noise = data
    modes, penalty, _, _, jitter = _parts(layout, z, simpler)
    density = sampled_density(modes, step[None, None], omega) + (noise[None] + jitter)
    value = 0.5 * (share @ (power[:, None] / density + jnp.log(2 * np.pi * density)))
    return jnp.where(jnp.isfinite(value), compressed(value, 1), np.inf) + penalty


def spectral(problem: ArrayProblem, sketch: Sketch) -> Surrogate:
    """Return Whittle's approximation on about a hundred bins, whatever the length."""
    rows, step = problem.series.rows, sketch.steps
    omega, share, power = octave_bins(sketch.centred[:, 0], namespace().asarray(rows))
    data = (omega, share, power, step, sketch.noise)
    return Surrogate(_spectral, data, rows, False, power[:6].mean(), step < _FINEST_STEP)
