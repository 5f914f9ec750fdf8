"""The starts for a sum: its terms are added one at a time, and if in doubt each is tried anew."""

import dataclasses
from collections.abc import Generator, Iterator

import numpy as np

from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.coordinates import Coordinates
from carmajax.models.starts.proposals import FAINT, RIVAL, Proposal, Proposals, Searched, Site
from carmajax.models.starts.summaries import conjugates
from carmajax.models.sums.coordinates import (
    CycleCoordinates,
    IntegratedCoordinates,
    MaternCoordinates,
    SeasonalCoordinates,
    SumCoordinates,
    WalkCoordinates,
)

# Alternative starts, of which only the best is followed.
Group = list[np.ndarray]
# The most times that a term is tried anew.
_ROUNDS = 4
# The starts for a term that the greedy search follows.
_GREEDY = 3
# The decay rates tried for a line, times the span of the data.
_WIDTHS = np.array([0.5, 5.0, 50.0, 500.0])


def _core(term: Coordinates) -> tuple[Coordinates, int]:
    """The term of one series without its integrals, and their number."""
    term, count = term.alone(), 0
    while isinstance(term, IntegratedCoordinates):
        term, count = term.inner, count + 1
    return term, count


def needs_no_guess(coordinates: Coordinates) -> bool:
    drawn = WalkCoordinates | CycleCoordinates | CARMACoordinates
    drawn |= SeasonalCoordinates | MaternCoordinates
    return all(x.seed_suffices or isinstance(_core(x)[0], drawn) for _, x in coordinates.terms)


def _turn(term: Coordinates) -> int:
    """Plain terms are added first, then those that can oscillate, and undamped ones last."""
    core = _core(term)[0]
    swings = isinstance(core, CARMACoordinates) and core.p > 1
    return 2 if isinstance(core, CycleCoordinates) else int(swings)


