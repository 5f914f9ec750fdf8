"""The search for a model with no start values from data: given points, and random changes."""

import numpy as np

from carmajax.core.tasks import Task
from carmajax.models.starts.search import SAME, Optima, Search

_MOST_ROUNDS = 4


def _varied(search: Search, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    z, size, spread = z.copy(), search.coordinates.size, rng.choice([0.3, 1.0, 2.0])
    scales = search.coordinates.scales(z[:size])
    factors, shifts = spread * rng.normal(size=(2, size)) * (scales > 0)
    z[:size] *= np.exp(factors)
    z[:size] += shifts * scales * (rng.random(size) < 0.25)
    return z


def scatter(search: Search, centres: list[np.ndarray], insist: bool = False) -> Task[Optima]:
    """With `insist`, random starts are tried beyond the user's number if no centre is valid.

    Its centres then come from a search of their own, so one round is enough. Otherwise rounds go
    on, where there are several optima, until two in a row have gained nothing.
    """
    if not centres:
        return Optima([])
    local, size = search.local, search.coordinates.size
    found = yield from local.race(centres[: search.starts], len(centres))
    wanted = 8 + 2 * size if search.starts is None else search.starts - len(centres)
    if wanted <= 0 and (found or not insist):
        return Optima(found)

    rng, wanted, idle = np.random.default_rng(search.seed), max(wanted, 1), 0
    finalists = max(4, wanted // 3) if search.starts is None else wanted
    for _ in range(_MOST_ROUNDS if search.starts is None and not insist else 1):
        own, count = centres + [x.z for x in found[:1]], (4 if found else 40) * wanted
        candidates = [_varied(search, own[i % len(own)], rng) for i in range(count)]
        others = yield from local.race((yield from local.screen(candidates, wanted)), finalists)
        idle = 0 if local.gain(others, found) > SAME else idle + 1
        # An equivalent optimum, such as one with other signs, must not displace the user's own.
        found = local.ranked(found + [x for x in others if abs(local.gain([x], found)) > SAME])
        if idle > 1 or len(found) < 2:
            break
    return Optima(found)
