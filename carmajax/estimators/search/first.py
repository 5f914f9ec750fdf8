"""The first stage of a search: candidate starts, and afterwards whether that was enough."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import each_row, namespace, when
from carmajax.core.lanes.loops import LARGE
from carmajax.core.tasks import Task
from carmajax.core.types import Array, Scalar, Truth
from carmajax.estimators.search import settings, surrogates
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.convergence import Optimum
from carmajax.estimators.search.multistart import FINAL, SCREEN, Candidates, candidates_of
from carmajax.estimators.search.settings import LANES, RIVAL, SAME
from carmajax.estimators.search.surrogate_search import surrogate_search
from carmajax.estimators.search.surrogates import Surrogate
from carmajax.inference.whiteness import is_correlated
from carmajax.models import lines
from carmajax.models.roots import is_coherent
from carmajax.models.sketch import Sketch

# The rows of a family's seeds from which the simpler order starts too.
_SIMPLER_SEEDS = (6, 0, 3, 1, 2, 4, 5)


class Seeds(NamedTuple):
    guesses: Float[Array, "g k"]  # the user's, each as a whole z
    extras: Float[Array, " e"]  # where the coordinates after the family's start
    uniform: Float[Array, "s u"]  # see `draws`
    starts: int | None  # the number of local searches that the user asked for


class Start(NamedTuple):
    """Candidates, with what their search has learnt."""

    candidates: Candidates
    # Twice the log-likelihood gained over the order in which a pole and a zero cancel.
    gain_over_cancelled: Scalar
    promised: Scalar  # the value at which that gain was measured, if it is on this objective
    doubtful: Truth
    trusted: Truth  # whether no wider search is to be asked for, whatever the result

    def gain_at(self, value: Scalar, count: Scalar) -> Scalar:
        return self.gain_over_cancelled + 2 * count * namespace().nan_to_num(self.promised - value)


def trusted_start(candidates: Candidates, gain_over_cancelled: float = np.inf) -> Start:
    return Start(candidates, *map(np.asarray, (gain_over_cancelled, np.nan, False, True)))


@lru_cache(maxsize=32)
def draws(seed: int, starts: int | None, size: int) -> Float[np.ndarray, "s u"]:
    """Uniform numbers for the random starts of a family with so many coordinates."""
    rows = 64 if starts is None else max(64, 2 * starts + LANES)
    return np.random.default_rng(seed).random((rows, 3 * size + 4))


def _scattered(problem: ArrayProblem, centre: Array, uniform: Array) -> Float[Array, "s k"]:
    """Return the family's part of `centre`, each coordinate scaled and a few shifted at random."""
    xp, z = namespace(), centre[: problem.layout.coordinates.size]
    scales = problem.layout.coordinates.scales(z)[None]
    factors, shifts, chosen = xp.split(uniform[:, : 3 * len(z)], 3, axis=1)
    spread = np.resize(settings.SPREADS, (len(uniform), 1)) * (scales > 0)
    moved = z[None] * xp.exp(spread * (factors - 0.5))
    return moved + spread * (shifts - 0.5) * scales * (chosen < settings.SHIFTED)


def _natural_steps(problem: ArrayProblem, z: Float[Array, "s k"]) -> Float[Array, "s k k"]:
    """Return the inverse Hessians with which a first step is a natural one."""
    scales = each_row(problem.scales, z) if len(z) else z
    return scales[:, :, None] ** 2 * np.eye(z.shape[1])[None]


def _widening(problem: ArrayProblem, sketch: Sketch) -> Float[Array, "k k"]:
    """Return what a persistent series adds to the first inverse Hessian.

    One with the decay rate a and the span T holds about 1 + a T / 2 independent values, so its mean
    is known far less well than its length suggests.
    """
    xp, layout, free = namespace(), problem.layout, np.array(problem.free)
    size = layout.coordinates.size
    effective_size = 1 + sketch.decay * problem.cadence.span / 2
    excess = xp.maximum(problem.nobs / effective_size - 1, 0.0)
    levels = xp.tile(excess, 1 + len(layout.regressor_scale))
    diagonal = xp.concatenate([np.zeros(size), levels, np.zeros(len(free) - size - len(levels))])
    slow = np.append(layout.coordinates.slow_direction, np.zeros(len(free) - size))
    return xp.diag(diagonal * free) + excess[0] * np.outer(slow, slow)


def _whole(seeds: Array, extras: Array) -> Array:
    xp = namespace()
    return xp.concatenate([seeds, xp.broadcast_to(extras, (len(seeds), len(extras)))], axis=1)


