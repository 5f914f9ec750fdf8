"""One pass of the general filter, entry by entry, brought to the host."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import to_host
from carmajax.core.compiled import compiled
from carmajax.core.sizes import capacity
from carmajax.core.types import Array
from carmajax.likelihood.general.builder import build, counted_entries
from carmajax.likelihood.general.diffuse import pinning
from carmajax.likelihood.general.filter import run_filter
from carmajax.likelihood.general.smoother import steps_of_entries
from carmajax.likelihood.series import Series, make_series
from carmajax.linalg.small import matmul
from carmajax.models.base import Model
from carmajax.models.system import System

# A diffuse start can be stood in for by this many times the variance of a usual step.
_WIDE = 1e7


class Recursion(NamedTuple):
    """There are m steps of one entry each, and k states: the system's, and any of the builder."""

    transitions: Float[np.ndarray, "m k k"]  # zero at a restart
    shocks: Float[np.ndarray, "m k k"]  # Q, or at a restart the initial covariance
    loadings: Float[np.ndarray, "m k"]
    noises: Float[np.ndarray, " m"]  # zero where nothing is seen
    gains: Float[np.ndarray, "m k"]
    crosses: Float[np.ndarray, "m k"]
    errors: Float[np.ndarray, " m"]
    variances: Float[np.ndarray, " m"]
    means: Float[np.ndarray, "m k"]  # after the step
    covariances: Float[np.ndarray, "m k k"]
    seen: Bool[np.ndarray, " m"]
    counted: Bool[np.ndarray, " m"]  # whether the entry has an innovation
    pinned: Bool[np.ndarray, " m"]  # whether a diffuse start takes it up
    restarts: Bool[np.ndarray, " m"]
    times: Float[np.ndarray, " m"]
    places: Int[np.ndarray, "n d"]  # the step of each of the series' entries
    dynamics: Float[np.ndarray, "k k"]
    inputs: Float[np.ndarray, "s i"]  # how a whitened driver enters the system's own states
    continuous: bool
    stationary: bool  # whether the driver made the start, over an endless past
    whites: int  # how many of the last states are errors of measurement

    @property
    def precisions(self) -> Float[np.ndarray, " m"]:
        return np.divide(1.0, self.variances, out=np.zeros(len(self.seen)), where=self.seen)


@partial(compiled, static_argnums=2)
def _filtered(system: System, series: Series, wide: bool) -> tuple[Array, ...]:
    built = build(system, series, by_events=True)
    model = built.model
    pinned: Array = jnp.zeros_like(model.seen)
    if series.schedule is None and system.delays is None:
        model = model._replace(length=series.rows * series.seen.shape[1])
    if built.diffuse.size and wide:
        added = matmul(matmul(model.loading, model.state_noise), model.loading.mT)[:, 0]
        usual = jnp.sum(model.seen * (added + model.noise)) / model.seen.sum()
        size = _WIDE * (usual if system.unit_roots else 1.0)
        model = model._replace(initial=model.initial + size * built.diffuse @ built.diffuse.T)
    elif built.diffuse.size:
        pins = pinning(model, built.diffuse)
        model, pinned = model._replace(pinned=pins.pinned, pinned_gain=pins.gains), pins.pinned
    last, tape = run_filter(model)
    index = jnp.arange(len(pinned))[:, None, None]
    is_last = index == (len(pinned) if model.length is None else model.length) - 1
    means, covariances = (
        jnp.where(is_last, y[None], jnp.roll(x, -1, axis=0)) for x, y in zip(tape.before, last)
    )
    restarts = model.restarts[:, None, None]
    counted = counted_entries(built, system, series.plan.initial)
    entries = (model.loading, model.noise * model.seen, tape.gains, tape.crosses)
    return (
        jnp.where(restarts, 0.0, model.transition),
        jnp.where(restarts, model.initial[None], model.state_noise),
        *(x[:, 0] for x in (*entries, tape.errors[..., 0], tape.variances)),
        means[..., 0],
        covariances,
        *(x[:, 0] for x in (model.seen, counted & ~pinned, pinned)),
        model.restarts,
        built.times,
        steps_of_entries(built, series.seen.shape),
        built.dynamics,
    )


def _in_one_form(series: Series) -> Series:
    """Regular or not, and whatever their noise, rows of a similar number then share a program."""
    rows, shape = slice(int(series.rows)), series.seen.shape
    values = np.where(series.seen, series.values, np.nan)[rows]
    steps, noise = np.broadcast_to(series.steps, shape[:1]), np.broadcast_to(series.noise, shape)
    length, start = capacity(len(values)), series.plan.initial
    return make_series(values, steps[rows], noise[rows], None, None, start, length)


def recursion(model: Model, system: System, series: Series, wide: bool = False) -> Recursion:
    """For a model's system, and a series without regressors.

    With `wide`, a diffuse start is one of a vast variance, through which a smoother can pass.
    """
    series, rows = to_host(series), int(series.rows)
    series = series if series.schedule is not None else _in_one_form(series)
    *steps, places, dynamics = to_host(_filtered(system, series.planned(trimmed=True), wide))
    places = places[:rows]
    # An entry without a step of its own points to the last of the padding.
    used = places[places < len(steps[0]) - 1].max(initial=0) + 2
    stationary = system.initial is None and system.start is None and series.plan.initial != "free"
    inputs = np.asarray(model._space()._noise_loading())
    kind = system.continuous, stationary, 0 if system.noise is None else len(system.noise)
    return Recursion._make((*(x[:used] for x in steps), places, dynamics, inputs, *kind))
