"""A driver's law by maximum likelihood, from increments or from a fit's innovations.

The values' level and scale are estimated with the law's shape. The error of a fit's own mean and
variance then hardly reaches it.
"""

import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from carmajax.estimators.drivers import maximum
from carmajax.estimators.drivers.densities import (
    Densities,
    Groups,
    Ranks,
    grouped,
    nig_log_density,
    ranks_under,
)
from carmajax.estimators.drivers.families import FAMILIES, Family
from carmajax.estimators.drivers.maximum import Bend, Terms
from carmajax.inference.laws.inversion import Whitened
from carmajax.inference.laws.kernels import Kernel, Kernels
from carmajax.inference.sandwich import clustered, covariance
from carmajax.inference.terms.leverage import Scores
from carmajax.inference.whiteness import normality
from carmajax.simulation.driver import Driver, require_law

FEWEST = 40
_ROUNDS = 4  # see `climbed`
# How far the logarithm of a shape is followed from its start, and the greatest other coordinate.
_REACH, _GREATEST = 9.0, 12.0
# A law that gains less than this over the normal one, for each coordinate, may be an accident,
# unless a test of normality rejects at this level.
_GAIN, _LEVEL = 1.5, 1e-3
# A law fails if Kolmogorov's statistic, times √n, is above this.
_MISFIT = 1.63
LOOKS_BROWNIAN = "these values cannot be told from those of a Brownian motion"


@dataclasses.dataclass(frozen=True, eq=False)
class Values:
    """Standardised values of a driver's integrals."""

    white: Float[np.ndarray, " n"]
    groups: Groups
    kernels: list[Kernel]  # of each group
    log_scale: float  # what turns their log-likelihood into that of the values as given
    rows: Int[np.ndarray, " n"] | None = None  # of each value, unless all are independent
    members: Int[np.ndarray, " r"] | None = None  # of each row, in a panel

    def kurtosis(self) -> float:
        """Return a rough excess kurtosis of L(1). Short gaps say little of it."""
        fourths = np.array([x.durations @ (x.values**4).sum(axis=1) for x in self.kernels])
        fourths = fourths[self.groups.kinds]
        usual = fourths <= np.quantile(fourths, 0.75)
        excess = np.mean(self.white[usual] ** 4) / np.mean(self.white[usual] ** 2) ** 2 - 3
        return float(np.clip(excess, 0.3, 300.0) / (fourths[usual].mean() + 1e-300))

    def ranks(self, driver: Driver, level: float = 0.0, log_scale: float = 0.0) -> Ranks:
        white = (self.white - level) * np.exp(-log_scale)
        return ranks_under(Whitened(driver), self.kernels, self.groups, white)

    def covariance(
        self, curvature: Bend, cov_type: str = "sandwich", lags: int | None = 0
    ) -> np.ndarray:
        """Return that of the coordinates. With `lags` None, the scores may be correlated."""
        if not curvature.is_regular:
            return np.full((len(curvature.basis),) * 2, np.nan)
        scores, size = curvature.scores, len(curvature.hessian)
        if self.rows is not None:
            scores = np.column_stack([np.bincount(self.rows, x) for x in scores.T])
        if self.members is not None and cov_type == "sandwich":
            inner = clustered(curvature.hessian, Scores(scores), self.members, size)
        else:
            inner = covariance(curvature.hessian, Scores(scores), cov_type, None, size, lags)
        return curvature.basis @ inner.matrix @ curvature.basis.T


class Law(NamedTuple):
    """The estimate of a driver's law."""

    shape: Float[np.ndarray, " z"]  # the family's coordinates
    driver: Driver
    names: list[str]
    params: Float[np.ndarray, " k"]
    stderr: Float[np.ndarray, " k"]
    warnings: list[str]
    loglik: float = np.nan
    spent: int = 0  # all the parameters that `loglik` has cost
    level: Float[np.ndarray, " m"] | None = None  # of increments, for each unit of time
    ranks: Ranks | None = None


def bounds(family: Family, shape: np.ndarray, others: int) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the shape's coordinates, and then of so many others."""
    if family.values is None:
        return -np.full(len(shape) + others, np.inf), np.full(len(shape) + others, np.inf)
    reach = np.concatenate([[_REACH], np.full(len(shape) - 1, _GREATEST), np.full(others, np.inf)])
    centre = np.eye(len(reach))[0] * shape[0]
    return centre - reach, centre + reach


