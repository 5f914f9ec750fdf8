"""The auxiliary estimate of indirect inference: a robust level and autoregression of one series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array, Count
from carmajax.core.validation import as_count
from carmajax.estimators.methods.robust import gm
from carmajax.estimators.methods.robust.levels import Level
from carmajax.estimators.methods.robust.tuning import Tuning, tuning
from carmajax.estimators.problem import Problem
from carmajax.inference.terms.leverage import has_high_leverage, influences

_ROWS_FOR_EACH_LAG = 5
# Innovations this small, for the spread of the series, are rounding errors.
_NO_SPREAD = 1e-9


class Auxiliary(NamedTuple):
    values: Float[Array, " a"]  # π, log σ, the mean and the slopes
    precision: Float[Array, "a a"]  # zero between (π, log σ) and the level, and where held
    influence: Float[Array, "n a"]  # each row's share of the error in `values`
    rare: Float[Array, "a a"]  # the covariance that rows of high leverage add; they have no share
    order: int
    located: int  # how many of the mean and slopes were estimated
    converged: Bool[Array, ""]
    valid: Bool[Array, ""]  # false if the scale has collapsed, or the windows are too few


@compiled
def _autoregression(
    values: Array, seen: Array, scale: Array, choice: Tuning
) -> tuple[gm.Solved, Array]:
    solved = gm.autoregression(values, seen, scale, choice)
    return solved, gm.bartlett(solved.influence, seen.sum())


def ar_order(problem: Problem) -> int:
    """r: by default the least that identifies the model, 2p - 1, or 2p with white noise to fit."""
    space = problem.template._space()
    least = 2 * len(space._matrices()[0]) - 1 + (problem.layout.jitter or not space._continuous)
    given = problem.options.get("ar_order")
    if given is not None and as_count(given, "ar_order") < least:
        raise ValueError(f"ar_order must be at least {least} to identify this model, got {given}")
    return least if given is None else int(given)


def _windows(problem: Problem) -> tuple[Count, int]:
    """How many unbroken windows the autoregression has, and how many it needs."""
    span, seen = ar_order(problem) + 1, problem.sample.seen[:, 0]
    counts = backend(seen).pad(seen.cumsum(), (1, 0))
    return (counts[span:] - counts[:-span] == span).sum(), _ROWS_FOR_EACH_LAG * (span + 1)


def obstacle(problem: Problem) -> str | None:
    """Why no autoregression can be fitted to the sample, as far as that is known untraced."""
    sample = problem.sample
    if sample.values.shape[1] > 1:
        return f"y has {sample.values.shape[1]} columns"
    if sample.step is None:
        return "the times are irregular"
    if sample.noise.ndim == 2:
        return "yerr differs between rows"
    windows, needed = _windows(problem)
    if not is_traced(windows) and windows < needed:
        span = ar_order(problem) + 1
        return f"y has {windows} unbroken windows of {span} values, and {needed} are needed"
    return None


def _few_rows(level: Level, lags: Float[Array, " r"]) -> tuple[Array, Float[Array, "k k"]]:
    """Return the level's influence without rows of high leverage, and the covariance they add.

    The fit brings their residuals to zero, so the autoregression's spectrum stands in for them.
    """
    xp, (size, length) = backend(level.design, lags), level.design.shape
    if size == 1:
        return level.influence, np.zeros((1, 1))
    usual = ~has_high_leverage(level.design[:, :, None])
    spectrum = abs(xp.fft.fft(xp.concatenate([np.ones(1), -lags]), 2 * length)) ** -2.0
    spectrum *= level.scale**2 / spectrum.sum()

    def covariance(weights: Array) -> Array:
        waves = xp.fft.fft(weights, 2 * length)
        return ((waves * spectrum[None]) @ waves.conj().T).real

    weights = influences(level.design)
    return level.influence * usual, covariance(weights) - covariance(weights * usual.T)


def auxiliary(problem: Problem, level: Level) -> Task[Auxiliary]:
    """The GM estimate around this level."""
    order, rows, xp = ar_order(problem), problem.sample.rows, backend(level.residuals)
    arguments = (level.residuals, level.seen, level.scale, tuning(order, problem.options))
    (((fit, _, influence), cov),) = yield [Call(_autoregression, arguments)]
    of_level, rare = _few_rows(level, fit.coefficients)
    influence, (windows, needed) = xp.hstack([influence, of_level]), _windows(problem)
    valid = xp.isfinite(influence).all() & (fit.scale > _NO_SPREAD * level.scale)
    valid &= (level.scale > 0) & (windows >= needed)
    values = xp.concatenate([fit.coefficients, xp.log(fit.scale)[None], level.coefficients])
    # The weight of a level that is matched exactly only has to be of the right size.
    persistence = xp.clip((1 - fit.coefficients.sum()) * level.scale / fit.scale, rows**-0.5, 10)
    of_lags = xp.linalg.pinv(xp.where(valid, cov, 0.0), 1e-14, hermitian=True)
    levels = xp.pad(level.free * rows * (persistence / level.scale) ** 2, (order + 1, 0))
    precision = xp.pad(of_lags, (0, len(level.free))) + xp.diag(levels)
    located = int(level.free.sum())
    errors = (precision, influence, xp.pad(rare, (order + 1, 0)))
    return Auxiliary(values, *errors, order, located, fit.converged, xp.asarray(valid))
