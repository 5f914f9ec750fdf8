"""The compiled search: a pool of starts, and afterwards the verdict on whether it was enough."""

import dataclasses
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import when
from carmajax.core.compiled import kept, static
from carmajax.core.types import Array, Scalar
from carmajax.estimators.search import stand_ins
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.convergence import Optimum
from carmajax.estimators.search.race import FINAL, ROWS, SCREEN, Pool, pool_of
from carmajax.estimators.search.stand_ins import StandIn
from carmajax.estimators.search.survey import LANES, survey
from carmajax.inference.whiteness import is_correlated
from carmajax.models import lines
from carmajax.models.roots import is_coherent
from carmajax.models.sketch import Sketch
from carmajax.models.starts.search import RIVAL, SAME

# The rows of a family's seeds from which the simpler order starts too.
_SIMPLER_SEEDS = (6, 0, 3, 1, 2, 4, 5)
# A coordinate with a standard error above this many natural steps is weakly determined.
_WEAK = 0.35
# A pole and a zero that gain less than this could do as well in many other places.
_IDLE = 1.5
# A line in the residuals is pursued if white noise gives one as high with less than this chance.
_LINE = 0.01
# A fit that gains less than this over white noise may lose to a line of any kind.
_FAINT = 25.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Seeds:
    guesses: Float[Array, "g k"]  # the user's, each as a whole z
    extras: Float[Array, " e"]  # where the coordinates after the family's start
    uniform: Float[Array, "s u"]  # see `draws`
    starts: int | None = static()  # the number of local searches that the user asked for


class Start(NamedTuple):
    """A pool, with what its search has learnt."""

    pool: Pool
    # Twice the log-likelihood gained over the order in which a pole and a zero cancel.
    gain_over_cancelled: Scalar
    promised: Scalar  # the value at which that gain was measured, if it is on this objective
    doubtful: Bool[Array, ""]
    trusted: Bool[Array, ""]  # whether no wider search is to be asked for, whatever the result

    def gain_at(self, value: Scalar, count: Scalar) -> Scalar:
        return self.gain_over_cancelled + 2 * count * jnp.nan_to_num(self.promised - value)


def trusted_start(pool: Pool, gain_over_cancelled: float = np.inf) -> Start:
    return Start(pool, *map(np.asarray, (gain_over_cancelled, np.nan, False, True)))


@lru_cache(maxsize=32)
def draws(seed: int, starts: int | None, size: int) -> Float[np.ndarray, "s u"]:
    """Uniform numbers for the random starts of a family with so many coordinates."""
    rows = 64 if starts is None else max(64, 2 * starts + ROWS)
    return np.random.default_rng(seed).random((rows, 3 * size + 4))


def _scattered(problem: ArrayProblem, centre: Array, uniform: Array) -> Float[Array, "s k"]:
    """The family's part of `centre`, with each coordinate scaled and a few shifted at random."""
    z = centre[: problem.layout.coordinates.size]
    scales = problem.layout.coordinates.scales(z)[None]
    factors, shifts, chosen = jnp.split(uniform[:, : 3 * len(z)], 3, axis=1)
    spread = np.resize([1.0, 3.5, 7.0], (len(uniform), 1)) * (scales > 0)
    moved = z[None] * jnp.exp(spread * (factors - 0.5))
    return moved + spread * (shifts - 0.5) * scales * (chosen < 0.25)


def _fresh(problem: ArrayProblem, z: Float[Array, "s k"]) -> Float[Array, "s k k"]:
    return jax.vmap(lambda x: jnp.diag(problem.scales(x) ** 2))(z)


def _persistence(problem: ArrayProblem, sketch: Sketch) -> Float[Array, "k k"]:
    """What a slow decay adds to the inverse Hessian: many rows then tell no more than one."""
    layout, size = problem.layout, problem.layout.coordinates.size
    rows = 1 + sketch.decay * problem.cadence.span / 2
    excess, free = jnp.maximum(problem.nobs / rows - 1, 0.0), np.array(problem.free)
    levels = jnp.tile(excess, 1 + len(layout.regressor_scale))
    diagonal = jnp.pad(levels, (size, len(free) - size - len(levels))) * free
    slow = np.pad(layout.coordinates.slow_direction, (0, len(free) - size))
    return jnp.diag(diagonal) + excess[0] * np.outer(slow, slow)


def _whole(seeds: Array, extras: Array) -> Array:
    return jnp.concatenate([seeds, jnp.broadcast_to(extras, (len(seeds), len(extras)))], axis=1)