class _Builder:
    def __init__(self, site: Site, top: SumCoordinates, thorough: bool = True) -> None:
        # The sharp lines at which an oscillator is tried, and the multiples of their variances.
        self.lines, self.multiples = (5, [1.0, 4.0]) if thorough else (2, [1.0])
        self.site, self.top, self.summaries = site, top, site.summaries
        self.rng = np.random.default_rng(site.seed)
        self.places = top.split(np.arange(top.size))
        self.turns = np.array([_turn(x) for x in top.inner])
        changes = np.nanmedian(np.diff(self.summaries.gridded.values, axis=0) ** 2)
        self.least = float(np.clip(changes, 1e-12, 0.1))

    def using(self, active: np.ndarray) -> Site:
        return self.site.with_coordinates(dataclasses.replace(self.top, active=active))

    def additions(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each term that can oscillate in its turn, with the terms that are then in use."""
        active = self.turns == 0
        for i in np.argsort(self.turns, kind="stable")[active.sum() :].tolist():
            active = active | (np.arange(len(active)) == i)
            yield i, active

    def drawn(self, i: int, variance: float | None = None, pole: complex = 0j) -> np.ndarray:
        """Term i with about this variance and, if it is given, this pole."""
        core = self._drawn_core(i, variance, pole)
        return np.pad(core, (0, len(self.places[i]) - len(core)))  # any other series are alike

    def _drawn_core(self, i: int, variance: float | None, pole: complex) -> np.ndarray:
        (term, integrals), rng, summaries = _core(self.top.inner[i]), self.rng, self.summaries
        rate = abs(pole) or summaries.random_rates(rng, 1)[0]
        size = 0.5 * np.log(variance or self.least ** rng.random()) + integrals * np.log(rate)
        if isinstance(term, WalkCoordinates):
            return np.array([size + 0.5 * np.log(rate)])
        if isinstance(term, MaternCoordinates):
            return np.array([np.log(rate), size])
        if isinstance(term, SeasonalCoordinates):
            decay = [np.log(min(rate, summaries.time_scales(3)[0]))] * term.changing
            return np.append(size - np.log(1.0 + np.arange(term.harmonics)), decay)
        if isinstance(term, CycleCoordinates):
            return np.array([term.at(pole.imag or rng.choice(summaries.peaks)), size])
        if isinstance(term, CARMACoordinates):
            chosen = conjugates(pole.imag, -pole.real / pole.imag) if pole.imag else np.zeros(0)
            chosen = np.array([-rate + 0j]) if term.p == 1 else chosen
            poles = np.append(chosen, summaries.random_roots(rng, term.p - len(chosen)))
            z = term.point(poles, np.ones(1))[: term.p]
            return np.concatenate([z, [size], rng.uniform(0.1, 1.4, term.q)])
        # Any other term is varied at random, from the user's model or else from its seed.
        z = (self.site.guesses or self.site.seeds)[0][self.places[i]]
        moves = rng.choice([0.0, 0.3, 1.0]) * rng.normal(size=len(z))
        return z + moves if term.unit_free else z * np.exp(moves)

    def random(self) -> np.ndarray:
        share = 1 / len(self.places)
        sizes = (self.rng.choice([share, 0.0]) for _ in self.places)
        return self.site.start(np.concatenate([self.drawn(*x) for x in enumerate(sizes)]))

    def placed(self, z: np.ndarray, i: int, term: np.ndarray) -> np.ndarray:
        dynamics = z[: self.top.size].copy()
        dynamics[self.places[i]] = term
        return self.site.start(dynamics, z)

    def caution(self, z: np.ndarray) -> np.ndarray:
        """Return the factors with which a first step keeps each narrow peak within its width."""
        factors = np.ones(self.top.size)
        for term, places in zip(self.top.inner, self.places):
            if (turn := _turn(term)) == 2:
                factors[places[0]] = min(
                    1.0, 10 / (np.exp(z[places[0]]) * self.summaries.span) ** 2
                )
            elif turn == 1:
                factors[places[1]] = self.summaries.caution(*np.exp(z[places[:2]]))
        return factors

    def _at_line(self, z: np.ndarray, i: int, omega: float, size: float) -> Iterator[np.ndarray]:
        widths = np.unique(np.minimum(np.append(_WIDTHS / self.summaries.span, omega), omega / 4))
        for width in widths[: 1 if _turn(self.top.inner[i]) == 2 else None]:
            for variance in np.array(self.multiples) * max(size, 1e-3 * self.least):
                yield self.placed(z, i, self.drawn(i, variance, complex(-width, omega)))

    def _beside_stiffer_trends(self, z: np.ndarray, i: int, others: np.ndarray) -> Iterator[Group]:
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
        for shrink in (3.0, 6.0) if sizes else ():
            stiff = z - shrink * np.isin(np.arange(len(z)), sizes)
            for line in self.using(others).lines(stiff, 1)[:1]:
                variances = np.geomspace(self.least / 10, 1.0, 4)
                yield [x for v in variances for x in self._at_line(stiff, i, line.omega, v)]

    def offers(self, z: np.ndarray, i: int, active: np.ndarray) -> list[Group]:
        """Return groups of starts for term i, beside the other active ones, which are at z."""
        others = active & (np.arange(len(active)) != i)
        turn, groups = _turn(self.top.inner[i]), []
        if turn:
            lines = self.using(others).lines(z if others.any() else None, self.lines)
            groups += [list(self._at_line(z, i, *line[:2])) for line in lines]
            groups += self._beside_stiffer_trends(z, i, others)
        if turn < 2 or not groups:
            sizes = np.geomspace(self.least / 3, 0.5, 3)
            for rate in self.summaries.time_scales(3):
                groups.append([self.placed(z, i, self.drawn(i, x, complex(-rate))) for x in sizes])
        return groups


def _plain_terms(builder: _Builder) -> Generator[Proposal, None, tuple[Site, list[np.ndarray]]]:
    """Propose the terms that cannot oscillate. Return their site, and a start to fall back on."""
    active = builder.turns == 0
    site, fallback = builder.using(active), [builder.random()]
    if count := int(active.sum()):
        starts = [builder.random() for _ in range(2 + 3 * count)]
        yield Proposal(site, starts, 1 + count, caution=builder.caution)
    return site, fallback


def _added(builder: _Builder, site: Site, parents: Group) -> Generator[Proposal, None, Site]:
    """Propose one more term at a time, beside the best optima so far. Return the last site."""
    for i, active in builder.additions():
        parents = [x.z for x in site.optima[:2] if site.best - x.loglik < RIVAL] or parents
        site = builder.using(active)
        groups = [group for z in parents for group in builder.offers(z, i, active)]
        yield Proposal(site, (), 4, groups, 1, builder.caution)
    return site


def _greedy(builder: _Builder, site: Site, z: np.ndarray) -> Generator[Proposal, None, Site | None]:
    """Add each term where it looks best. Return the last site, or None if that may be mistaken.

    If the residuals are white, another optimum would have to give up a term for a feature that
    they do not show. That cannot pay if the other terms are far from able to do without it.
    """
    for i, active in builder.additions():
        z, before = (site.optima[0].z if site.optima else z), site.best
        site = builder.using(active)
        starts = [start for group in builder.offers(z, i, active) for start in group]
        yield Proposal(site, (), 1, [starts], _GREEDY, builder.caution)
        if not site.best - before > FAINT:
            return None
    if not site.optima or not site.leaves_nothing(z := site.optima[0].z):
        return None
    for i in range(len(builder.turns)):
        others = builder.using(np.arange(len(builder.turns)) != i)
        yield Proposal(others, [z], caution=builder.caution)
        if not others.optima or site.best - others.best < FAINT:
            return None
    return site


def _replaced(builder: _Builder, site: Site) -> Iterator[Proposal]:
    """Propose each term anew beside the best of the others, until none gains."""
    count = len(builder.places)
    for number in site.rounds(lambda: count, _ROUNDS * count):
        z, i = site.canonical(site.optima[0].z), number % count
        others = builder.using(np.arange(count) != i)
        yield Proposal(others, [z], caution=builder.caution)
        groups = builder.offers(others.optima[0].z if others.optima else z, i, np.ones(count, bool))
        yield Proposal(site, (), 3, groups, 1, builder.caution)


def assemble(site: Site) -> Proposals:
    """Propose starts for a sum, or for a single term, which counts as a sum of one."""
    top, guesses = site.coordinates, site.guesses
    if not isinstance(top, SumCoordinates):
        top = SumCoordinates((top,), np.ones(1, dtype=bool), np.zeros(1), ("",))
    builder, every = _Builder(site, top), np.asarray(top.active)
    if site.starts is not None:
        wanted, whole = max(site.starts - len(guesses), 0), builder.using(every)
        starts = [builder.random() for _ in range(4 * wanted)]
        for i in range(len(every) if wanted else 0):
            starts += [z for x in builder.offers(starts[i % len(starts)], i, every) for z in x]
        yield Proposal(whole, guesses, None, [starts], wanted, builder.caution)
        return Searched(whole)
    plain, fallback = yield from _plain_terms(builder)
    if len(every) > 1 and builder.turns.any():
        clear = yield from _greedy(_Builder(site, top, thorough=False), plain, fallback[0])
        if clear is not None:
            yield Proposal(clear, guesses, 2, caution=builder.caution)
            return Searched(clear)
    whole = yield from _added(builder, plain, fallback)
    fresh = [builder.random() for _ in range(12)]
    yield Proposal(whole, (), 2, [fresh], 2 * len(every), builder.caution)
    yield Proposal(whole, guesses, 2, caution=builder.caution)
    if len(every) > 1 and whole.optima:
        yield from _replaced(builder, whole)
    return Searched(whole)
