"""One chain of the No-U-Turn sampler (Hoffman and Gelman 2014), through BlackJAX.

Its steps alternate with `leaps`. The mean and slopes are integrated out, and then drawn from their
normal law.
"""

import dataclasses
import importlib.util
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.compiled import compiled
from carmajax.core.types import Array, Scalar
from carmajax.estimators.objective.quantities import rates, sizes
from carmajax.estimators.posterior.chart import Chart
from carmajax.estimators.posterior.lags import Proposals, redrawn
from carmajax.estimators.posterior.leaps import kernels_of, leap
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.inference.priors import quantiles
from carmajax.likelihood.general.likelihood import evaluate, terms
from carmajax.likelihood.series import Series
from carmajax.models.system import System

WARM_UP, BLOCK = 200, 125
_DOUBLINGS = 8


class Target(NamedTuple):
    """A chain moves in v, in which the posterior is nearly standard."""

    problem: ArrayProblem
    chart: Chart
    origin: Float[Array, " m"]
    root: Float[Array, "m m"]
    # The amplitude follows the logarithm of a long time scale, and not its score, so a shear takes
    # the bend out of that ridge. It has this size and this slope, and changes no volume.
    shear: Float[Array, " 2"]
    lags: Proposals | None = None  # the chart holds their present values

    def at(self, rest: Float[Array, " k"]) -> "Target":
        return self._replace(chart=dataclasses.replace(self.chart, rest=rest))

    def scores(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        scores = self.origin + self.root @ v
        if not self.chart.has_ridge:
            return scores
        here, start = (jnp.log(quantiles(self.chart.codes, x)[1]) for x in (scores, self.origin))
        bend = (here - start) / self.shear[1] - (scores[1] - self.origin[1])
        return jnp.asarray(scores).at[0].add(self.shear[0] * bend)


class Draws(NamedTuple):
    params: Float[Array, "*draws k"]  # of the layout
    scores: Float[Array, "*draws m"]
    rates: Array  # the poles, in the user's units
    amplitudes: Float[Array, "*draws a"]
    density: Float[Array, "*draws"]  # its logarithm, in the scores
    diverging: Array


def require_blackjax() -> None:
    if importlib.util.find_spec("blackjax") is None:
        raise ImportError(
            "a posterior needs BlackJAX, which is not installed; run: pip install blackjax"
        )


def _at(problem: ArrayProblem, z: Array) -> tuple[System, Series, tuple[bool, ...]]:
    return problem.layout.system(z), problem.layout.adjusted(z, problem.series), problem.flat


def log_density(target: Target, v: Float[Array, " m"]) -> Scalar:
    problem, chart = target[:2]
    scores = target.scores(v)
    z = chart.z(problem, scores)
    density = (
        evaluate(*_at(problem, z), integrated=True)[0]
        - 0.5 * scores @ scores
        - chart.disorder(scores)
    )
    if chart.modes is None:
        density -= problem.nobs * problem.layout.penalty(z)
    return jnp.where(jnp.isnan(density), -np.inf, density)


@compiled
def warmed(target: Target, key: PRNGKeyArray) -> tuple[Float[Array, "b m"], dict[str, Array]]:
    """The last positions, with the step size and the metric."""
    import blackjax

    start_key, key = jax.random.split(key)
    start = 0.3 * jax.random.normal(start_key, target.origin.shape)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        partial(log_density, target),
        is_mass_matrix_diagonal=False,
        target_acceptance_rate=0.85,
        max_num_doublings=_DOUBLINGS,
    )
    with jax.numpy_rank_promotion("allow"):
        (_, tuning), facts = adaptation.run(key, start, WARM_UP)
    tuning = {name: tuning[name] for name in ("step_size", "inverse_mass_matrix")}
    return facts.state.position[-BLOCK:], tuning


def _described(target: Target, v: Array, key: PRNGKeyArray) -> tuple[Array, ...]:
    problem, layout = target.problem, target.problem.layout
    scores = target.scores(v)
    z = target.chart.z(problem, scores)
    if any(problem.flat):
        integrated = terms(*_at(problem, z))
        moves = integrated.coefficients(jax.random.normal(key, integrated.projection.shape))
        z = jnp.asarray(z).at[layout.coordinates.size + np.flatnonzero(problem.flat)].add(moves)
    canonical = layout.canonical(z) if len(layout.coordinates.shape_ranges) != 1 else z
    is_drawn = jnp.array(problem.free)
    is_drawn = is_drawn if target.lags is None else is_drawn.at[target.lags.places].set(True)
    params = jnp.where(is_drawn, layout.params(canonical), problem.held)
    return (
        params,
        scores,
        rates(layout, z, problem.continuous) / layout.units.time,
        sizes(layout, z),
    )


@compiled
def block(
    target: Target, position: Array, tuning: dict[str, Array], past: Array, key: PRNGKeyArray
) -> tuple[tuple[Array, Array], tuple[Float[Array, "b m"], Draws]]:
    """Return the last position with the chart's other coordinates, and all that was visited."""
    import blackjax

    at_rest, kernels = jax.jit(lambda rest, v: log_density(target.at(rest), v)), kernels_of(past)

    def step(last: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple, tuple[Array, Draws]]:
        position, rest = last[0], target.chart.rest
        step_key, level_key, leap_key = jax.random.split(key, 3)
        if target.lags is not None:
            lag_key = jax.random.fold_in(key, 3)
            rest = redrawn(lambda x: at_rest(x, position), target.lags, last[1], lag_key)
        density = partial(at_rest, rest)
        sampler = blackjax.nuts(density, max_num_doublings=_DOUBLINGS, **tuning)
        with jax.numpy_rank_promotion("allow"):
            state, facts = sampler.step(step_key, sampler.init(position))
        described = _described(target.at(rest), state.position, level_key)
        position = leap(density, kernels, state.position, state.logdensity, leap_key)
        return (position, rest), (
            position,
            Draws._make((*described, state.logdensity, facts.is_divergent)),
        )

    return lax.scan(step, (position, target.chart.rest), jax.random.split(key, BLOCK))


def chain(target: Target, key: PRNGKeyArray, length: int) -> Draws:
    # The warm-up holds any lags, so one more block lets them settle.
    spare = int(target.lags is not None)
    keys = jax.random.split(key, 1 + spare + -(-length // BLOCK))
    (past, tuning), blocks = warmed(target, keys[0]), list[Draws]()
    position = np.asarray(past)[-1]
    for block_key in keys[1:]:
        (position, rest), (visited, draws) = block(target, position, tuning, past, block_key)
        target = target.at(np.asarray(rest))
        # The first block mixes better than the warm-up did. Proposals then stay as they are.
        past = past if blocks else visited
        blocks.append(draws)
    return jax.tree.map(lambda *x: np.concatenate(x)[:length], *blocks[spare:])
