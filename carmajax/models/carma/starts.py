"""The global search for CARMA models, which climbs through the lower orders.

Each order starts from the optima of those nested in it, so it never scores below them.
"""

import dataclasses

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Order
from carmajax.models.carma.candidates import Starts
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.carma.tuning import single_lines, tuned
from carmajax.models.starts.search import RIVAL, SAME, Optima, Search, Solution


def _top(search: Search) -> Order:
    assert isinstance(search.coordinates, CARMACoordinates)
    return search.coordinates.p, search.coordinates.q


def _optima(search: Search, found: dict[Order, list[Solution]]) -> Optima:
    """The search's own order, with all that were fitted."""
    assert isinstance(search.coordinates, CARMACoordinates)
    orders: dict[Order, Optima] = {}
    for (p, q), own in found.items():
        smaller = found.get((p - 1, q - 1))
        gain = 2 * search.local.gain(own, smaller) if own and smaller else np.inf
        used = search.coordinates.at_order(p, q).scales(np.empty(0)) > 0
        orders[p, q] = Optima(own, gain, used=used)
    return dataclasses.replace(orders[_top(search)], orders=orders)


def climb(search: Search) -> Task[Optima]:
    """The optima of the search's order, and unless `starts` is given, of each lower one."""
    top, guesses = _top(search), search.guesses[-1:]
    if search.starts is not None:
        starts, wanted = Starts(search, top), search.starts - len(guesses)
        if wanted > 0:
            candidates = starts.from_data() + starts.random(2 * wanted)
            candidates += yield from single_lines(starts)
            guesses += yield from search.local.screen(candidates, wanted)
        return _optima(search, {top: (yield from search.local.race(guesses, len(guesses)))})

    found: dict[Order, list[Solution]] = {}
    for order in [(p, q) for p in range(1, top[0] + 1) for q in range(min(p, top[1] + 1))]:
        own = guesses if order == top else []
        found[order] = yield from _search_order(Starts(search, order), found, own)
    return _optima(search, (yield from tuned(search, found)) if search.has_lines else found)


def refine(search: Search, rough: Optima, every_order: bool) -> Task[Optima]:
    """Each order's optima from a stand-in's; by default only those that rival the search's own."""
    found = {
        order: x.solutions
        for order, x in rough.orders.items()
        if every_order or search.local.gain(rough.solutions, x.solutions) < RIVAL
    }
    for order, solutions in found.items():
        starts = Starts(search, order)
        own = yield from starts.search.local.refine(solutions, every_order or len(found) > 1)
        found[order] = yield from _no_worse_than_nested(starts, own, found)
    return _optima(search, found)


def _no_worse_than_nested(
    starts: Starts, found: list[Solution], lower: dict[Order, list[Solution]]
) -> Task[list[Solution]]:
    """`found`, with a search from any optimum of a nested order that is still ahead of it."""
    p, q, local = starts.p, starts.q, starts.search.local
    nested = [(p - 1, q), (p, q - 1), (p - 1, q - 1)]
    ahead = [at for at in nested if lower.get(at) and local.gain(lower[at], found) > 0]
    if not ahead:
        return found
    embedded = [starts.embedded(at, lower[at][0].z) for at in ahead]
    return local.ranked(found + (yield from local.race(embedded, len(embedded))))


def _search_order(
    starts: Starts, lower: dict[Order, list[Solution]], guesses: list[np.ndarray]
) -> Task[list[Solution]]:
    p, q, local = starts.p, starts.q, starts.search.local
    parents = {at: found for at, found in lower.items() if found and at[1] <= q}
    candidates = starts.from_data() + starts.random(2 * (p - 1) * (p > 2) + q)
    for at, found in parents.items():
        if p - at[0] <= 2 and q - at[1] <= max(p - at[0], 1):
            candidates += starts.grown(at, found[0].z)
    found = yield from local.race(candidates, p + q + (p > 2))
    if guesses:
        found = local.ranked(found + (yield from local.race(guesses, 1)))
    found = yield from _no_worse_than_nested(starts, found, lower)

    failures = 0
    while p > 2 and found and failures < 1 + q // 2:
        mutants = [starts.mutated(found[i % min(2, len(found))].z) for i in range(3 * p)]
        new = yield from local.race([starts.search.canonical(found[0].z), *mutants], p)
        merged = local.ranked(found + new)
        failures += local.gain(merged, found) < 10 * SAME
        found = merged
    return found