def reported(
    named: Callable[[np.ndarray], dict[str, float]], x: np.ndarray, curvature: Bend, cov: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names, values and standard errors of a function of the coordinates.

    A sample that lacks its largest jumps has too small a sandwich, so the Hessian's is the least.
    """

    def values(x: np.ndarray) -> np.ndarray:
        return np.array(list(named(x).values()))

    jacobian = maximum.slopes(values, x, 1e-5 * np.eye(len(x))) / 1e-5
    variances = abs((jacobian @ cov * jacobian).sum(axis=1))
    if curvature.is_regular:
        mapped = jacobian @ curvature.basis
        variances = np.maximum(
            variances, (mapped @ np.linalg.inv(curvature.hessian) * mapped).sum(axis=1)
        )
    return list(named(x)), values(x), np.sqrt(variances)


def doubts(
    curvature: Bend, is_inside: bool, gain: float, ranks: Ranks | None, is_exact: bool = False
) -> list[str]:
    """`gain` is what the law adds to the normal log-likelihood, for each coordinate of its shape.

    A density that `is_exact` needs no table.
    """
    white, transforms, resolved = ranks or (np.zeros(0),) * 3
    seen = np.ones((len(white), 1), dtype=bool)
    if gain < _GAIN and (ranks is None or normality(white[:, None], seen).pvalue > _LEVEL):
        return [LOOKS_BROWNIAN]
    if gain > 0 and not is_exact and 2 * resolved.sum() < len(white):
        return [
            "most values have a density with a spike or an edge, which is rounded off, so the "
            "estimates, their errors and the log-likelihood are only rough"
        ]
    ordered = np.sort(transforms[resolved > 0])
    uniform = (np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)
    distance = abs(ordered - uniform).max(initial=0.0)
    notes = {
        f"the family does not fit: its distribution function is off by {distance:.3f}; try "
        "another": distance * np.sqrt(len(ordered)) > _MISFIT or gain < 0,
        "the parameters are on a boundary of the family, or the values do not determine them, so "
        "they get no standard errors": not (is_inside and curvature.is_regular),
        "the search has not converged to a maximum": is_inside and not curvature.converged,
    }
    return [text for text, applies in notes.items() if applies]


class Tabulated:
    """The terms at x = (shape, level, log scale), after so many parameters were `spent`."""

    def __init__(self, family: Family, values: Values, x: np.ndarray, spent: int) -> None:
        self._family, self._values = family, values
        # Estimates put an error on each value, which may carry it over the edge of a density.
        self._blur = family.has_edge * spent / len(values.white)
        self._tables = lru_cache(8)(lambda *key: self._densities.tables(*self._law(*key)))
        self._densities: Densities = Densities(
            values.groups, *self._law(*self._key(x)), self._white(x)
        )

    def _key(self, x: np.ndarray) -> tuple[tuple, float]:
        return tuple(x[:-2]), min(self._blur * np.exp(-2 * x[-1]), 0.5)

    def _law(self, shape: tuple, blur: float) -> tuple[Whitened, list[Kernel]]:
        kernels = [x._replace(values=np.sqrt(1 - blur) * x.values) for x in self._values.kernels]
        return Whitened(self._family.build(np.array(shape), np.eye(1))), kernels

    def _white(self, x: np.ndarray) -> np.ndarray:
        return (self._values.white - x[-2]) * np.exp(-x[-1])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._densities.logs(self._tables(*self._key(x)), self._white(x)) - x[-1]


def climbed(
    terms_at: Callable[[np.ndarray], Terms],
    x: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    rounds: int = _ROUNDS,
) -> tuple[np.ndarray, Terms]:
    """Return a maximum and its terms, whose tables are laid out afresh after each long move."""
    for _ in range(rounds):
        terms = terms_at(x)
        start, x = x, maximum.ascend(terms, x, *limits)
        if terms(x).sum() - terms(start).sum() < 2.0:
            break
    return x, terms


class Peak(NamedTuple):
    x: np.ndarray
    terms: Terms
    is_inside: bool


def highest(
    family: Family,
    terms_at: Callable[[np.ndarray], Terms],
    starts: list[np.ndarray],
    others: int,
    rounds: int = _ROUNDS,
) -> Peak:
    """Return the best maximum from these shapes, with so many other coordinates begun at zero."""
    peaks = []
    for shape in starts:
        low, high = limits = bounds(family, shape, others)
        x, terms = climbed(terms_at, np.pad(shape, (0, others)), limits, rounds)
        peaks.append(Peak(x, terms, bool(np.all((low + 0.1 < x) & (x < high - 0.1)))))
    return max(peaks, key=lambda peak: peak.terms(peak.x).sum())


def shape_peak(family: Family, values: Values, spent: int, rounds: int = _ROUNDS) -> Peak:
    starts = family.starts(values.kurtosis(), 1)
    require_law(family.build(starts[0], np.eye(1)), 1)
    terms_at = partial(Tabulated, family, values, spent=spent)
    if family.has_edge:  # from a start with values beyond the edge, no slope leads back
        ladder = (np.array([starts[0][0] + x, 0.0, 0.0]) for x in range(8))
        starts = [max(ladder, key=lambda x: terms_at(x)(x).sum())[:1]]
    return highest(family, terms_at, starts, 2, rounds)


def _normal_loglik(white: np.ndarray) -> float:
    return -0.5 * white.size * (1 + np.log(2 * np.pi * white.var()))


def require_enough(count: int, noun: str) -> None:
    if count < FEWEST:
        raise ValueError(f"fitting a driver's law needs at least {FEWEST} {noun}, got {count}")


def innovations_law(family: Family, values: Values, spent: int) -> Law:
    """Return the law of unit variance, from the innovations of a fit of `spent` parameters."""
    require_enough(len(values.white), "innovations")
    x, terms, is_inside = shape_peak(family, values, spent)
    curvature, loglik = maximum.bend(terms, x, maximum.directions(terms, x)), terms(x).sum()
    cov = values.covariance(curvature, lags=None) * (1.0 if is_inside else np.nan)
    named = reported(lambda x: family.named(x[:-2], np.eye(1)), x, curvature, cov)
    driver, count = family.build(x[:-2], np.eye(1)), spent + len(x) - 2
    ranks, gain = values.ranks(driver, *x[-2:]), loglik - _normal_loglik(values.white)
    warnings = doubts(curvature, is_inside, gain / (len(x) - 2), ranks)
    return Law(x[:-2], driver, *named, warnings, loglik + values.log_scale, count, None, ranks)


def increment_values(white: Float[np.ndarray, " n"], steps: Float[np.ndarray, " n"]) -> Values:
    """Return those of increments of unit variance for each unit of time."""
    flat = Kernels(len(steps), np.arange(len(steps)), steps[:, None] ** -0.5, steps)
    groups = grouped(flat.integrals())
    kernels = list(map(flat.at, groups.leaders))
    return Values(white / np.sqrt(steps), groups, kernels, -0.5 * np.log(steps).sum())


def increments_law(
    family: Family,
    white: Float[np.ndarray, "n m"],
    root: np.ndarray,
    steps: Float[np.ndarray, " n"],
) -> Law:
    """Return the law of increments that were centred, and divided by the Cholesky factor `root`."""
    require_enough(len(white), "increments")
    size, usual = white.shape[1], np.median(steps)
    values, lower = increment_values(white[:, 0], steps), np.tril_indices(size)
    if size > 1 and family is not FAMILIES["nig"]:
        raise ValueError(
            'method="likelihood" takes several columns only for "nig"; fit each column alone, or '
            'use method="cumulants"'
        )

    def parts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shape, the level for each unit of time, and the scale."""
        shape, level, entries = np.split(x, [-size - len(lower[0]), -len(lower[0])])
        scale = np.zeros((size, size))
        scale[lower] = np.where(lower[0] == lower[1], np.exp(entries), entries)
        return shape, level / np.sqrt(usual), scale

    def closed(x: np.ndarray) -> np.ndarray:
        shape, level, scale = parts(x)
        return nig_log_density(family.build(shape, scale), white - np.outer(steps, level), steps)  # type: ignore[arg-type]

    if family is FAMILIES["nig"]:
        starts = family.starts(values.kurtosis(), size)
        (x, terms, is_inside), offset = (
            highest(family, lambda _: closed, starts, size + len(lower[0])),
            0.0,
        )
    else:
        (x, terms, is_inside), offset = shape_peak(family, values, 2), values.log_scale
    curvature = maximum.bend(terms, x, maximum.directions(terms, x))
    loglik = terms(x).sum() + offset
    cov = values.covariance(curvature) * (1.0 if is_inside else np.nan)
    named = reported(lambda x: family.named(parts(x)[0], root @ parts(x)[2]), x, curvature, cov)
    shape, level, scale = parts(x)
    driver = family.build(shape, root @ scale)
    ranks = values.ranks(driver, *x[-2:]) if size == 1 else None
    gain = loglik - _normal_loglik(white / np.sqrt(steps)[:, None]) - size * values.log_scale
    warnings = doubts(curvature, is_inside, gain / len(shape), ranks, terms is closed)
    loglik -= len(white) * np.log(root.diagonal()).sum()
    return Law(shape, driver, *named, warnings, loglik, len(x), root @ level, ranks)
