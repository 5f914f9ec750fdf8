"""The search for a model with no start values from data: given points, and random changes."""

import numpy as np

from carmajax.core.tasks import Task
from carmajax.models.starts.search import SAME, Optima, Search


def scatter(search: Search, centres: list[np.ndarray], insist: bool = False) -> Task[Optima]:
    """With `insist`, random starts are tried beyond the user's number if no centre is valid."""
    if not centres:
        return Optima([])
    local, size = search.local, search.coordinates.size
    found = yield from local.race(centres[: search.starts], len(centres))
    wanted = 8 + 2 * size if search.starts is None else search.starts - len(centres)
    if wanted <= 0 and (found or not insist):
        return Optima(found)

    rng, wanted = np.random.default_rng(search.seed), max(wanted, 1)
    centres = centres + [solution.z for solution in found[:1]]
    candidates = []
    for i in range((4 if found else 40) * wanted):
        z, spread = centres[i % len(centres)].copy(), rng.choice([0.3, 1.0, 2.0])
        scales = search.coordinates.scales(z[:size])
        factors, shifts = spread * rng.normal(size=(2, size)) * (scales > 0)
        z[:size] *= np.exp(factors)
        z[:size] += shifts * scales * (rng.random(size) < 0.25)
        candidates.append(z)
    candidates = yield from local.screen(candidates, wanted)
    finalists = max(4, wanted // 3) if search.starts is None else wanted
    others = yield from local.race(candidates, finalists)
    # An equivalent optimum, such as one with other signs, must not displace the user's own.
    return Optima(local.ranked(found + [x for x in others if abs(local.gain([x], found)) > SAME]))
