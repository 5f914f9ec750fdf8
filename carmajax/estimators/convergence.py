"""From a search's optima to one that the exact gradient and Hessian confirm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Call, Task
from carmajax.estimators.objective import TIGHT, Objective
from carmajax.estimators.problem import Problem
from carmajax.inference.curvature import Curvature, analyse
from carmajax.inference.scores import Derivatives
from carmajax.models.starts.search import Optima, Solution

# An estimate has converged when a Newton step would move it by less than 0.03 standard errors.
CONVERGED = 1e-3


class Optimum(NamedTuple):
    z: np.ndarray
    derivatives: Derivatives
    curvature: Curvature


def free_directions(scales: np.ndarray) -> Float[np.ndarray, "k f"]:
    """One natural step along each coordinate that moves."""
    return np.diag(scales)[:, scales > 0]


def require_optima(optima: list[Solution]) -> None:
    if not optima:
        raise ValueError(
            "no start value gives a finite likelihood; check that fixed values allow a stable "
            "model, and that the model has noise enough to explain every series"
        )


def polish(
    objective: Objective,
    optima: list[Solution],
    canonical: Callable[[np.ndarray], np.ndarray],
    differentiate: Callable[[np.ndarray, np.ndarray], Call],
    unit_free: bool,
) -> Task[Optimum]:
    """Converge tightly, and confirm it with the exact Hessian.

    `differentiate(z, directions)` is a call that returns `Derivatives`.
    """
    require_optima(optima)
    budget = 100 * len(optima[0].z)
    rivals = [s for s in optima[:3] if objective.gain(optima, [s]) < 0.5]
    best = objective.ranked((yield from objective.descend(rivals, TIGHT, budget)))[0]
    for attempt in range(4):
        z = canonical(best.z)
        directions = free_directions(objective.scales(z))
        (derivatives,) = yield [differentiate(z, directions)]
        curvature = analyse(
            derivatives.gradient,
            derivatives.hessian,
            derivatives.information,
            derivatives.jacobian,
            unit_free,
        )
        if curvature.decrement < 1e-7 or attempt == 3:
            break
        metric = objective.count * directions @ curvature.metric @ directions.T
        restarts: list[np.ndarray | Solution] = [best._replace(z=z, inverse_hessian=metric)]
        if np.isinf(curvature.decrement) and np.isfinite(derivatives.hessian).all():
            downhill = 0.1 * directions @ np.linalg.eigh(derivatives.hessian)[1][:, 0]
            restarts += [z + downhill, z - downhill]
        again = objective.ranked((yield from objective.descend(restarts, TIGHT, budget)))
        if objective.gain(again, [best]) < 1e-9 or objective.admissible(z) > objective.admissible(
            again[0].z
        ):
            break
        best = again[0]
    return Optimum(z, derivatives, curvature)


def polish_problem(
    problem: Problem,
    objective: Objective,
    found: Optima,
    differentiate: Callable[[np.ndarray, np.ndarray], Call],
) -> Task[Optimum]:
    """`polish`, with the problem's own rule for the minimum-phase solution."""
    layout, relaxed = problem.layout, problem.relaxed

    def canonical(z: np.ndarray) -> np.ndarray:
        if relaxed is None:
            return layout.canonical(z)
        # The mirror image is used only if it keeps the fixed values.
        params, extras = np.split(z, [relaxed.size])
        mirror = relaxed.minimum_phase(params, layout.units, 1e-12)
        held = problem.scales(z)[: relaxed.size] == 0
        if mirror is None or np.any(abs(mirror - params)[held] > 1e-7 * abs(params)[held]):
            return z
        return np.concatenate([np.where(held, params, mirror), extras])

    unit_free = layout.coordinates.unit_free
    return (yield from polish(objective, found.solutions, canonical, differentiate, unit_free))
