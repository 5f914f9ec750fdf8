"""Sample paths for any driver. The model is linear, so the terms of a sum are drawn apart."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from carmajax.core.types import Array
from carmajax.linalg import tables
from carmajax.linalg.flow import RUNGS, compose, has_decayed, over, rate_bound
from carmajax.linalg.small import matvec, semidefinite_root
from carmajax.models.base import Model
from carmajax.models.events.stream import Stream
from carmajax.models.system import System
from carmajax.simulation import shocks
from carmajax.simulation.driver import Driver, centre_and_cov, terms, whitening
from carmajax.simulation.gaussian import gaussian_path
from carmajax.simulation.laws import Brownian, CompoundPoisson

# By default a window has this many sub-steps, each at most a quarter of the fastest time scale.
_SUBSTEPS = 8
# Before the first row, what is older than this many jumps or discrete steps is drawn as Gaussian,
# which the central limit theorem has by then made it.
_LONGEST_PAST = 2.0**18
_MOST_JUMPS = 1e10


class Forcing(NamedTuple):
    """The state is driven by `loading` dL, with L centred."""

    driver: Driver
    loading: Float[Array, "n m"]
    substeps: Int[Array, ""] | int | None


def forcing(model: Model, driver: Driver, substeps: int | None = None) -> Forcing:
    """The driver whitened, and then given the model's covariance by its Cholesky factor."""
    loading = model._space()._noise_loading()
    return Forcing(driver, loading @ whitening(driver, loading.shape[1]), substeps)


def require_feasible(system: System, driver: Driver, steps: Float[np.ndarray, " n"]) -> None:
    """Refuse a loop over jumps that would run for hours, and could not be interrupted."""
    rate = sum(float(x.rate) for _, x in terms(driver) if isinstance(x, CompoundPoisson))
    memory = 50 / (abs(np.linalg.eigvals(system.dynamics).real).min() + 1e-300)
    jumps = rate * np.minimum(steps, memory).sum()
    if jumps > _MOST_JUMPS:
        raise ValueError(
            f"driver would make about {jumps:.1g} jumps; its rate must be in the time unit of the "
            "model, and so many jumps are as good as Brownian motion"
        )


def _power_of_two(x: Array) -> Array:
    """Rounded down, so that a grid stays put while the model's parameters move a little."""
    return 2.0 ** jnp.floor(jnp.log2(x))


