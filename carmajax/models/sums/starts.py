"""The global search for a sum: add one term at a time, and then try to replace each."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from carmajax.core.tasks import Task
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.coordinates import Coordinates
from carmajax.models.starts.search import RIVAL, SAME, LocalSearch, Optima, Search, Solution
from carmajax.models.starts.summaries import conjugates
from carmajax.models.sums.coordinates import (
    CycleCoordinates,
    IntegratedCoordinates,
    SumCoordinates,
    WalkCoordinates,
)

_LINES, _ROUNDS = 5, 4
# The decay rates tried for a line, times the span of the data.
_WIDTHS = np.array([0.5, 5.0, 50.0, 500.0])


def _core(term: Coordinates) -> tuple[Coordinates, int]:
    """The term without its integrals, and their number."""
    count = 0
    while isinstance(term, IntegratedCoordinates):
        term, count = term.inner, count + 1
    return term, count


def needs_no_guess(coordinates: Coordinates) -> bool:
    known = WalkCoordinates | CycleCoordinates | CARMACoordinates
    return all(isinstance(_core(x)[0], known) for _, x in coordinates.terms)


def _turn(term: Coordinates) -> int:
    """Plain terms are added first, then those that can oscillate, and undamped ones last."""
    core = _core(term)[0]
    swings = isinstance(core, CARMACoordinates) and core.p > 1
    return 2 if isinstance(core, CycleCoordinates) else int(swings)


class _Builder:
    def __init__(self, search: Search, top: SumCoordinates) -> None:
        self.search, self.top, self.summaries = search, top, search.summaries
        self.rng = np.random.default_rng(search.seed)
        self.places = top.split(np.arange(top.size))
        changes = np.nanmedian(np.diff(self.summaries.gridded.values, axis=0) ** 2)
        self.least = float(np.clip(changes, 1e-12, 0.1))

    def using(self, active: np.ndarray) -> Search:
        return self.search.with_coordinates(dataclasses.replace(self.top, active=active))

    def drawn(self, i: int, variance: float | None = None, pole: complex = 0j) -> np.ndarray:
        """Term i with about this variance and, if it is given, this pole."""
        (term, integrals), rng, summaries = _core(self.top.inner[i]), self.rng, self.summaries
        rate = abs(pole) or summaries.random_rates(rng, 1)[0]
        size = 0.5 * np.log(variance or self.least ** rng.random()) + integrals * np.log(rate)
        if isinstance(term, WalkCoordinates):
            return np.array([size + 0.5 * np.log(rate)])
        if isinstance(term, CycleCoordinates):
            return np.array([term.at(pole.imag or rng.choice(summaries.peaks)), size])
        if isinstance(term, CARMACoordinates):
            own = conjugates(pole.imag, -pole.real / pole.imag) if pole.imag else np.zeros(0)
            own = np.array([-rate + 0j]) if term.p == 1 else own
            poles = np.append(own, summaries.random_roots(rng, term.p - len(own)))
            z = term.point(poles, np.ones(1))[: term.p]
            return np.concatenate([z, [size], rng.uniform(0.1, 1.4, term.q)])
        # Any other term was given as a model, and is varied at random.
        z = self.search.guesses[0][self.places[i]]
        moves = rng.choice([0.0, 0.3, 1.0]) * rng.normal(size=len(z))
        return z + moves if term.unit_free else z * np.exp(moves)

    def random(self) -> np.ndarray:
        share = 1 / len(self.places)
        sizes = (self.rng.choice([share, 0.0]) for _ in self.places)
        return self.search.start(np.concatenate([self.drawn(*x) for x in enumerate(sizes)]))

    def placed(self, z: np.ndarray, i: int, own: np.ndarray) -> np.ndarray:
        dynamics = z[: self.top.size].copy()
        dynamics[self.places[i]] = own
        return self.search.start(dynamics, z)

    def primed(self, search: Search, z: np.ndarray) -> Solution:
        """With first steps that keep the frequency of each narrow peak within its width."""
        spreads, span = np.array(search.local.scales(z)) ** 2, self.summaries.span
        for term, places in zip(self.top.inner, self.places):
            if (turn := _turn(term)) == 2:
                spreads[places[0]] *= min(1.0, 10 / (np.exp(z[places[0]]) * span) ** 2)
            elif turn == 1:
                rate, square = np.exp(z[places[0]]) / 2 + 1 / span, np.exp(z[places[1]])
                spreads[places[1]] *= min(1.0, 4 * len(self.summaries.times) * rate / span / square)
        return Solution(z, np.asarray(np.inf), np.diag(spreads), np.asarray(False), np.asarray(0))

    def _at_line(self, z: np.ndarray, i: int, omega: float, size: float) -> Iterator[np.ndarray]:
        widths = np.unique(np.minimum(np.append(_WIDTHS / self.summaries.span, omega), omega / 4))
        for width in widths[: 1 if _turn(self.top.inner[i]) == 2 else None]:
            for variance in np.array([1.0, 4.0]) * max(size, 1e-3 * self.least):
                yield self.placed(z, i, self.drawn(i, variance, complex(-width, omega)))

    def _beside_stiffer_trends(
        self, z: np.ndarray, i: int, others: np.ndarray, local: LocalSearch
    ) -> Task[list[np.ndarray]]:
        """A unit root that was fitted alone bends to follow a strong line, and so hides it."""
        sizes = [
            places[core.amplitude]
            for (core, integrals), places, used in zip(
                map(_core, self.top.inner), self.places, others
            )
            if used
            and core.amplitude is not None
            and (integrals or isinstance(core, WalkCoordinates))
        ]
        found = []
        for shrink in (3.0, 6.0) if sizes else ():
            stiff = z - shrink * np.isin(np.arange(len(z)), sizes)
            for line in (yield from self.using(others).lines(stiff, 1))[:1]:
                variances = np.geomspace(self.least / 10, 1.0, 4)
                own = [x for v in variances for x in self._at_line(stiff, i, line.omega, v)]
                found += yield from local.screen(own, 1)
        return found

    def offers(self, z: np.ndarray, i: int, active: np.ndarray) -> Task[list[np.ndarray]]:
        """Starts for term i beside the other active ones, which are at z."""
        others, local = active & (np.arange(len(active)) != i), self.using(active).local
        turn, found = _turn(self.top.inner[i]), []
        if turn:
            lines = yield from self.using(others).lines(z if others.any() else None, _LINES)
            for line in lines:
                found += yield from local.screen(list(self._at_line(z, i, *line[:2])), 1)
            found += yield from self._beside_stiffer_trends(z, i, others, local)
        if turn < 2 or not found:
            for rate in self.summaries.time_scales(3):
                sizes = np.geomspace(self.least / 3, 0.5, 3)
                own = [self.placed(z, i, self.drawn(i, x, complex(-rate))) for x in sizes]
                found += yield from local.screen(own, 1)
        return found

    def raced(
        self, active: np.ndarray, starts: list[np.ndarray], keep: int
    ) -> Task[list[Solution]]:
        search = self.using(active)
        return search.local.race([self.primed(search, z) for z in starts], keep)


def _added(builder: _Builder) -> Task[list[Solution]]:
    turns = np.array([_turn(x) for x in builder.top.inner])
    active, found, parents = turns == 0, [], [builder.random()]
    if active.any():
        starts = [builder.random() for _ in range(2 + 3 * active.sum())]
        found = yield from builder.raced(active, starts, 1 + active.sum())
    for i in (int(x) for x in np.argsort(turns, kind="stable") if turns[x]):
        gain = builder.search.local.gain
        parents = [x.z for x in found[:2] if gain(found, [x]) < RIVAL] or parents
        active, starts = active | (np.arange(len(turns)) == i), []
        for z in parents:
            starts += yield from builder.offers(z, i, active)
        found = yield from builder.raced(active, starts, 4)
    return found


def _replaced(builder: _Builder, found: list[Solution]) -> Task[list[Solution]]:
    """Until every term has been tried anew beside the best of the others."""
    local, count, quiet = builder.search.local, len(builder.places), 0
    every = np.ones(count, dtype=bool)
    for i in np.tile(np.arange(count), _ROUNDS).tolist():
        if quiet >= count or not found:
            break
        z = builder.search.canonical(found[0].z)
        rest = yield from builder.raced(np.arange(count) != i, [z], 1)
        starts = yield from builder.offers(rest[0].z if rest else z, i, every)
        merged = local.ranked(found + (yield from builder.raced(every, starts, 3)))
        quiet, found = quiet + 1 if local.gain(merged, found) < 10 * SAME else 0, merged
    return found


def assemble(search: Search) -> Task[Optima]:
    """For a sum, or for a single term, which is searched as a sum of one."""
    top = search.coordinates
    if not isinstance(top, SumCoordinates):
        top = SumCoordinates((top,), np.ones(1, dtype=bool), np.zeros(1), ("",))
    builder, guesses = _Builder(search, top), search.guesses
    every, local = top.active, builder.using(np.asarray(top.active)).local
    if search.starts is not None:
        starts = [builder.random() for _ in range(4 * max(search.starts - len(guesses), 0))]
        for i in range(len(every) if starts else 0):
            starts += yield from builder.offers(starts[i % len(starts)], i, np.asarray(every))
        starts = guesses + (yield from local.screen(starts, max(search.starts - len(guesses), 0)))
        return Optima((yield from builder.raced(np.asarray(every), starts, len(starts))))
    found = yield from _added(builder)
    fresh = yield from local.screen([builder.random() for _ in range(12)], 2 * len(every))
    for starts in (fresh, guesses):
        found = local.ranked(found + (yield from builder.raced(np.asarray(every), starts, 2)))
    return Optima((yield from _replaced(builder, found)) if len(every) > 1 else found)
