"""Recovered increments against the known ones behind a path built in NumPy."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal, stats

import carmajax as cj
from carmajax import levy
from tests.drivers import PAPER_NIG, assert_mean
from tests.oracles import BIVARIATE, M, dense_covariance

ROWS, FINE = 4000, 10


def driven(model, step, seed=0):
    """A gamma-driven path, from impulses on a grid ten times finer, and its true increments."""
    space, rng = jax.tree.map(np.asarray, model.state_space()), np.random.default_rng(seed)
    short, shape = step / FINE, (ROWS * FINE, len(space.cov))
    impulses = (rng.gamma(short, size=shape) - short) @ np.linalg.cholesky(space.cov).T
    half = linalg.expm(space.A * short / 2)
    system = (half @ half, half @ space.B, space.C, np.zeros((len(space.C), shape[1])), 1)
    return signal.dlsim(system, impulses)[1][::FINE], impulses


@pytest.mark.parametrize(
    ("model", "every"),
    [
        (M, 1),
        (cj.CARMA([0.6, 2.0], [1.0, -0.5]), 5),
        (cj.CARMA([1.0, 2.0], [1.0]), 25),
        (BIVARIATE, 1),
        pytest.param(cj.CARMA([1.0, 4.0, 1.0], [1.0]), 40, marks=pytest.mark.slow),
    ],
)
def test_increments_are_recovered(model, every):
    y, impulses = driven(model, 0.04)
    found = levy.recover(model, y, dt=0.04, every=every)
    count = len(found.values)
    true = impulses[: count * every * FINE].reshape(count, every * FINE, -1).sum(axis=1)
    lost = (true - found.values.reshape(count, -1)).var(axis=0) / true.var(axis=0)
    assert np.all(lost < 0.03) and np.all(found.explained > 0.97) and not found.warnings
    np.testing.assert_allclose(found.t, 0.04 * every * np.arange(count + 1))


def test_recovery_is_the_dense_projection():
    """With irregular times, noise, a missing row and a mean."""
    rng = np.random.default_rng(0)
    t, y = np.cumsum(rng.uniform(0.1, 1, 13)), rng.normal(size=13)
    y[4] = np.nan
    found = levy.recover(cj.CARMA(M.ar, M.ma, 2.0), y + 2, t=t, yerr=0.1, every=3)
    space, seen = jax.tree.map(np.asarray, M.state_space()), ~np.isnan(y)
    ages = np.maximum(t[None, :] - t[::3, None], 0)
    integrals = space.C @ linalg.expm(np.multiply.outer(ages, space.A))
    cross = -np.diff((integrals @ np.linalg.solve(space.A, space.B))[:, seen, 0, 0], axis=0)
    weights = cross @ np.linalg.inv(dense_covariance(M, t[seen]) + 0.01 * np.eye(12))
    np.testing.assert_allclose(found.values, weights @ y[seen], rtol=1e-8)
    np.testing.assert_allclose(found.explained, np.sum(weights * cross) / np.ptp(t), rtol=1e-8)


@pytest.mark.slow
def test_coarse_sampling_draws_a_warning_that_the_fit_of_the_law_repeats():
    found = levy.recover(M, driven(M, 2.0)[0], dt=2.0)
    assert "too coarse" in found.warnings[0]
    assert levy.fit_driver(found, "gamma").warnings[0] == found.warnings[0]


def test_very_fine_sampling_of_a_smooth_model():
    model = cj.CARMA([1.0, 2.0], [1.0])
    found = levy.recover(model, cj.simulate(model, ROWS, dt=1e-5, key=0), dt=1e-5, every=20)
    assert_mean(found.values**2, 2e-4)


def test_a_fit_brings_its_own_data():
    y = cj.simulate(cj.CARMA(M.ar, M.ma, 3.0), 500, dt=0.2, key=0)
    fit = cj.fit(y, order=(2, 1), dt=0.2)
    np.testing.assert_allclose(levy.recover(fit).values, levy.recover(fit.model, y, dt=0.2).values)


@pytest.mark.slow
def test_the_papers_nig_comes_back_from_a_fitted_model():
    y = cj.simulate(BIVARIATE, 200_000, dt=0.1, key=0, driver=PAPER_NIG)
    law = levy.fit_driver(levy.recover(cj.fit(y, indices=(1, 2), dt=0.1, starts=1), every=5))
    assert law.param_names == ["alpha", "beta[0]", "beta[1]", "delta"] and not law.warnings
    np.testing.assert_allclose(law.params, [3, 1, 1, 1], rtol=0.2)


def variance_gamma(rng, n):
    clock = rng.gamma(2.0 * 0.5, 1 / 2.0, n)
    return 0.5 * clock + np.sqrt(clock) * rng.normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "draw", "truth"),
    [
        ("gamma", lambda rng, n: 7 * rng.gamma(1.0, size=n), [2.0]),
        ("compound_poisson", lambda rng, n: rng.normal(size=n) * rng.poisson(0.2, n) ** 0.5, [0.4]),
        ("nig", lambda rng, n: stats.norminvgauss.rvs(3, 1, size=n, random_state=rng), [3, 1, 2]),
        ("variance_gamma", variance_gamma, [2.0, 0.5]),
    ],
)
def test_laws_are_fitted_with_honest_errors(family, draw, truth):
    rng = np.random.default_rng(0)
    fits = [levy.fit_driver(draw(rng, 20_000), family, dt=0.5) for _ in range(20)]
    scores = np.array([(fit.params - truth) / fit.stderr for fit in fits])
    assert np.all(abs(scores.mean(axis=0)) < 1) and np.all(abs(scores.std(axis=0) - 1.1) < 0.55)


@pytest.mark.slow
def test_a_family_of_ones_own_and_the_warnings():
    rng = np.random.default_rng(0)
    sums = rng.gamma(rng.poisson(0.5, 50_000))
    own = levy.fit_driver(sums, lambda x: levy.CompoundPoisson(x[0], "exponential"), start=[3.0])
    assert abs(own.params[0] - 0.5) < 4 * own.stderr[0] < 0.1 and "theta1" in own.summary()
    assert "does not fit" in levy.fit_driver(sums, "compound_poisson").warnings[-1]
    assert "Brownian" in levy.fit_driver(rng.normal(size=5000)).warnings[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: levy.recover(M), "give the data"),
        (lambda: levy.recover(M, [1.0, 2.0], every=2), "too few"),
        (lambda: levy.recover(BIVARIATE, np.ones(9)), "2 series"),
        (lambda: levy.recover(cj.DiscreteStateSpace(0.5, 1.0, 1.0), np.ones(9)), "discrete"),
        (lambda: levy.fit_driver(np.arange(9.0)), "at least 100"),
        (lambda: levy.fit_driver(np.ones(200)), "all equal"),
        (lambda: levy.fit_driver(np.arange(200.0), "stable"), "family must be"),
        (lambda: levy.fit_driver(np.arange(200.0), levy.Gamma), "needs start"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_values_outside_a_gamma_laws_support_are_counted():
    increments = stats.norminvgauss.rvs(1.5, 0.9, size=1000, random_state=0)
    assert any("below the least" in x for x in cj.levy.fit_driver(increments, "gamma").warnings)
    increments = np.random.default_rng(0).gamma(2.0, size=1000)
    assert not cj.levy.fit_driver(increments, "gamma").warnings


@pytest.mark.slow
@pytest.mark.parametrize("count", [1000, 5000])
def test_the_errors_of_a_heavy_tailed_law_cover(count):
    truth, samples = np.array([1.0, 0.3, 1.0]), 400
    draws = np.reshape(cj.levy.NIG(*truth).sample(samples * count, key=2029), (samples, count))
    fits = map(cj.levy.fit_driver, np.asarray(draws))
    covered = np.mean([abs(x.params - truth) < 1.96 * x.stderr for x in fits], axis=0)
    print(covered)
    assert abs(covered - 0.95).max() < 3 * np.sqrt(0.05 * 0.95 / samples)
