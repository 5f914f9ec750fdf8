"""The dynamics and the driver's law together, by the sum of the innovations' own log-densities.

That is the exact likelihood where the innovations are independent, as an Ornstein-Uhlenbeck
process's are. Elsewhere they are only uncorrelated, and the scores have a mean, which is worked out
from the same kernels and taken off.
"""

import dataclasses
from functools import lru_cache

import numpy as np

from carmajax.estimators.drivers import law, maximum
from carmajax.estimators.drivers.densities import Densities, Ranks, ranks_under
from carmajax.estimators.drivers.families import Family
from carmajax.estimators.drivers.innovations import Innovations, filtered_fit
from carmajax.estimators.drivers.law import Law
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.laws.inversion import Table, Whitened
from carmajax.inference.laws.recursion import Recursion
from carmajax.simulation.driver import dimension

# A slope that fewer values than this inform keeps its Gaussian estimate and error.
_FEW_VALUES = 30
_NOT_CONVERGED = (
    "the non-Gaussian likelihood has not converged to a maximum, so the estimates and their errors "
    'are unreliable; try another driver, or method="qml"'
)


class _Coordinates:
    """Steps of order one from a pilot fit. A jitter moves by its root, to stay positive."""

    def __init__(self, pilot: FittedModel) -> None:
        estimate, rows = pilot.estimate, pilot.data.nobs
        first, index = len(estimate.model.param_names), np.arange(len(estimate.params))
        self._pilot, self._is_jitter = pilot, index >= first + estimate.slopes.size
        squares = pilot.data.design(pilot.spec.trend)[:, :, None] * pilot.kept[:, None]
        squares = (squares - np.median(squares, axis=0)) ** 2
        counts = squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + 1e-300)
        few = np.isin(index, first + np.flatnonzero(counts < _FEW_VALUES))
        self.moving = estimate.free & (estimate.stderr > 0) & ~few
        self._centre = np.where(self._is_jitter, np.sqrt(abs(estimate.params)), estimate.params)
        errors = estimate.stderr
        roots = np.sqrt(abs(estimate.params) + errors) - self._centre
        self._steps = np.where(self._is_jitter, roots, errors)[self.moving] * np.sqrt(rows)

    def params(self, y: np.ndarray) -> np.ndarray:
        moved = self._centre.copy()
        moved[self.moving] += self._steps * y
        return np.where(self._is_jitter, moved**2, moved)

    def filtered(self, y: tuple) -> Recursion:
        return filtered_fit(self._pilot.at(self.params(np.array(y))))


