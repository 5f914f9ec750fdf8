"""The search for one end of a profile interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from carmajax.core.tasks import Task
from carmajax.estimators.profiles.spring import Point, Spring

Pull = Callable[[Spring, Point], Task[Point]]
# In asinh of standard errors: so far away, an end is infinite.
_FARTHEST = 30.0
# A quantity that falls to this share of its estimate has reached zero.
_ZERO = 1e-7
_MOST_STEPS = 40
# The walls hold the quantity back if they add this much to minus the log-likelihood.
_HELD = 1e-3


class End(NamedTuple):
    value: float
    lowest: Point  # of those that were met


def end(
    pull: Pull, centre: Point, least: float, scale: float, reach: float, floor: float
) -> Task[End]:
    """Where √(2 (height - least)) rises to `reach`, from `centre` in the direction of `scale`.

    That root is nearly linear, so Newton's method needs few steps.
    """
    origin, lowest = float(centre.value), centre
    edge = floor if scale < 0 else np.inf
    spring, limit = Spring(origin, scale), _FARTHEST
    if edge == 0:
        if origin < -1e-4 * scale:
            return End(edge, lowest)
        spring = Spring(float(np.arcsinh(1 / _ZERO)), max(scale / origin, -1.0), _ZERO * origin)
        limit = float(spring.place(spring.tiny))
    # `walled` is whether the walls hold the nearest point outside.
    inside, outside, start, walled = 0.0, np.inf, centre, False
    aim, slope, stalls = float(np.arcsinh(reach)), 0.0, 0
    for _ in range(_MOST_STEPS):
        aim = min(aim, limit)
        stiffness = 50 * max(reach, 1.0) ** 2 / min(aim, 2.0) ** 2
        # To be sure of passing a limit, the spring aims beyond it.
        target = aim * (1.03 if aim == limit else 1.0) + slope / stiffness
        point = yield from pull(spring._replace(target=target, stiffness=stiffness), start)
        if not np.isfinite(point.height):
            break
        lowest = point if point.height < lowest.height else lowest
        place, rise = float(spring.place(point.value)), float(point.height) - least
        root, slope = np.sqrt(2 * max(rise, 0.0)), max(stiffness * (target - place), 0.0)
        held = point.walls > centre.walls + _HELD
        walled = held or (walled and root < reach)
        touches = held or (walled and point.walls > centre.walls + 1e-4 * _HELD)
        if (touches and root < reach + 0.3) or (root < reach and place >= limit):
            return End(edge, lowest)
        aim = place + (reach - root) * root / slope if slope > 0 and root > 0.05 else np.inf
        if abs(root - reach) < 0.02 and abs(aim - place) < 0.05:
            inside = outside = aim
            break
        if root < reach:
            stalls = stalls + 1 if place - inside < 1e-3 * inside + 1e-9 else 0
            inside, start = max(inside, place), point
        else:
            outside = min(outside, place)
        if stalls > 1 or outside - inside < 1e-3 * inside:
            break
        if outside == np.inf:
            farthest = inside + max(inside, 1.0)
            aim, slope = (aim, slope) if inside < aim < farthest else (farthest, 0.0)
        elif held or not inside < aim < outside - 0.02 * (root > reach + 0.1) * (outside - inside):
            aim, slope = (inside + outside) / 2, slope * (root < reach)
    # Without a point outside, the quantity has come to the edge of the valid models.
    found = (inside + outside) / 2 if outside < np.inf else inside
    near = found >= limit or (outside == np.inf and found > 0.85 * limit)
    return End(edge if near else spring.value(found), lowest)
