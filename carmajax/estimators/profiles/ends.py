"""The search for one end of a profile interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from carmajax.core.tasks import Task
from carmajax.estimators.objective.penalty import Penalty

# In asinh of standard errors: so far away, an end is infinite.
_FARTHEST = 30.0
# A quantity that falls to this share of its estimate has reached zero.
_ZERO = 1e-7
_MOST_STEPS = 40
# The bounds hold the quantity back if they add this much to minus the log-likelihood.
_HELD = 1e-3


class Point(NamedTuple):
    """Where a search has come to rest."""

    z: np.ndarray
    metric: np.ndarray  # the inverse Hessian of the objective of one row
    height: float = 0.0  # minus the log-likelihood, with the bounds
    bounds: float = 0.0  # their part in that
    value: float = 0.0  # of the quantity
    gradient: np.ndarray = np.zeros(0)  # of the quantity
    converged: bool = False


class End(NamedTuple):
    value: float
    lowest: Point  # of those that were met
    outermost: Point  # of those that were not rejected, or lay at the end


def end(
    pull: Callable[[Penalty, Point], Task[Point]],
    centre: Point,
    least: float,
    scale: float,
    reach: float,
    floor: float,
    tolerance: float,
) -> Task[End]:
    """Return where √(2 (height - least)) reaches `reach`, from `centre` along `scale`.

    That root is nearly linear, so Newton's method needs few steps. The last is taken from a root
    that is within `tolerance`.
    """
    origin, lowest, outermost = float(centre.value), centre, centre
    edge = floor if scale < 0 else np.inf
    penalty, limit = Penalty(origin, scale), _FARTHEST
    if edge == 0:
        if origin < -1e-4 * scale:
            return End(edge, lowest, outermost)
        penalty = Penalty(float(np.arcsinh(1 / _ZERO)), max(scale / origin, -1.0), _ZERO * origin)
        limit = float(penalty.place(penalty.tiny))
    # `bounded` is whether the bounds hold the nearest point outside.
    inside, outside, start, bounded = 0.0, np.inf, centre, False
    aim, slope, stalls = float(np.arcsinh(reach)), 0.0, 0
    for _ in range(_MOST_STEPS):
        aim = min(aim, limit)
        stiffness = 50 * max(reach, 1.0) ** 2 / min(aim, 2.0) ** 2
        # To be sure of passing a limit, the penalty aims beyond it.
        goal = aim * (1.03 if aim == limit else 1.0) + slope / stiffness
        point = yield from pull(penalty._replace(goal=goal, stiffness=stiffness), start)
        if not np.isfinite(point.height):
            break
        lowest = point if point.height < lowest.height else lowest
        place, rise = float(penalty.place(point.value)), float(point.height) - least
        root, slope = np.sqrt(2 * max(rise, 0.0)), max(stiffness * (goal - place), 0.0)
        held = point.bounds > centre.bounds + _HELD
        bounded = held or (bounded and root < reach)
        touches = held or (bounded and point.bounds > centre.bounds + 1e-4 * _HELD)
        if (touches and root < reach + 0.3) or (root < reach and place >= limit):
            return End(edge, lowest, outermost)
        aim = place + (reach - root) * root / slope if slope > 0 and root > 0.05 else np.inf
        if abs(root - reach) < tolerance and abs(aim - place) < 2.5 * tolerance:
            inside, outside, outermost = aim, aim, point
            break
        if root < reach:
            stalls = stalls + 1 if place - inside < 1e-3 * inside + 1e-9 else 0
            outermost = point if place > inside else outermost
            inside, start = max(inside, place), point
        else:
            outside = min(outside, place)
        if stalls > 1 or outside - inside < 0.05 * tolerance * inside:
            break
        if outside == np.inf:
            farthest = inside + max(inside, 1.0)
            aim, slope = (aim, slope) if inside < aim < farthest else (farthest, 0.0)
        elif held or not inside < aim < outside - 0.02 * (root > reach + 0.1) * (outside - inside):
            aim, slope = (inside + outside) / 2, slope * (root < reach)
    # Without a point outside, the quantity has come to the edge of the valid models.
    middle = (inside + outside) / 2 if outside < np.inf else inside
    # A search can stall against the bounds before it has pressed them hard.
    pressed = outermost.bounds > centre.bounds + 0.1 * _HELD
    near = middle >= limit or (outside == np.inf and (pressed or middle > 0.85 * limit))
    return End(edge if near else penalty.value(middle), lowest, outermost)
