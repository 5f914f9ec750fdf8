"""The global search for models in echelon form."""

import contextlib
from collections.abc import Iterator

import numpy as np

from carmajax.estimators.descent import SAME, Landscape
from carmajax.estimators.optimiser import Solution
from carmajax.estimators.problem import Problem
from carmajax.estimators.starts.subspace import Subspace
from carmajax.estimators.starts.summaries import Summaries
from carmajax.estimators.tasks import Task
from carmajax.linalg import polynomials
from carmajax.models.charts.mcarma import MCARMAChart

_MOST_ROUNDS = 12


class _Starts:
    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.layout.chart, MCARMAChart)
        self.problem, self.chart, self.form = (
            problem,
            problem.layout.chart,
            problem.layout.chart.form,
        )
        self.summaries, self.rng = Summaries(problem.sample), np.random.default_rng(problem.seed)
        self.subspace = Subspace(self.summaries)
        self.hidden = self.form.size - len(self.form.indices)

    def _echelon(self, subspace: Subspace, weights: np.ndarray) -> np.ndarray:
        drift, loading = subspace.realise(weights)
        basis = self.form.basis(drift, np.eye(len(self.form.indices), self.form.size))
        z = self.chart.coordinates(basis @ drift @ np.linalg.inv(basis), basis @ loading)
        return self.problem.start(z)

    def from_data(self) -> Iterator[np.ndarray]:
        """Subspace fits over several horizons; a slowly varying series is also thinned."""
        stride = int(1 / self.subspace.step)
        fits = [(self.subspace, self.hidden * k + 1) for k in ((1, 3, 8) if self.hidden else (1,))]
        if stride > 1:
            fits.append((Subspace(self.summaries, stride), 3 * self.hidden + 1))
        for subspace, horizon in fits:
            with contextlib.suppress(ValueError):
                yield self._echelon(subspace, subspace.variates(horizon)[: self.hidden])

    def filtered(self, count: int) -> Iterator[np.ndarray]:
        """Regressions on states made by filtering the data through random poles."""
        for _ in range(count if self.hidden else 0):
            roots = self.summaries.random_roots(self.rng, self.hidden)
            with contextlib.suppress(ValueError):
                yield self._echelon(self.subspace, self.subspace.filters(roots, self.rng))

    def independent(self) -> np.ndarray:
        """Unrelated series of unit variance with random poles: always a valid model."""
        drift, loading = self.form.shift.copy(), np.zeros((self.form.size, len(self.form.indices)))
        for i, index in enumerate(self.form.indices):
            block = np.flatnonzero(self.form.series == i)
            polynomial = np.poly(self.summaries.random_roots(self.rng, index)).real
            drift[block[-1], block] = -polynomial[:0:-1]
            weights = self.rng.normal(size=index)
            numerator = weights @ polynomials.routh_basis(polynomial) / np.linalg.norm(weights)
            for k, state in enumerate(block):  # the Markov parameters of numerator / polynomial
                loading[state, i] = numerator[k] - polynomial[k:0:-1] @ loading[block[:k], i]
        return self.problem.start(self.chart.coordinates(drift, loading))

    def mutated(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """An optimum with one real mode or pair moved elsewhere, and nearly cancelled there."""
        drift, loading = self.chart.matrices(z[: self.chart.size])
        with contextlib.suppress(ValueError):
            poles, vectors = np.linalg.eig(drift)
            poles, outputs = poles + 0j, self.form.observation @ vectors + 0j
            inputs = np.linalg.solve(vectors, loading) + 0j
            first = self.rng.integers(len(poles))
            partners = np.flatnonzero(
                poles == poles[first].conj() if poles[first].imag else poles.imag == 0
            )
            partners = partners[partners != first]
            moved = [first]
            if len(partners) and (poles[first].imag or self.rng.random() < 0.6):
                moved.append(self.rng.choice(partners))
            poles[moved] = self.summaries.random_roots(self.rng, len(moved))
            draws = self.rng.normal(size=(2, len(moved), len(outputs))) + 0j
            if poles[first].imag:
                draws = np.array([[1, 1j], [1, -1j]]) @ draws
            outputs[:, moved] = draws[0].T
            inputs[moved] = 0.2 * draws[1] * np.sqrt(-poles[moved].real)[:, None]
            basis = self.form.basis(np.diag(poles), outputs)
            drift = (basis * poles @ np.linalg.inv(basis)).real
            yield self.problem.start(self.chart.coordinates(drift, (basis @ inputs).real), z)


def search(problem: Problem, landscape: Landscape) -> Task[list[Solution]]:
    """The optima, best first. The search goes on for longer where it finds more of them."""
    chart = problem.layout.chart
    chosen = [problem.start(chart.locate(guess, problem.layout.units)) for guess in problem.guesses]
    if problem.starts is not None and problem.starts <= len(chosen):
        return (yield from landscape.race(chosen, len(chosen)))
    starts = _Starts(problem)
    if problem.starts is not None:
        wanted = problem.starts - len(chosen)
        candidates = [*starts.from_data(), *starts.filtered(2 * wanted - 2), starts.independent()]
        candidates += [starts.independent() for _ in range(wanted - len(candidates))]
        chosen += yield from landscape.screen(candidates, wanted)
        return (yield from landscape.race(chosen, len(chosen)))

    chosen += [*starts.from_data(), starts.independent()]
    found = yield from landscape.race(chosen, len(chosen))
    count, failures = 4 + 4 * starts.hidden, 0
    for _ in range(_MOST_ROUNDS):
        candidates = [*starts.filtered(count), *(starts.independent() for _ in range(count // 2))]
        for i in range(count if found else 0):
            candidates += starts.mutated(found[i % min(3, len(found))].z)
        merged = landscape.ranked(found + (yield from landscape.race(candidates, count)))
        failures = failures + 1 if landscape.gain(merged, found) < 10 * SAME else 0
        found = merged
        # Optima far below the best are no sign that a better one is hiding.
        rivals = sum(landscape.gain(found, [other]) < 15 for other in found[1:])
        if failures > min(rivals // 2, 2 * starts.hidden):
            break
    return found
