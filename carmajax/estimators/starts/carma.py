"""The global search for CARMA models, which climbs through the lower orders.

Each order starts from the optima of those nested in it, so it never scores below them.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from carmajax.estimators.descent import SAME, Landscape
from carmajax.estimators.optimiser import Solution
from carmajax.estimators.problem import Problem
from carmajax.estimators.starts.subspace import Subspace
from carmajax.estimators.starts.summaries import Summaries, conjugates
from carmajax.estimators.tasks import Task
from carmajax.models.carma import CARMA
from carmajax.models.charts.carma import CARMAChart

Order = tuple[int, int]
_NONE = np.empty(0, dtype=complex)


class _Starts:
    """Start values for one order."""

    def __init__(self, problem: Problem, summaries: Summaries, order: Order) -> None:
        assert isinstance(problem.layout.chart, CARMAChart)
        self.chart = problem.layout.chart.at_order(*order)
        self.problem, self.summaries = problem.with_chart(self.chart), summaries
        self.p, self.q = order
        self.rng = np.random.default_rng([problem.seed, *order])

    def at(self, poles: np.ndarray, numerator: np.ndarray, like: np.ndarray | None) -> np.ndarray:
        """A start with the variance, mean and jitter of `like`, or of the data."""
        z = self.chart.coordinates(poles, numerator)
        z[self.chart.p] = 0.0 if like is None else like[self.chart.p]
        return self.problem.start(z, like)

    def fresh(self, poles: np.ndarray) -> np.ndarray:
        """These poles, with every mode given a random share of the variance."""
        z = self.at(poles, np.ones(1), None)
        z[self.chart.p + 1 : self.chart.p + 1 + self.q] = self.rng.uniform(0.1, 1.4, self.q)
        return z

    def from_data(self) -> list[np.ndarray]:
        """The poles of subspace fits, a mode at each strong peak, and a spread of time scales."""
        pairs = [conjugates(w, 0.1) for w in self.summaries.peaks[: self.p // 2]]
        rest = -self.summaries.time_scales(self.p - 2 * len(pairs)) + 0j
        poles = [np.concatenate([*pairs, rest])] if pairs else []
        poles.append(-self.summaries.time_scales(self.p) + 0j)
        with contextlib.suppress(np.linalg.LinAlgError):
            subspace = Subspace(self.summaries)
            drift, _ = subspace.realise(subspace.variates(4 * self.p)[: self.p - 1])
            poles.append(np.linalg.eigvals(drift) + 0j)
        return [self.fresh(x) for x in poles[::-1] if len(x) == self.p]

    def random(self, count: int) -> list[np.ndarray]:
        return [self.fresh(self.summaries.random_roots(self.rng, self.p)) for _ in range(count)]

    def grown(self, order: Order, z: np.ndarray) -> list[np.ndarray]:
        """An optimum of a lower order, with poles and zeros added to reach this one."""
        lower = self.chart.at_order(*order)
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
        lower = self.chart.at_order(*order)
        cancelling = np.full(min(self.p - order[0], self.q - order[1]), -1 / self.summaries.step)
        far = np.full(self.p - order[0] - len(cancelling), -self.chart.rates.fastest)
        numerator = np.convolve(lower.numerator(z), np.poly(cancelling))
        dynamics = self.at(np.concatenate([lower.poles(z), cancelling, far]), numerator, z)
        return np.concatenate([dynamics[: self.chart.size], z[self.chart.size :]])

    def mutated(self, z: np.ndarray) -> np.ndarray:
        """An optimum with one pair of poles, and perhaps its zeros, drawn afresh."""
        poles, numerator = self.chart.poles(z), self.chart.numerator(z)
        new = self.summaries.random_roots(self.rng, 2)
        zeros = np.roots(numerator) + 0j
        if len(zeros) >= 2 and self.rng.random() < 0.6:
            near = new.real * self.rng.choice([0.3, 3.0]) + 1j * new.imag
            numerator = np.poly(np.append(self._without_two(zeros), near)).real
        poles = np.append(self._without_two(poles), new)
        return self.at(poles, numerator, z) if self.rng.random() < 0.7 else self.fresh(poles)

    def _without_two(self, roots: np.ndarray) -> np.ndarray:
        upper, real = roots[roots.imag > 0], self.rng.permutation(roots[roots.imag == 0])
        if len(real) >= 2 and self.rng.random() * len(roots) <= len(real):
            real = real[2:]
        else:
            upper = self.rng.permutation(upper)[1:]
        return np.concatenate([upper, upper.conj(), real])


def search(
    problem: Problem, landscape_of: Callable[[Problem], Landscape]
) -> Task[dict[Order, list[Solution]]]:
    """The optima, best first, of the problem's order and of each lower one that was fitted."""
    chart, summaries = problem.layout.chart, Summaries(problem.sample)
    assert isinstance(chart, CARMAChart)
    top = (chart.p, chart.q)
    guesses = {
        guess.order: problem.start(chart.locate(guess, problem.layout.units))
        for guess in problem.guesses
        if isinstance(guess, CARMA)
    }
    if problem.starts is not None:
        starts, landscape = _Starts(problem, summaries, top), landscape_of(problem)
        chosen = [z if at == top else starts.embedded(at, z) for at, z in guesses.items()]
        wanted = problem.starts - len(chosen)
        if wanted > 0:
            chosen += yield from landscape.screen(
                starts.from_data() + starts.random(2 * wanted), wanted
            )
        return {top: (yield from landscape.race(chosen, len(chosen)))}

    optima: dict[Order, list[Solution]] = {}
    for order in [(p, q) for p in range(1, chart.p + 1) for q in range(min(p, chart.q + 1))]:
        starts = _Starts(problem, summaries, order)
        landscape = landscape_of(starts.problem)
        found = yield from _search_order(starts, landscape, optima, guesses.get(order))
        optima[order] = found
    return optima


