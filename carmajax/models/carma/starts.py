"""The starts of the wide search for CARMA models, which climb through the lower orders."""

from collections.abc import Iterator

import numpy as np

from carmajax.core.types import Order
from carmajax.models.carma.candidates import Starts
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.carma.tuning import single_lines, tuned
from carmajax.models.starts.proposals import (
    Nested,
    Proposal,
    Proposals,
    Searched,
    Site,
    from_nested,
)

_MOST_ROUNDS = 50


def climb(site: Site) -> Proposals:
    """Propose starts for the site's order, and unless `starts` is given, for each lower one."""
    assert isinstance(site.coordinates, CARMACoordinates)
    top, guesses = (site.coordinates.p, site.coordinates.q), site.guesses[-1:]
    if site.starts is not None:
        starts, wanted = Starts.at_order(site, top), site.starts - len(guesses)
        candidates = []
        if wanted > 0:
            candidates = starts.from_data() + starts.random(2 * wanted) + single_lines(starts)
        yield Proposal(starts.site, guesses, None, [candidates], wanted)
        return Searched(starts.site, {top: starts.nested()})

    orders: dict[Order, Nested] = {}
    for order in [(p, q) for p in range(1, top[0] + 1) for q in range(min(p, top[1] + 1))]:
        starts = Starts.at_order(site, order)
        orders[order] = starts.nested()
        yield from _of_order(starts, orders, guesses if order == top else [])
    if site.has_lines:
        yield from tuned(orders)
    return Searched(orders[top].site, orders)


def _of_order(
    starts: Starts, orders: dict[Order, Nested], guesses: list[np.ndarray]
) -> Iterator[Proposal]:
    p, q, site = starts.p, starts.q, starts.site
    candidates = starts.from_data() + starts.random(2 * (p - 1) * (p > 2) + q)
    for (lower_p, lower_q), lower in orders.items():
        reachable = p - lower_p <= 2 and 0 <= q - lower_q <= max(p - lower_p, 1)
        if reachable and lower.site.optima:
            candidates += starts.grown((lower_p, lower_q), lower.site.optima[0].z)
    yield Proposal(site, candidates, p + q + (p > 2))
    yield Proposal(site, guesses)
    yield from_nested((p, q), orders)

    for _ in site.rounds(lambda: 1 + q // 2, _MOST_ROUNDS) if p > 2 and site.optima else ():
        parents = site.optima[:2]
        mutants = [starts.mutated(parents[i % len(parents)].z) for i in range(3 * p)]
        yield Proposal(site, [site.canonical(parents[0].z), *mutants], p)
