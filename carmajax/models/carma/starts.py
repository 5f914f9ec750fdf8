"""The global search for CARMA models, which climbs through the lower orders.

Each order starts from the optima of those nested in it, so it never scores below them.
"""

import contextlib
import dataclasses

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Array, Order
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.starts.search import RIVAL, SAME, Optima, Search, Solution
from carmajax.models.starts.summaries import conjugates

_NONE = np.empty(0, dtype=complex)


class _Starts:
    """Start values for one order."""

    def __init__(self, search: Search, order: Order) -> None:
        assert isinstance(search.coordinates, CARMACoordinates)
        self.coordinates = search.coordinates.at_order(*order)
        self.search, self.summaries = search.with_coordinates(self.coordinates), search.summaries
        self.p, self.q = order
        self.rng = np.random.default_rng([search.seed, *order])

    def at(self, poles: np.ndarray, numerator: Array, like: np.ndarray | None) -> np.ndarray:
        """A start with the variance, mean and jitter of `like`, or of the data."""
        z = self.coordinates.point(poles, numerator)
        z[self.coordinates.p] = 0.0 if like is None else like[self.coordinates.p]
        return self.search.start(z, like)

    def fresh(self, poles: np.ndarray) -> np.ndarray:
        """These poles, with every mode given a random share of the variance."""
        z = self.at(poles, np.ones(1), None)
        z[self.coordinates.p + 1 : self.coordinates.p + 1 + self.q] = self.rng.uniform(
            0.1, 1.4, self.q
        )
        return z

    def from_data(self) -> list[np.ndarray]:
        """The poles of subspace fits, a mode at each strong peak, and a spread of time scales."""
        pairs = [conjugates(w, 0.1) for w in self.summaries.peaks[: self.p // 2]]
        rest = -self.summaries.time_scales(self.p - 2 * len(pairs)) + 0j
        poles = [np.concatenate([*pairs, rest])] if pairs else []
        poles.append(-self.summaries.time_scales(self.p) + 0j)
        with contextlib.suppress(np.linalg.LinAlgError):
            subspace = self.summaries.subspace()
            drift, _ = subspace.realise(subspace.variates(4 * self.p)[: self.p - 1])
            poles.append(np.linalg.eigvals(drift) + 0j)
        return [self.fresh(x) for x in poles[::-1] if len(x) == self.p]

    def random(self, count: int) -> list[np.ndarray]:
        return [self.fresh(self.summaries.random_roots(self.rng, self.p)) for _ in range(count)]

    def grown(self, order: Order, z: np.ndarray) -> list[np.ndarray]:
        """An optimum of a lower order, with poles and zeros added to reach this one."""
        lower = self.coordinates.at_order(*order)
        poles, numerator = lower.poles(z), lower.numerator(z)
        more = (self.p - order[0], self.q - order[1])
        rates = self.summaries.time_scales(3) + 0j
        peaks = self.summaries.peaks[: 2 * self.p - 2]
        additions: list[tuple[np.ndarray, np.ndarray]] = []
        if more == (0, 1):
            additions = [(_NONE, -3 * rate[None]) for rate in rates[1:]]
        elif more == (1, 0):
            additions = [(-3 * rates[-1:], _NONE), (-rates[1:2], _NONE)]
        elif more == (1, 1):
            additions = [(-rate[None], -1.5 * rate[None]) for rate in rates]
        elif more[0] == 2:
            zeros = [{0: _NONE, 1: np.array([-w]), 2: conjugates(w, 0.1)}[more[1]] for w in peaks]
            additions = [(conjugates(w, 0.03), extra) for w, extra in zip(peaks, zeros)]
        return [
            self.at(np.append(poles, new), np.convolve(numerator, np.poly(zeros).real), z)
            for new, zeros in additions
        ]

    def embedded(self, order: Order, z: np.ndarray) -> np.ndarray:
        """The same process as a model of a lower order, or as near as the bounds allow."""
        lower = self.coordinates.at_order(*order)
        cancelling = np.full(min(self.p - order[0], self.q - order[1]), -1 / self.summaries.step)
        far = np.full(self.p - order[0] - len(cancelling), -self.coordinates.rates.fastest)
        numerator = np.convolve(lower.numerator(z), np.poly(cancelling))
        dynamics = self.at(np.concatenate([lower.poles(z), cancelling, far]), numerator, z)
        return np.concatenate([dynamics[: self.coordinates.size], z[self.coordinates.size :]])

    def mutated(self, z: np.ndarray) -> np.ndarray:
        """An optimum with one pair of poles, and perhaps its zeros, drawn afresh."""
        poles, numerator = self.coordinates.poles(z), self.coordinates.numerator(z)
        new = self.summaries.random_roots(self.rng, 2)
        zeros = np.roots(numerator) + 0j
        if len(zeros) >= 2 and self.rng.random() < 0.6:
            near = new.real * self.rng.choice([0.3, 3.0]) + 1j * new.imag
            numerator = np.poly(np.append(self._without_two(zeros), near)).real
        poles = np.append(self._without_two(poles), new)
        return self.at(poles, numerator, z) if self.rng.random() < 0.7 else self.fresh(poles)

    def _without_two(self, roots: Array) -> np.ndarray:
        upper, real = roots[roots.imag > 0], self.rng.permutation(roots[roots.imag == 0])
        if len(real) >= 2 and self.rng.random() * len(roots) <= len(real):
            real = real[2:]
        else:
            upper = self.rng.permutation(upper)[1:]
        return np.concatenate([upper, upper.conj(), real])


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
        starts, wanted = _Starts(search, top), search.starts - len(guesses)
        if wanted > 0:
            candidates = starts.from_data() + starts.random(2 * wanted)
            guesses += yield from search.local.screen(candidates, wanted)
        return _optima(search, {top: (yield from search.local.race(guesses, len(guesses)))})

    found: dict[Order, list[Solution]] = {}
    for order in [(p, q) for p in range(1, top[0] + 1) for q in range(min(p, top[1] + 1))]:
        own = guesses if order == top else []
        found[order] = yield from _search_order(_Starts(search, order), found, own)
    return _optima(search, found)


def refine(search: Search, rough: Optima, every_order: bool) -> Task[Optima]:
    """Each order's optima from a stand-in's; by default only those that rival the search's own."""
    found = {
        order: x.solutions
        for order, x in rough.orders.items()
        if every_order or search.local.gain(rough.solutions, x.solutions) < RIVAL
    }
    for order, solutions in found.items():
        starts = _Starts(search, order)
        own = yield from starts.search.local.refine(solutions, every_order or len(found) > 1)
        found[order] = yield from _no_worse_than_nested(starts, own, found)
    return _optima(search, found)


def _no_worse_than_nested(
    starts: _Starts, found: list[Solution], lower: dict[Order, list[Solution]]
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
    starts: _Starts, lower: dict[Order, list[Solution]], guesses: list[np.ndarray]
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
