"""The auxiliary estimate of indirect inference: a robust level and autoregression of one series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.core.validation import as_count
from carmajax.estimators.methods.robust import gm
from carmajax.estimators.methods.robust.levels import Level
from carmajax.estimators.problem import Problem

_ROWS_FOR_EACH_LAG = 5
# Innovations this small, for the spread of the series, are rounding errors.
_NO_SPREAD = 1e-9


class Auxiliary(NamedTuple):
    values: Float[np.ndarray, " a"]  # π, log σ, the mean and the slopes
    precision: Float[np.ndarray, "a a"]  # zero between (π, log σ) and the level, and where held
    influence: Float[np.ndarray, "n a"]  # each row's share of the error in `values`
    order: int
    located: int  # how many of the mean and slopes were estimated
    converged: bool


@compiled
def _autoregression(
    values: Array, seen: Array, scale: Array, choice: gm.Tuning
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


def obstacle(problem: Problem) -> str | None:
    """Why no autoregression can be fitted to the sample, if none can."""
    sample = problem.sample
    if sample.values.shape[1] > 1:
        return f"y has {sample.values.shape[1]} columns"
    if sample.step is None:
        return "the times are irregular"
    if sample.noise.ndim == 2:
        return "yerr differs between rows"
    span = ar_order(problem) + 1
    counts = np.concatenate([[0], np.cumsum(sample.seen)])
    windows, needed = (
        np.sum(counts[span:] - counts[:-span] == span),
        _ROWS_FOR_EACH_LAG * (span + 1),
    )
    if windows < needed:
        return f"y has {windows} unbroken windows of {span} values, and {needed} are needed"
    return None


def as_tuning(problem: Problem, order: int) -> gm.Tuning:
    options = problem.options
    return gm.tuning(order, options.get("form", "mallows"), options.get("psi", "bisquare"))


def auxiliary(problem: Problem, level: Level) -> Task[Auxiliary | None]:
    """The GM estimate around this level; None if its scale has collapsed."""
    order, rows = ar_order(problem), len(problem.sample.values)
    arguments = (level.residuals, level.seen, np.asarray(level.scale), as_tuning(problem, order))
    (((fit, _, influence), cov),) = yield [Call(_autoregression, arguments)]
    influence = np.hstack([influence, level.influence])[:rows]
    if not (np.isfinite(influence).all() and fit.scale > _NO_SPREAD * level.scale > 0):
        return None
    values = np.concatenate([fit.coefficients, [np.log(fit.scale)], level.coefficients])
    # The weight of a level that is matched exactly only has to be of the right size.
    persistence = np.clip((1 - fit.coefficients.sum()) * level.scale / fit.scale, rows**-0.5, 10)
    precision = np.zeros((len(values),) * 2)
    precision[: order + 1, : order + 1] = np.linalg.pinv(cov, 1e-14, hermitian=True)
    precision[order + 1 :, order + 1 :] = np.diag(
        level.free * rows * (persistence / level.scale) ** 2
    )
    return Auxiliary(values, precision, influence, order, level.free.sum(), bool(fit.converged))