def _surveyed(
    problem: ArrayProblem,
    sketch: Sketch,
    guesses: Array,
    extras: Array,
    uniform: Array,
    wanted: int | None,
    stand_in: StandIn | None,
) -> Start:
    coordinates = problem.layout.coordinates
    assert coordinates.simpler_order is not None
    p, q = coordinates.simpler_order
    rounds, below = (2, 1) if coordinates.is_simple else (2 * p + q // 2, 2)
    rounds, below = (rounds, below) if wanted is None else (-(-wanted // LANES), 0)
    simpler = np.tile(np.arange(LANES) >= LANES - below, (rounds, 1))
    rows = np.zeros(simpler.shape, dtype=int)
    rows[~simpler] = np.minimum(np.arange((~simpler).sum()), (wanted or len(uniform)) - 1)
    rows[simpler] = np.resize(_SIMPLER_SEEDS, simpler.sum())
    seeds = _whole(coordinates.seeds(sketch, uniform[: rows.max() + 1]), extras)  # type: ignore[arg-type]
    stand_in = stand_in or (
        stand_ins.spectral(problem, sketch) if problem.complete else stand_ins.filtered(problem)
    )
    may_stop = coordinates.is_simple and not wanted
    found = survey(problem, stand_in, seeds[rows], _persistence(problem, sketch), simpler, may_stop)

    pool = pool_of(
        jnp.concatenate([guesses, found.z]),
        jnp.concatenate([_fresh(problem, guesses), found.metric]),
        FINAL,
        alive=jnp.concatenate([np.ones(len(guesses), dtype=bool), found.alive]),
    )
    # Only the likelihood itself can say that a simpler order fits as well.
    least = -2 * SAME if stand_in.exact else 2 * jnp.log(problem.nobs) + RIVAL
    # Without a zero to cancel, the simpler order is only a floor.
    cancels = coordinates.size > p + q + 2
    return Start(
        pool,
        found.gain if cancels else jnp.asarray(np.inf),
        found.value if stand_in.exact else jnp.asarray(np.nan),
        stand_in.unsuited | ~(found.gain > least),
        jnp.asarray(False),
    )


def is_wide(problem: ArrayProblem) -> bool:
    """Whether a pool of seeds can never settle the search."""
    coordinates = problem.layout.coordinates
    return coordinates.has_rivals or bool(coordinates.simpler_order and not problem.is_plain)


def begin_on(stand_in: StandIn | None, problem: ArrayProblem, given_seeds: Seeds) -> Start:
    """A pool from the user's guesses and the family's seeds; by default for the likelihood."""
    guesses, extras, uniform, starts = vars(given_seeds).values()
    coordinates, series = problem.layout.coordinates, problem.series
    given, wanted = len(guesses), None if starts is None else starts - len(guesses)
    if wanted is not None and wanted <= 0:
        return trusted_start(pool_of(guesses, _fresh(problem, guesses), FINAL, given=given))
    slopes = problem.layout.split(jnp.concatenate([jnp.zeros(coordinates.size), extras]))[2]
    values = series.adjusted(slopes, None).values * series.seen
    sketch = Sketch(
        values, series.seen, series.steps, series.noise, problem.cadence, problem.complete
    )
    surveyed = coordinates.simpler_order is not None and problem.is_plain
    if surveyed and problem.optimizer is None and starts != 1:
        return _surveyed(problem, sketch, guesses, extras, uniform, wanted, stand_in)

    few = starts == 1 or (
        starts is None and coordinates.is_simple and not coordinates.simpler_order
    )
    count = 4 if few else (ROWS - given if wanted is None else 2 * wanted + 3)
    seeds = coordinates.seeds(sketch, uniform[:count])
    seeds = _scattered(problem, guesses[0], uniform[:count]) if seeds is None else seeds
    z = jnp.concatenate([guesses, _whole(seeds, extras)])
    keep = (1 + given,) * 2 if few else (starts or len(z), starts or 3 + given)
    metric = _fresh(problem, z) + _persistence(problem, sketch)[None]
    start = trusted_start(pool_of(z, metric, SCREEN, keep, given=given))
    return start._replace(trusted=np.asarray(starts == 1), doubtful=np.asarray(is_wide(problem)))


@kept
def begin(problem: ArrayProblem, given_seeds: Seeds) -> Start:
    return begin_on(None, problem, given_seeds)


def residual_line(problem: ArrayProblem, white: Float[Array, "n d"]) -> Array | None:
    """See `lines.strongest`. None where the seeds have covered all frequencies."""
    series = problem.series
    if not problem.oscillates or series.steps.ndim == 0 or series.members is not None:
        return None
    return lines.strongest(jnp.cumsum(series.steps), white, series.seen, problem.cadence.band)


def is_doubtful(
    problem: ArrayProblem,
    start: Start,
    optimum: Optimum,
    white: Float[Array, "n d"],
    line: Array | None = None,
) -> Bool[Array, ""]:
    """Whether a wider search might find a better optimum.

    One with the same likelihood has nearly the same spectrum. If this model leaves white residuals,
    and is far from any that has lost a mode, such a spectrum lies in this optimum's own basin.
    """
    coordinates, curvature = problem.layout.coordinates, optimum.curvature
    gain = start.gain_at(optimum.value, problem.nobs)
    doubtful = start.doubtful | ((optimum.value - start.promised) * problem.nobs > 0.05)
    doubtful |= gain < _IDLE
    if not coordinates.is_simple:
        own = sum(problem.free[: coordinates.size])
        weak = curvature.found_causes.any() | jnp.any(curvature.metric.diagonal()[:own] > _WEAK**2)
        doubtful |= weak | is_correlated(white, problem.series.seen)
        doubtful |= gain < 2 * RIVAL
    if line is not None:
        series, cadence, poles = problem.series, problem.cadence, problem.layout.poles(optimum.z)
        noise = -0.5 * series.seen.sum() * (1 + np.log(2 * np.pi))
        doubtful |= (line[1] < np.log(_LINE)) | (optimum.derivatives.loglik - noise < _FAINT)
        # Above the usual step's limit a line has aliases, which have to be compared.
        doubtful |= jnp.any(jnp.abs(poles.imag) * cadence.step > np.pi)
        doubtful |= cadence.is_folded & is_coherent(poles, cadence.step)
        # A slow alias can absorb a line so well that the residuals show nothing of it.
        open_question = (
            ~doubtful & ~start.trusted & ~cadence.is_folded & is_coherent(poles, cadence.step)
        )
        doubtful |= when(
            open_question,
            lambda: jnp.asarray(lines.has_repeats(jnp.cumsum(series.steps), series.seen, cadence)),
            jnp.asarray(False),
        )
    return doubtful & ~start.trusted