def _term_path(
    system: System, force: Forcing, steps: Array, rows: int, key: PRNGKeyArray
) -> Float[Array, "n d"]:
    """Y less its mean. The first row's integral reaches back until the state is forgotten."""
    driver, loading, substeps = force
    start_key, noise_key = jax.random.split(key)
    jumping = system.continuous and isinstance(driver, CompoundPoisson)
    fastest = _power_of_two(1 / rate_bound(system.dynamics)) if system.continuous else 1.0
    ladder = fastest * 2.0 ** jnp.arange(RUNGS)
    if jumping or not system.continuous:
        longest = _LONGEST_PAST / (driver.rate if jumping else 1.0)  # type: ignore[attr-defined]
        ladder = jnp.append(ladder, longest)
    gaps = steps[1:] if steps.ndim else steps[None]
    flows = system.flows(jnp.concatenate([ladder, gaps]), with_noise=False).change
    identity = jnp.eye(len(system.dynamics))
    forgotten = jax.vmap(lambda change: has_decayed(change + identity))(flows[:RUNGS])
    rung = jnp.argmax(forgotten)
    memory = ladder[rung]
    rung = jnp.where(ladder[-1] < memory, len(ladder) - 1, rung)

    # The first row comes last, so that a change of its length leaves the other draws alone.
    spans = jnp.append(jnp.minimum(jnp.broadcast_to(gaps, (rows - 1,)), memory), ladder[rung])
    widest = jnp.where(jnp.max(steps) > 0, jnp.max(steps), fastest)
    window = jnp.minimum(widest, _SUBSTEPS / 4 * fastest) if substeps is None else widest
    stationary = system.stationary()
    valid = jnp.isfinite(stationary).all() & jnp.isfinite(loading).all() & (spans >= 0).all()
    pairs = jnp.asarray((_SUBSTEPS if substeps is None else substeps + 1) // 2)
    source = shocks.Source(driver, noise_key, jnp.where(valid, spans, 0.0), window, pairs)
    method = shocks.substep_shocks if system.continuous else shocks.discrete_shocks
    noise = shocks.differentiable(
        shocks.jump_shocks if jumping else method, system.dynamics, loading, source
    )

    # Jumps are not centred, so the state is carried with the mean that they give it.
    level = jnp.zeros(len(identity))
    if jumping:
        push = loading @ centre_and_cov(driver, loading.shape[1])[0]
        level = -jnp.linalg.solve(system.dynamics, push)
    remote = level + matvec(
        semidefinite_root(stationary), jax.random.normal(start_key, level.shape)
    )
    first = remote + matvec(flows[rung], remote) + noise[-1]
    changes = flows[len(ladder) :]

    def step(state: Array, row: tuple[Array | None, Array]) -> tuple[PyTree, PyTree]:
        state += matvec(changes[0] if row[0] is None else row[0], state) + row[1]
        return state, state

    later = lax.scan(step, first, (changes if steps.ndim else None, noise[:-1]))[1]
    states = jnp.concatenate([first[None], later]) - level[None]
    return jnp.where(valid, states @ system.observation.T, jnp.nan)


def levy_path(
    system: System, force: Forcing, steps: Float[Array, "*n"], rows: int, key: PRNGKeyArray
) -> Float[Array, "n d"]:
    """Y at `rows` times from a stationary start, one regular step or the given `steps` apart."""
    path = jnp.broadcast_to(system.mean, (rows, len(system.mean)))
    parts = terms(force.driver)
    for (weight, driver), part_key in zip(parts, jax.random.split(key, len(parts))):
        loading = weight * force.loading
        diffusion = loading @ centre_and_cov(driver, loading.shape[1])[1] @ loading.T
        term = dataclasses.replace(system, diffusion=diffusion, mean=jnp.zeros_like(system.mean))
        if isinstance(driver, Brownian):
            path += gaussian_path(term, steps, rows, part_key)
        else:
            path += _term_path(
                term, Forcing(driver, loading, force.substeps), steps, rows, part_key
            )
    return path


def _past(system: System, kept: Array, shortest: Array, longest: Array) -> tuple[Array, Array]:
    """Return the time in which the driver gives the `kept` states their variance, and its F."""
    both = kept[:, None] & kept[None]
    first = over(system.dynamics * both, system.diffusion * both, shortest)
    flows = lax.scan(lambda flow, _: (compose(flow, flow), flow), first, length=RUNGS)[1]
    ladder, variances = shortest * 2.0 ** jnp.arange(RUNGS), flows.noise.diagonal(0, 1, 2)
    is_whole = jnp.all(variances[1:] - variances[:-1] <= 1e-9 * variances[1:], axis=1)
    rung = jnp.argmax(is_whole | (ladder[1:] > longest))
    return ladder[rung], flows.transition[rung]


def _term_shocks(dynamics: Array, loading: Array, source: shocks.Source) -> Float[Array, "m k"]:
    """Return ∫ exp(A s) G dL(s) over each span, for one centred term of a driver and any A."""
    driver, key, spans = source[:3]
    mean, cov = centre_and_cov(driver, loading.shape[1])
    if isinstance(driver, Brownian):
        noises = tables.flows(
            dynamics, loading @ cov @ loading.T, spans, longest=source.window
        ).noise
        normals = jax.random.normal(key, noises.shape[:2])
        return jax.vmap(lambda q, z: matvec(semidefinite_root(q), z))(noises, normals)
    if not isinstance(driver, CompoundPoisson):
        return shocks.differentiable(shocks.substep_shocks, dynamics, loading, source)
    # A further constant state pushes as the jumps do on average.
    pushed = jnp.pad(jnp.column_stack([dynamics, loading @ mean]), ((0, 1), (0, 0)))
    expected = tables.flows(pushed, None, spans, longest=source.window).change[:, :-1, -1]
    return shocks.differentiable(shocks.jump_shocks, dynamics, loading, source) - expected


def event_shocks(recursion: Stream, force: Forcing, is_given: bool, key: PRNGKeyArray) -> Array:
    """Return what the driver adds to the state before each event, or at a first one the state.

    The driver has long been moving the states that have a variance there, unless the start
    `is_given`. Whatever it has not yet replaced of a Gaussian draw, such as a level, stays.
    """
    system, first, lengths = recursion.system, recursion.steps.first, recursion.steps.lengths
    if recursion.events.distinct is not None:
        lengths = jnp.asarray(recursion.events.distinct)[lengths]
    parts, size = terms(force.driver), len(recursion.initial)
    start_key, *keys = jax.random.split(key, 1 + len(parts))
    widest = jnp.where(lengths.max() > 0, lengths.max(), 1.0)
    fastest = _power_of_two(jnp.minimum(1 / rate_bound(system.dynamics), 1e3 * widest))
    window = jnp.minimum(widest, _SUBSTEPS / 4 * fastest) if force.substeps is None else widest
    pairs = jnp.asarray((_SUBSTEPS if force.substeps is None else force.substeps + 1) // 2)

    kept = (jnp.diagonal(recursion.initial) > 0) & (not is_given)
    rate = sum(x.rate for _, x in parts if isinstance(x, CompoundPoisson))
    memory, past = _past(system, kept, fastest, _LONGEST_PAST / (first.sum() * rate + 1e-100))
    is_valid = jnp.isfinite(recursion.initial).all() & jnp.isfinite(force.loading).all()
    spans = jnp.where(is_valid, jnp.where(first, memory * kept.any(), lengths), 0.0)
    loading = jnp.pad(force.loading, ((0, size - len(force.loading)), (0, 0)))
    added = sum(
        _term_shocks(
            system.dynamics, weight * loading, shocks.Source(x, term_key, spans, window, pairs)
        )
        for (weight, x), term_key in zip(parts, keys)
    )
    remote = (
        jax.random.normal(start_key, (len(first), size)) @ semidefinite_root(recursion.initial).T
    )
    starts = remote @ past.T + jnp.where(kept[None], added, 0.0)
    return jnp.where(is_valid, jnp.where(first[:, None], starts, added), jnp.nan)