class _Terms:
    """At x = (the dynamics' coordinates, the law's)."""

    def __init__(
        self, family: Family, coordinates: _Coordinates, innovations: Innovations, x: np.ndarray
    ) -> None:
        self._size, self._innovations = int(coordinates.moving.sum()), innovations
        self.filtered = lru_cache(8)(coordinates.filtered)
        self._kernels = lru_cache(8)(lambda y: innovations.kernels(self.filtered(y)))
        self._driver = lru_cache(8)(lambda z: Whitened(family.build(np.array(z), np.eye(1))))
        y, z = self._split(x)
        white = innovations.standardised(self.filtered(y))[0]
        self._densities = Densities(innovations.groups, self._driver(z), self._kernels(y), white)

    def _split(self, x: np.ndarray) -> tuple[tuple, tuple]:
        return tuple(x[: self._size]), tuple(x[self._size :])

    def _tables(self, x: np.ndarray) -> list[Table]:
        y, z = self._split(x)
        return self._densities.tables(self._driver(z), self._kernels(y))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        white, logs = self._innovations.standardised(self.filtered(self._split(x)[0]))
        if not np.isfinite(logs).all():
            raise ValueError("the model gives these data no density")
        return self._densities.logs(self._tables(x), white) - logs

    def ranks(self, x: np.ndarray) -> Ranks:
        (y, z), innovations = self._split(x), self._innovations
        white = innovations.standardised(self.filtered(y))[0]
        return ranks_under(self._driver(z), self._kernels(y), innovations.groups, white)

    def expected_gradient(self, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the mean of the gradient along `basis`, if the model at x is the true one.

        A change of the densities themselves has a score of mean zero. What is left comes from the
        filter, whose errors under other parameters have another kernel.
        """
        (y, z), tables = self._split(x), self._tables(x)
        counts = np.array(list(map(len, self._densities.rows)))

        def expected(moved: np.ndarray) -> np.ndarray:
            kernels = self._innovations.kernels(
                self.filtered(y), self.filtered(self._split(moved)[0])
            )
            pairs = zip(self._densities.tables(self._driver(z), kernels), tables)
            return counts * [
                new.step * new.densities @ old.log_density(new.grid) for new, old in pairs
            ]

        return maximum.slopes(expected, x, 0.05 * basis).sum(axis=0) / 0.05


def _shifted(pilot: Estimate, moving: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the covariance of all parameters. Those that did not move keep the pilot's own."""
    both, neither = np.outer(moving, moving), np.outer(~moving, ~moving)
    return np.where(both, cov, np.where(neither, pilot.cov, 0 * pilot.cov))


def jointly(pilot: FittedModel, family: Family) -> tuple[Estimate, Law]:
    """Return the estimates that a Gaussian fit leads to."""
    spent, coordinates = int(pilot.estimate.free.sum()), _Coordinates(pilot)
    shape, size = family.starts(1.0, 1)[0], int(coordinates.moving.sum())
    innovations = Innovations(pilot, dimension(family.build(shape, np.eye(1))))
    values = innovations.values()
    law.require_enough(len(values.white), "innovations")
    if len(shape):
        shape = law.shape_peak(family, values, spent, 1).x[:-2]
    low, high = limits = tuple(np.roll(x, size) for x in law.bounds(family, shape, size))
    x, terms = law.climbed(
        lambda x: _Terms(family, coordinates, innovations, x),
        np.pad(shape, (size, 0)),
        limits,  # type: ignore[arg-type]
    )
    assert isinstance(terms, _Terms)

    gain = terms(x).sum() - innovations.normal_loglik(innovations.filtered)
    basis = maximum.directions(terms, x)
    curvature, is_inside = (
        maximum.bend(terms, x, basis),
        bool(np.all((low + 0.1 < x) & (x < high - 0.1))),
    )
    warnings = law.doubts(curvature, is_inside, gain / max(len(shape), 1), terms.ranks(x))
    if not (is_inside and curvature.is_regular):  # the dynamics still have errors, at this law
        dynamics_root = np.linalg.cholesky((basis @ basis.T)[:size, :size])
        curvature = maximum.bend(terms, x, np.pad(dynamics_root, ((0, len(shape)), (0, 0))))
        is_inside = False
    if curvature.is_regular:
        bias = terms.expected_gradient(x, curvature.basis)
        corrected = x - curvature.basis @ np.linalg.solve(curvature.hessian, bias)
        x = x if maximum.valid(terms, corrected) is None else corrected
    cov = values.covariance(curvature, pilot.spec.cov_type, pilot.spec.options.get("cov_lags"))

    last, old = terms.filtered(tuple(x[:size])), pilot.estimate
    constant = old.loglik - innovations.normal_loglik(innovations.filtered)
    jacobian = maximum.slopes(coordinates.params, x[:size], 1e-5 * np.eye(size)) / 1e-5
    converged = curvature.converged and curvature.is_regular
    estimate = dataclasses.replace(
        pilot.at(coordinates.params(x[:size])).estimate,
        cov=_shifted(old, coordinates.moving, jacobian @ cov[:size, :size] @ jacobian.T),
        loglik=constant + innovations.normal_loglik(last),
        converged=converged,
        details={name: y for name, y in old.details.items() if name != "rivals"},
    )
    own_cov = cov * (1.0 if is_inside else np.nan)
    named = law.reported(lambda x: family.named(x[size:], np.eye(1)), x, curvature, own_cov)
    facts = (warnings, constant + terms(x).sum(), spent + len(shape))
    driver = family.build(x[size:], np.eye(1))
    return estimate.warned([_NOT_CONVERGED] * (not converged)), Law(
        x[size:], driver, *named, *facts
    )
