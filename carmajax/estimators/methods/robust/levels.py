"""The mean and slopes of each series by robust regression, from which both estimators start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.tasks import Call, Task
from carmajax.estimators.methods.robust import gm
from carmajax.estimators.problem import Problem
from carmajax.likelihood.series import make_series


class Level(NamedTuple):
    coefficients: Float[np.ndarray, " k"]  # the mean and the slopes, held ones included
    free: Bool[np.ndarray, " k"]
    scale: float  # of the residuals; not positive if most of them are equal
    residuals: Float[np.ndarray, " m"]  # padded, and zero where not seen
    seen: Bool[np.ndarray, " m"]
    influence: Float[np.ndarray, "m k"]


def levels(problem: Problem) -> Task[tuple[list[Level], Problem]]:
    """The level of each column, and the problem with these as the start of its mean and slopes."""
    sample = problem.sample
    series = make_series(sample.values, np.zeros(()), np.zeros(1), sample.regressors)
    design = np.ones((len(series.values), 1))
    design = design if series.regressors is None else np.hstack([design, series.regressors])
    shape = (design.shape[1], sample.values.shape[1])
    size = shape[0] * shape[1]
    start, moving = (x[:size].reshape(shape) for x in (problem.extras, problem.free_extras))
    free, held = moving.copy(), np.where(moving, 0.0, start)
    if problem.template._space().mean is not None:
        free[0], held[0] = True, 0.0  # the mean is among the model's own parameters
    columns = list(
        zip((np.asarray(series.values) - design @ held).T, series.seen.T, free.T, held.T)
    )
    solved = yield [Call(gm.level, (design * own, y, seen)) for y, seen, own, _ in columns]
    found = []
    for (y, seen, own, given), (fit, _, influence) in zip(columns, solved):
        estimate = np.nan_to_num(fit.coefficients)
        residuals, scale = (y - design @ estimate) * seen, float(np.nan_to_num(fit.scale))
        found.append(Level(given + estimate, own, scale, residuals, seen, influence[:, :-1]))
    start = np.where(moving, np.column_stack([x.coefficients for x in found]), start)
    return found, problem.replace(extras=np.concatenate([start.ravel(), problem.extras[size:]]))
