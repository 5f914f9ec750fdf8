"""From candidate starts to an optimum that the exact gradient and Hessian confirm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import is_tracing, namespace, when
from carmajax.core.lanes.target import target
from carmajax.core.tasks import Call, Task, repeated
from carmajax.core.types import Array, Count, Scalar, Truth
from carmajax.estimators.search import settings
from carmajax.estimators.search.multistart import (
    POLISH,
    Candidates,
    Objective,
    rivals_in,
    rounds,
    screened,
    winner,
)
from carmajax.estimators.search.solution import Solution
from carmajax.inference.curvature import Curvature, analyse
from carmajax.inference.scores import Derivatives


class Optimum(NamedTuple):
    z: Array
    value: Scalar  # of the objective
    derivatives: Derivatives
    curvature: Curvature
    rivals: Array | None = None  # see `rivals_in`
    cut_short: Truth = False  # whether a single fit would have tried again


def free_directions(scales: np.ndarray) -> Float[np.ndarray, "k f"]:
    """One natural step along each coordinate that moves."""
    return np.diag(scales)[:, scales > 0]


def require_optima(optima: list[Solution]) -> None:
    if not optima:
        raise ValueError(
            "no start value gives a finite likelihood; check that fixed values allow a stable "
            "model, and that the model has noise enough to explain every series"
        )


class _Attempt(NamedTuple):
    candidates: Candidates  # for the next one
    optimum: Optimum  # the best so far
    admissible: Truth
    number: Array | int
    again: Truth


def _restarts(
    candidates: Candidates, optimum: Optimum, directions: Array, count: Count, again: Truth
) -> Candidates:
    """Return the optimum with its exact Hessian, and at a saddle a start to each side."""
    xp, curvature, rows = namespace(), optimum.curvature, np.arange(len(candidates.z))
    saddle = xp.isinf(curvature.decrement) & xp.isfinite(optimum.derivatives.hessian).all()
    sides = np.eye(len(rows), 3) @ np.array([0.0, settings.OFF_SADDLE, -settings.OFF_SADDLE])
    exact = count * directions @ curvature.metric @ directions.T
    plain = directions @ directions.T
    return candidates._replace(
        z=optimum.z[None] + sides[:, None] * (directions @ curvature.downhill)[None],
        inverse_hessian=xp.where((rows == 0)[:, None, None], exact[None], plain[None]),
        alive=again & ((rows == 0) | (saddle & (rows < 3))),
        given=rows < 0,
        round=np.asarray(POLISH),
        rough=np.asarray(False),
    )


def polish(
    objective: Objective,
    candidates: Candidates,
    free: Sequence[bool],
    canonical: Callable[[Array], Array],
    differentiate: Callable[[Array, Array], Call],
    unit_free: bool,
) -> Task[Optimum]:
    """Return the candidates' best optimum, having gone on from the exact Hessian while that gained.

    `differentiate(z, directions)` gives `Derivatives` along a natural step in each `free`
    coordinate.
    """
    xp, moving = namespace(), np.array(free)
    candidates = yield from screened(objective, candidates)

    def directions_at(z: Array) -> Array:
        return xp.diag(objective.scales(z))[:, moving]

    def attempt(last: _Attempt) -> Task[_Attempt]:
        old, is_first = last.optimum, last.number == 0
        finished = yield from rounds(
            objective, last.candidates, int(moving.sum()), int(candidates.round), POLISH
        )
        best, admissible = winner(finished)
        gained = (old.value - best.value) * objective.count >= settings.PROGRESS
        better = is_first | (gained & (admissible >= last.admissible))
        z = xp.where(better, canonical(best.z), old.z)
        value = xp.where(better, best.value, old.value)
        rivals = xp.where(is_first, rivals_in(finished, value, objective.count), old.rivals)

        directions = directions_at(z)
        call = differentiate(z, directions)
        if target().abreast:
            derivatives = when(
                last.again, lambda: call.kernel(*call.arguments), old.derivatives, objective.lanes
            )
        else:
            (derivatives,) = yield [call]
        curvature = analyse(
            derivatives.gradient,
            derivatives.hessian,
            derivatives.information,
            derivatives.jacobian,
            unit_free,
        )
        optimum = Optimum(z, value, derivatives, curvature, rivals)
        again = last.again & better & xp.isfinite(value)
        again &= ~xp.asarray(curvature.decrement < settings.SETTLED)
        return _Attempt(
            _restarts(last.candidates, optimum, directions, objective.count, again),
            optimum,
            xp.where(better, admissible, last.admissible),
            last.number + 1,
            again,
        )

    z, shapes = candidates.z[0], None
    if is_tracing():  # a traced loop's state has its shapes from the start
        call = differentiate(z, directions_at(z))
        with objective.lanes.traced():
            shapes = jax.tree.map(xp.zeros_like, jax.eval_shape(call.kernel, *call.arguments))
    curvature = Curvature.blank(int(moving.sum()), len(z))
    nothing = Optimum(z, np.zeros(()), shapes, curvature, np.zeros((settings.RIVALS, len(z))))  # type: ignore[arg-type]
    first = _Attempt(candidates, nothing, np.array(True), np.array(0), np.array(True))
    # On an accelerator a second would hold up the whole batch, and hardly any member needs one.
    most = 1 if target().fills_accelerator else settings.ATTEMPTS
    last = yield from repeated(lambda x: x.again & (x.number < most), attempt, first, most)
    return last.optimum._replace(cut_short=last.again & (most < settings.ATTEMPTS))
