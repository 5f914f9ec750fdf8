"""Jumps with unit roots, windows, lags and panels: the cumulants are those of the kernels."""

import numpy as np
import pytest

import carmajax as cj
from tests.components import dense
from tests.drivers import DRIVERS, assert_mean

PATHS = 40_000
T = np.array([0.0, 0.4, 1.5, 1.7, 4.0])
DRW, WINDOW = cj.CARMA([0.8], [1.0]), {"window": (T - [0.5, 0.1, 1.2, 0.0, 0.7], T)}
CASES = {
    "averages": (cj.CARMA([1.0, 2.0], [1.0, 0.5]), WINDOW),
    "a walk": (cj.RandomWalk(0.5), {"t": T}),
    "a spline": (cj.Integrated(cj.RandomWalk(0.5)), WINDOW),
    "lags": (cj.Lagged(DRW, [0.7], [-0.6]), {"t": T}),
    "a panel": (DRW, {"t": T, "group": np.array([0, 1, 0, 1, 1])}),
    "cointegration": (cj.Cointegrated([-0.5, 0.2], [1.0, -0.8], [[1, 0.3], [0.3, 0.5]]), {"t": T}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jumps", "nig", "sum"])
@pytest.mark.parametrize("name", CASES)
def test_the_third_and_fourth_cumulants(name, kind):
    (model, placing), driver = CASES[name], DRIVERS[kind]
    drawn = np.reshape(
        cj.simulate(model, key=0, driver=driver, paths=PATHS, **placing), (PATHS, -1)
    )
    at = dense.entries(dense.series(model), **placing)
    # Of each entry and of its change from the one before, in the last member.
    own = np.flatnonzero(at.members == at.members[-1])
    weights = np.vstack([np.eye(len(own)), np.diff(np.eye(len(own)), axis=0)])
    sums = np.asarray(drawn)[:, own] @ weights.T
    cubes, fourths = dense.kernel_integrals(model, at.taken(own), weights, not dense.roots(model))
    skewness, kurtosis = (x.item() for x in driver.standard_cumulants(1))
    gaussian = np.reshape(cj.simulate(model, key=1, paths=PATHS, **placing), (PATHS, -1))
    assert_mean(sums, 0.0)
    assert_mean(sums**2 - (np.asarray(gaussian)[:, own] @ weights.T) ** 2, 0.0)
    assert_mean(sums**3, skewness * cubes)
    variances = np.mean(sums**2, axis=0)
    assert_mean(sums**4 - 6 * variances * sums**2, kurtosis * fourths - 3 * variances**2)


@pytest.mark.slow
def test_a_stationary_part_beside_a_walk_and_a_level_starts_with_its_skewness():
    driver, model = (
        DRIVERS["gamma"],
        cj.Sum({"a": cj.RandomWalk(1.0), "b": DRW, "c": cj.Cycle(1, 1)}),
    )
    first = np.asarray(cj.simulate(model, t=T, driver=driver, key=0, paths=PATHS))[:, 0]
    assert_mean(first**2, 1 / 1.6 + 1)
    assert_mean(first**3, driver.standard_cumulants(1)[0].item() / 2.4)
    panel = {"t": T, "group": np.arange(5), "random_mean": 2.0}
    levels = np.asarray(cj.simulate(DRW, driver=driver, key=0, paths=PATHS, **panel))
    assert_mean(levels**2, 1 / 1.6 + 2)
    assert_mean(levels[:, 0] * levels[:, 1], 0.0)
