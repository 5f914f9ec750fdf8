"""Start values of the wide search for one CARMA order."""

import contextlib

import numpy as np

from carmajax.core.types import Array, Order
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.starts.proposals import Nested, Site
from carmajax.models.starts.summaries import conjugates

_NONE = np.empty(0, dtype=complex)


class Starts:
    """Start values for one order."""

    def __init__(self, site: Site) -> None:
        assert isinstance(site.coordinates, CARMACoordinates)
        self.site, self.coordinates, self.summaries = site, site.coordinates, site.summaries
        self.p, self.q = site.coordinates.order.tolist()
        self.rng = np.random.default_rng([site.seed, self.p, self.q])

    @classmethod
    def at_order(cls, site: Site, order: Order) -> "Starts":
        """Return those of a new site, for this order of the same data."""
        assert isinstance(site.coordinates, CARMACoordinates)
        return cls(site.with_coordinates(site.coordinates.at_order(*order)))

    def at(self, poles: np.ndarray, numerator: Array, like: np.ndarray | None) -> np.ndarray:
        """A start with the variance, mean and jitter of `like`, or of the data."""
        z = self.coordinates.point(poles, numerator)
        z[self.coordinates.p] = 0.0 if like is None else like[self.coordinates.p]
        return self.site.start(z, like)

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

    def nested(self) -> Nested:
        """Return this order, as one in which the lower ones are nested."""
        p, q = self.p, self.q
        return Nested(
            self.site, [(p - 1, q), (p, q - 1), (p - 1, q - 1)], (p - 1, q - 1), self.embedded
        )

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