def no_worse_than_nested(
    problem: Problem,
    landscape: Landscape,
    found: list[Solution],
    lower: dict[Order, list[Solution]],
) -> Task[list[Solution]]:
    """`found`, with a search from any optimum of a nested order that is still ahead of it."""
    assert isinstance(problem.layout.chart, CARMAChart)
    p, q = problem.layout.chart.order.tolist()
    nested = [(p - 1, q), (p, q - 1), (p - 1, q - 1)]
    ahead = [at for at in nested if lower.get(at) and landscape.gain(lower[at], found) > 0]
    if not ahead:
        return found
    starts = _Starts(problem, Summaries(problem.sample), (p, q))
    embedded = [starts.embedded(at, lower[at][0].z) for at in ahead]
    return landscape.ranked(found + (yield from landscape.race(embedded, len(embedded))))


def _search_order(
    starts: _Starts,
    landscape: Landscape,
    lower: dict[Order, list[Solution]],
    guess: np.ndarray | None,
) -> Task[list[Solution]]:
    p, q = starts.p, starts.q
    parents = {at: found for at, found in lower.items() if found and at[1] <= q}
    candidates = starts.from_data() + starts.random(2 * (p - 1) * (p > 2) + q)
    for at, found in parents.items():
        if p - at[0] <= 2 and q - at[1] <= max(p - at[0], 1):
            candidates += starts.grown(at, found[0].z)
    found = yield from landscape.race(candidates, p + q + (p > 2))

    if guess is not None:
        found = landscape.ranked(found + (yield from landscape.race([guess], 1)))
    found = yield from no_worse_than_nested(starts.problem, landscape, found, lower)

    failures = 0
    while p > 2 and found and failures < 1 + q // 2:
        mutants = [starts.mutated(found[i % min(2, len(found))].z) for i in range(3 * p)]
        new = yield from landscape.race([starts.problem.layout.canonical(found[0].z), *mutants], p)
        merged = landscape.ranked(found + new)
        failures += landscape.gain(merged, found) < 10 * SAME
        found = merged
    return found