def _from_surrogate(
    problem: ArrayProblem, sketch: Sketch, seeds: Seeds, surrogate: Surrogate | None
) -> Task[Start]:
    xp, coordinates, guesses = namespace(), problem.layout.coordinates, seeds.guesses
    assert coordinates.simpler_order is not None
    p, q = coordinates.simpler_order
    wanted = None if seeds.starts is None else seeds.starts - len(guesses)
    if wanted is not None:
        rounds, simpler_lanes = -(-wanted // LANES), 0
    else:
        rounds, simpler_lanes = (2, 1) if coordinates.is_simple else (2 * p + q // 2, 2)
    simpler = np.tile(np.arange(LANES) >= LANES - simpler_lanes, (rounds, 1))
    rows = np.zeros(simpler.shape, dtype=int)
    rows[~simpler] = np.minimum(np.arange((~simpler).sum()), (wanted or len(seeds.uniform)) - 1)
    rows[simpler] = np.resize(_SIMPLER_SEEDS, simpler.sum())
    proposed = coordinates.seeds(sketch, seeds.uniform[: rows.max() + 1])
    assert proposed is not None

    if surrogate is None and problem.complete:
        surrogate = surrogates.spectral(problem, sketch)
    surrogate = surrogate or surrogates.filtered(problem)
    starts, widening = _whole(proposed, seeds.extras)[rows], _widening(problem, sketch)
    may_stop = coordinates.is_simple and not wanted
    optima = yield from surrogate_search(problem, surrogate, starts, widening, simpler, may_stop)

    candidates = candidates_of(
        xp.concatenate([guesses, optima.z]),
        xp.concatenate([_natural_steps(problem, guesses), optima.inverse_hessian]),
        FINAL,
        alive=xp.concatenate([np.ones(len(guesses), dtype=bool), optima.alive]),
    )
    # Only the likelihood itself can say that a simpler order fits as well.
    least = -2 * SAME if surrogate.exact else 2 * xp.log(problem.nobs) + RIVAL
    # Without a zero to cancel, the simpler order is only a floor.
    cancels = coordinates.size > p + q + 2
    return Start(
        candidates,
        optima.gain if cancels else np.asarray(np.inf),
        optima.value if surrogate.exact else np.asarray(np.nan),
        doubtful=surrogate.unsuited | ~xp.asarray(optima.gain > least),
        trusted=np.asarray(False),
    )


def is_wide(problem: ArrayProblem) -> bool:
    """Whether the seeds can never settle the search."""
    coordinates = problem.layout.coordinates
    return coordinates.has_rivals or bool(
        coordinates.simpler_order and not problem.on_stationary_path
    )


def begin(problem: ArrayProblem, seeds: Seeds, surrogate: Surrogate | None = None) -> Task[Start]:
    """Return candidates from the user's guesses and the family's seeds."""
    guesses, extras, uniform, starts = seeds
    coordinates, given = problem.layout.coordinates, len(guesses)
    if starts is not None and starts <= given:
        return trusted_start(
            candidates_of(guesses, _natural_steps(problem, guesses), FINAL, given=given)
        )
    sketch = problem.sketch(extras)
    has_surrogate = coordinates.simpler_order is not None and problem.on_stationary_path
    if has_surrogate and problem.optimizer is None and starts != 1:
        return (yield from _from_surrogate(problem, sketch, seeds, surrogate))

    one_basin = coordinates.is_simple and not coordinates.simpler_order
    few = starts == 1 or (starts is None and one_basin)
    count = 4 if few else (LANES - given if starts is None else 2 * (starts - given) + 3)
    proposed = coordinates.seeds(sketch, uniform[:count])
    if proposed is None:
        proposed = _scattered(problem, guesses[0], uniform[:count])
    z = namespace().concatenate([guesses, _whole(proposed, extras)])
    keep = (1 + given,) * 2 if few else (starts or len(z), starts or settings.FINALISTS + given)
    inverse_hessians = _natural_steps(problem, z) + _widening(problem, sketch)[None]
    start = trusted_start(candidates_of(z, inverse_hessians, SCREEN, keep, given=given))
    return start._replace(trusted=np.asarray(starts == 1), doubtful=np.asarray(is_wide(problem)))


def residual_line(problem: ArrayProblem, white: Float[Array, "n d"]) -> Array | None:
    """Return `lines.strongest` of the residuals, or None if the seeds covered all frequencies."""
    if (
        not problem.oscillates
        or problem.series.steps.ndim == 0
        or problem.series.members is not None
    ):
        return None
    series = problem.series.tight()
    white = white[: len(series.seen)]
    scan = partial(lines.strongest, series.steps.cumsum(), white, series.seen, problem.cadence.band)
    # Its grid takes megabytes, so a batch has few at a time.
    return when(True, scan, np.zeros(2), LARGE)


def is_doubtful(
    problem: ArrayProblem,
    start: Start,
    optimum: Optimum,
    white: Float[Array, "n d"],
    line: Array | None = None,
) -> Truth:
    """Whether a wider search might find a better optimum.

    One with the same likelihood has nearly the same spectrum. If this model leaves white residuals,
    and is far from any that has lost a mode, such a spectrum lies in this optimum's own basin.
    """
    xp, coordinates, curvature = namespace(), problem.layout.coordinates, optimum.curvature
    series, cadence = problem.series.tight(), problem.cadence
    gain = start.gain_at(optimum.value, problem.nobs)
    falls_short = (optimum.value - start.promised) * problem.nobs > settings.SHORTFALL
    doubtful = start.doubtful | falls_short | (gain < settings.IDLE)
    if not coordinates.is_simple:
        variances = curvature.metric.diagonal()[: sum(problem.free[: coordinates.size])]
        doubtful |= curvature.found_causes.any() | (variances > settings.WEAK**2).any()
        doubtful |= is_correlated(white[: len(series.seen)], series.seen) | (gain < 2 * RIVAL)
    if line is not None:
        poles = problem.layout.poles(optimum.z)
        coherent = is_coherent(poles, cadence.step)
        white_noise = -0.5 * series.seen.sum() * (1 + np.log(2 * np.pi))
        doubtful |= line[1] < np.log(settings.LINE)
        doubtful |= optimum.derivatives.loglik - white_noise < settings.FAINT
        # Above the usual step's limit a line has aliases, which have to be compared.
        doubtful |= (xp.abs(poles.imag) * cadence.step > np.pi).any() | (
            cadence.is_folded & coherent
        )
        # A slow alias can absorb a line so well that the residuals show nothing of it.
        doubtful |= when(
            ~doubtful & ~start.trusted & coherent,
            lambda: lines.has_repeats(series.steps.cumsum(), series.seen, cadence),
            np.array(False),
            LARGE,
        )
    return doubtful & ~start.trusted
