"""The starts of the wide search for models in echelon form."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from carmajax.core.types import Array
from carmajax.linalg import polynomials
from carmajax.models.lines import Line
from carmajax.models.mcarma.coordinates import MCARMACoordinates
from carmajax.models.starts.proposals import RIVAL, Proposal, Proposals, Searched, Site
from carmajax.models.starts.subspace import Subspace, sustaining
from carmajax.models.starts.summaries import conjugates

_MOST_ROUNDS = 12


class _Starts:
    def __init__(self, site: Site) -> None:
        assert isinstance(site.coordinates, MCARMACoordinates)
        self.site, self.coordinates = site, site.coordinates
        self.form, self.summaries = site.coordinates.form, site.summaries
        self.rng, self.subspace = np.random.default_rng(site.seed), self.summaries.subspace()
        self.hidden = self.form.size - len(self.form.indices)

    def _echelon(self, subspace: Subspace, weights: Array) -> np.ndarray:
        return self.site.start(self.coordinates.realised(subspace, weights))

    def from_data(self) -> Iterator[np.ndarray]:
        """Subspace fits over several horizons; a slowly varying series is also thinned."""
        stride = int(1 / self.subspace.step)
        fits = [(self.subspace, self.hidden * k + 1) for k in ((1, 3, 8) if self.hidden else (1,))]
        if stride > 1:
            fits.append((self.summaries.subspace(stride), 3 * self.hidden + 1))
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
        return self.site.start(self.coordinates.point(drift, loading))

    def turned(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """An optimum with one pair of modes rotating the other way, at two speeds.

        Near the Nyquist frequency, or if they are quick, the samples hardly show which way it is.
        """
        drift, loading = self.coordinates.matrices(z[: self.coordinates.size])
        with contextlib.suppress(ValueError):
            poles, vectors = np.linalg.eig(drift)
            inputs = np.linalg.solve(vectors, loading)
            spread = inputs @ inputs.conj().T / -np.add.outer(poles, poles.conj())
            root = np.linalg.cholesky((vectors @ spread @ vectors.conj().T).real)
            for pole, speed in itertools.product(poles[poles.imag > 0], (1.0, 0.7)):
                is_turned = (poles == pole) | (poles == pole.conj())
                new = np.where(is_turned, poles.real - 1j * speed * poles.imag, poles)
                moved = (vectors * new @ np.linalg.inv(vectors)).real
                basis = self.form.basis(moved, self.form.observation)
                for noise in (loading, sustaining(moved, root, loading.shape[1])):
                    point = basis @ moved @ np.linalg.inv(basis), basis @ noise
                    yield self.site.start(self.coordinates.point(*point), z)

    def mutated(self, z: np.ndarray, line: Line | None = None) -> Iterator[np.ndarray]:
        """An optimum with one real mode or pair moved elsewhere, and nearly cancelled there.

        With a `line`, a pair is moved to that, and has its amplitudes.
        """
        drift, loading = self.coordinates.matrices(z[: self.coordinates.size])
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
            if len(partners) and (line or poles[first].imag or self.rng.random() < 0.6):
                moved.append(self.rng.choice(partners))
            poles[moved] = self.summaries.random_roots(self.rng, len(moved))
            draws = self.rng.normal(size=(2, len(moved), len(outputs))) + 0j
            if line and len(moved) == 2:
                width = 0.3 * 1000 ** self.rng.random() / self.summaries.span
                poles[moved] = conjugates(line.omega, min(width / line.omega, 0.25))
                shape = line.amplitudes * np.sqrt(line.variance) / np.linalg.norm(line.amplitudes)
                draws[0], draws[1] = 0.05 * draws[0] + [shape.real, shape.imag], 3 * draws[1]
            if poles[first].imag:
                draws = np.array([[1, 1j], [1, -1j]]) @ draws
            outputs[:, moved] = draws[0].T
            inputs[moved] = (
                0.2 * draws[1, :, : self.form.drivers] * np.sqrt(-poles[moved].real)[:, None]
            )
            basis = self.form.basis(np.diag(poles), outputs)
            drift = (basis * poles @ np.linalg.inv(basis)).real
            yield self.site.start(self.coordinates.point(drift, (basis @ inputs).real), z)


def explore(site: Site) -> Proposals:
    """Propose subspace fits, and then changes to the optima, for longer where there are more."""
    guesses = site.guesses
    if site.starts is not None and site.starts <= len(guesses):
        yield Proposal(site, guesses)
        return Searched(site)
    starts = _Starts(site)
    if site.starts is not None:
        wanted = site.starts - len(guesses)
        candidates = [*starts.from_data(), *starts.filtered(2 * wanted - 2), starts.independent()]
        candidates += [starts.independent() for _ in range(wanted - len(candidates))]
        yield Proposal(site, guesses, None, [candidates], wanted)
        return Searched(site)

    def patience() -> int:
        # Optima far below the best are no sign that a better one is hiding.
        rivals = sum(site.best - other.loglik < RIVAL for other in site.optima[1:])
        return 1 + min(rivals // 2, 2 * starts.hidden)

    yield Proposal(site, [*guesses, *starts.from_data(), starts.independent()])
    count = 4 + 4 * starts.hidden
    for _ in site.rounds(patience, _MOST_ROUNDS):
        candidates = [*starts.filtered(count), *(starts.independent() for _ in range(count // 2))]
        for parent in itertools.islice(itertools.cycle(site.optima[:3]), count):
            candidates += starts.mutated(parent.z)
        yield Proposal(site, candidates, count)

    yield Proposal(site, [z for x in site.optima[:2] for z in starts.turned(x.z)])
    for z in [None, site.optima[0].z] if site.optima and site.has_lines else []:
        best, lines = site.optima[0].z, site.lines(z, 5)
        groups = [[x for _ in range(12) for x in starts.mutated(best, line)] for line in lines]
        yield Proposal(site, (), 4, groups, 2)
    return Searched(site)
