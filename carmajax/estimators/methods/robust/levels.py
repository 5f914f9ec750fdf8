"""The mean and slopes of each series by robust regression, from which both estimators start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array
from carmajax.estimators.methods.robust import gm
from carmajax.estimators.methods.robust.tuning import tuning
from carmajax.estimators.problem import Problem
from carmajax.likelihood.series import make_series


class Level(NamedTuple):
    coefficients: Float[Array, " k"]  # the mean and the slopes, held ones included
    free: Bool[np.ndarray, " k"]
    scale: Float[Array, ""]  # of the residuals; not positive if most of them are equal
    residuals: Float[Array, " m"]  # padded, and zero where not seen
    seen: Bool[Array, " m"]
    influence: Float[Array, "m k"]
    design: Float[Array, "k m"]  # zero where not seen, and for a held coefficient


def levels(problem: Problem) -> Task[tuple[list[Level], Problem]]:
    """The level of each column, and the problem with these as the start of its mean and slopes."""
    sample, xp = problem.sample, backend(problem.sample.values)
    series = make_series(sample.values, np.zeros(()), np.zeros(1), sample.regressors)
    design: Array = np.ones((len(series.values), 1))
    design = design if series.regressors is None else xp.hstack([design, series.regressors])
    shape = (design.shape[1], sample.values.shape[1])
    size = shape[0] * shape[1]
    start, moving = problem.extras[:size].reshape(shape), problem.free_extras[:size].reshape(shape)
    free, given = moving.copy(), ~moving
    if problem.template._space().mean is not None:
        free[0], given[0] = True, False  # the mean is among the model's own parameters
    held = xp.where(given, start, 0.0)
    columns = list(zip((series.values - design @ held).T, series.seen.T, free.T, held.T))
    choice = tuning(0, problem.options)
    solved = yield [
        Call(gm.level, (design * is_free[None], y, seen, choice)) for y, seen, is_free, _ in columns
    ]
    located = []
    for (y, seen, is_free, known), (fit, _, influence) in zip(columns, solved):
        estimate, scale = xp.nan_to_num(fit.coefficients), xp.asarray(xp.nan_to_num(fit.scale))
        residuals = (y - design @ estimate) * seen
        rows = (residuals, seen, influence[:, :-1], design.T * is_free[:, None] * seen[None])
        located.append(Level(known + estimate, is_free, scale, *rows))
    start = xp.where(moving, xp.column_stack([x.coefficients for x in located]), start)
    return located, problem.replace(extras=xp.concatenate([start.ravel(), problem.extras[size:]]))
