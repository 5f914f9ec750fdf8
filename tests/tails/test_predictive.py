"""The laws of predictions: against published figures, closed forms and simulated paths."""

import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import carmajax as cj
from carmajax import levy
from carmajax.inference.laws.standard import Mixture
from tests.drivers import DRIVERS, PAPER_NIG, Poisson, assert_mean
from tests.oracles import BIVARIATE
from tests.tails.known import NIG, OSCILLATOR, OU, known

slow = pytest.mark.slow
P = np.array([0.001, 0.01, 0.05, 0.95, 0.99, 0.999])
Y = np.random.default_rng(0).normal(size=100)
WALK = known(cj.RandomWalk(1.0), Y.cumsum())


def nig_law(driver, length):
    """SciPy's law of the whitened increment."""
    alpha, beta, delta = float(driver.alpha), float(driver.beta[0]), float(driver.delta) * length
    mean, variance = (float(np.ravel(x)[0]) for x in driver.cumulants()[:2])
    place = (-mean * length / variance**0.5, delta / variance**0.5)
    return stats.norminvgauss(alpha * delta, beta * delta, *place)


def test_the_reference_quantiles():
    found = known(OSCILLATOR, Y, NIG).forecast(1)
    expected = [-3.4615, -2.2471, -1.4425, 1.7146, 3.0631, 5.2339]
    assert found.std[0] == pytest.approx(0.6466253)
    np.testing.assert_allclose((found.quantile(P)[0] - found.mean) / found.std, expected, 1e-4)
    np.testing.assert_allclose(found.cdf(found.quantile(P)[0]), P, 1e-9)
    np.testing.assert_allclose(found.conf_int(0.98), found.quantile([0.01, 0.99]))


@slow
@given(st.floats(0.02, 30), st.floats(-0.8, 0.8))
def test_a_walks_step_has_the_drivers_own_law(length, skew):
    driver = levy.NIG(1.0, skew, 1.0)
    found, law = WALK.forecast(1, dt=length, driver=driver), nig_law(driver, length)
    errors = found.quantile(P)[0] - found.mean
    tails = [
        integrate.quad(law.pdf, *((-np.inf, x) if p < 0.5 else (x, np.inf)), epsabs=0)[0]
        for p, x in zip(P, errors)
    ]
    np.testing.assert_allclose(tails, np.minimum(P, 1 - P), 1e-4)


def test_shortfalls_and_payoffs():
    driver = levy.NIG(3.0, 1.0, 2.0)
    found, law = WALK.forecast(1, dt=0.5, driver=driver), nig_law(driver, 0.5)
    level, (low, high) = found.mean[0], law.ppf([0.025, 0.99])
    expected = [law.expect(ub=low, lb=-30) / 0.025, law.expect(lb=high, ub=30) / 0.01]
    np.testing.assert_allclose(found.expected_shortfall([0.025, 0.99])[0] - level, expected, 1e-5)
    payoff = found.expect(lambda x: np.maximum(x - level - 1, 0))
    np.testing.assert_allclose(payoff, law.expect(lambda x: x - 1, lb=1, ub=30), 1e-5)
    growth = found.expect(lambda x: np.exp((x - level) / 2))
    np.testing.assert_allclose(growth, law.expect(lambda x: np.exp(x / 2), lb=-30, ub=40), 1e-6)
    with pytest.warns(UserWarning, match="may not exist"):
        assert np.isnan(found.expect(lambda x: np.exp(3 * x)))


class Counts(Poisson):
    def exponent(self, u):
        return self.rate * jnp.expm1(1j * jnp.asarray(u))


def test_laws_with_edges_and_atoms():
    gamma = WALK.forecast(1, driver=levy.Gamma(0.5))
    expected = (stats.gamma(0.5).ppf(P) - 0.5) / 0.5**0.5
    np.testing.assert_allclose(gamma.quantile(P)[0] - gamma.mean, expected, atol=0.01)
    counts = WALK.forecast(1, driver=Counts(4.0))
    found = counts.cdf(counts.mean + (np.arange(10) + 0.5 - 4) / 2)
    np.testing.assert_allclose(found, stats.poisson(4).cdf(np.arange(10)), atol=1e-5)


def test_a_gaussian_forecast_has_the_same_methods():
    frame = pd.DataFrame(Y.reshape(50, 2), pd.date_range("2020", periods=50), ["a", "b"])
    found = known(BIVARIATE, frame).forecast(3)
    law = stats.norm(found.mean, found.std)
    assert found.quantile(0.3).index.equals(found.t)
    np.testing.assert_allclose(found.quantile([0.3, 0.4])["b"][0.3], law.ppf(0.3)[:, 1])
    np.testing.assert_allclose(found.cdf(0.2), law.cdf(0.2))
    shortfall = found.mean - found.std * stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
    np.testing.assert_allclose(found.expected_shortfall(0.1), shortfall)
    np.testing.assert_allclose(found.expect(np.exp), np.exp(found.mean + found.std**2 / 2))
    assert len(found.plot(level=[0.5, 0.9]).axes[0].collections) == 3
    plt.close("all")


def test_a_mixture_against_its_own_draws():
    law, rng = Mixture(np.array([-0.6, 0.6]), np.array([0.3, 1.19**0.5])), np.random.default_rng(0)
    draws = np.append(rng.normal(-0.6, 0.3, 10**5), rng.normal(0.6, 1.19**0.5, 10**5))
    cut = law.quantile(np.array([0.9]))
    assert_mean(draws < cut, 0.9)
    assert_mean(draws[draws > cut], law.shortfall(np.array([0.9])))
    assert_mean(np.cos(draws), np.cos(law.points()[0]) @ law.points()[1])


def test_a_far_gaussian_quantile_of_heavy_tails_warns():
    heavy = known(OU, np.random.default_rng(0).standard_t(2, 250))
    with pytest.warns(UserWarning, match='not Gaussian.*driver="nig"') as caught:
        (found := heavy.forecast(1)).quantile(0.001)
    assert caught[0].filename == __file__ and "not Gaussian" in found.warnings[0]
    with warnings.catch_warnings(action="error"):
        heavy.forecast(1).conf_int()
        heavy.forecast(1, driver=NIG).quantile(0.001)
        known(OU, Y).forecast(1).quantile(0.001)


class Wrong(Poisson):
    def exponent(self, u):
        return np.expm1(1j * np.asarray(u))


@pytest.mark.parametrize(
    ("driver", "words"),
    [
        (DRIVERS["own"], "Poisson has no exponent"),
        (levy.Stable(1.5), "Stable.* has no variance"),
        (PAPER_NIG, "driver has 2 dimensions"),
        (Wrong(2.0), "does not agree"),
        ("student", "driver must be"),
    ],
)
def test_a_driver_without_a_law_is_refused(driver, words):
    with pytest.raises(ValueError, match=words):
        known(OU, Y).forecast(driver=driver)


def test_bad_probabilities_are_refused():
    for p, words in ((1.0, "inside"), (5, "inside"), (1e-12, "at least 1e-09")):
        with pytest.raises(ValueError, match=words):
            WALK.forecast(driver=NIG).quantile(p)


def assert_calibrated(values, quantiles):
    """Of independent paths, with the probabilities along the last axis of `quantiles`."""
    counts = (values[..., None] < quantiles).sum(axis=0)
    law = stats.binom(len(values), P)
    assert np.all((law.ppf(1e-5) <= counts) & (counts <= law.isf(1e-5))), counts


@slow
@pytest.mark.parametrize("horizon", [1, 5])
def test_long_paths_pass_each_point_as_often_as_they_should(horizon):
    y = np.asarray(cj.simulate(OSCILLATOR, 400_000, key=horizon, driver=NIG))
    transforms = known(OSCILLATOR, y, NIG).backtest(100, horizon, False).to_frame().pit
    assert_calibrated(transforms.to_numpy()[::horizon], P)


TIMES = np.cumsum(np.random.default_rng(1).uniform(0.3, 2.0, 12))
DISCRETE = cj.DiscreteStateSpace(
    [[0.5, 1.0], [-0.3, 0.0]], [[1.0, 0.0]], np.outer([1, 0.6], [1, 0.6])
)


@slow
@pytest.mark.parametrize(
    ("model", "driver", "t"),
    [
        *(
            (OSCILLATOR, DRIVERS[x], TIMES)
            for x in ("nig", "jumps", "gamma", "variance_gamma", "sum")
        ),
        (cj.CARMA([1.0, 3.0, 1.0], [1.0]), NIG, TIMES),
        (cj.CARMA([0.05, 30.0], [1.0]), DRIVERS["jumps"], 5 * TIMES),
        (BIVARIATE, PAPER_NIG, TIMES),
        (BIVARIATE, DRIVERS["gamma"], TIMES),
        (DISCRETE, DRIVERS["gamma"], np.array([0, 1, 2, 4, 5, 6, 9, 10, 11, 12, 13, 16.0])),
    ],
)
def test_errors_before_between_and_after_noisy_data(model, driver, t):
    """The errors of simulated paths have the predictive law, and so have the prediction's draws."""
    asked, seen = [0, 5, 11], [1, 2, 3, 4, 6, 7, 8, 9, 10]
    count = 10_000 if model is BIVARIATE and driver is DRIVERS["gamma"] else 50_000  # slow to draw
    paths = np.asarray(cj.simulate(model, t=t, key=0, driver=driver, paths=count, substeps=64))
    data = paths[:, seen] + 0.1 * np.random.default_rng(0).normal(size=paths[:, seen].shape)

    def predicted(y):
        return known(model, y, driver, t=t[seen], yerr=0.1).predict(t[asked])

    found, units = predicted(0 * data[0]), np.eye(data[0].size).reshape(-1, *data[0].shape)
    weights = np.array([predicted(x).mean - found.mean for x in units])
    errors = paths[:, asked] - np.tensordot(data.reshape(len(data), -1), weights, 1)
    assert_calibrated(errors, found.quantile(P))
    draws = found.sample(count, key=1)
    assert_calibrated(draws, found.quantile(P))
    assert_mean(draws[:, 1] * draws[:, 2] - errors[:, 1] * errors[:, 2], 0.0)


@slow
def test_the_average_over_a_window():
    fine = np.asarray(cj.simulate(OU, 301, dt=0.01, key=0, driver=NIG, paths=50_000))
    errors = integrate.trapezoid(fine[:, 100:], dx=0.005) - fine[:, 0] * (np.e**-0.5 - np.e**-1.5)
    found = known(OU, np.zeros(5), NIG).predict(window=([5.0], [7.0]))
    assert_calibrated(errors, found.quantile(P)[0])
    assert_calibrated(found.sample(50_000, key=0)[:, 0], found.quantile(P)[0])


@slow
def test_far_horizons_exact_values_and_parts():
    fit = known(cj.CARMA([0.01], [1.0]), Y, NIG)
    far, whole = fit.forecast(600).quantile(P)[-1], fit.predict([699.0]).quantile(P)[0]
    np.testing.assert_allclose(far, whole, 1e-3)
    exact = fit.predict([10.0, 10.5])
    np.testing.assert_allclose(exact.quantile(P)[0], Y[10], atol=1e-6)
    np.testing.assert_allclose(exact.sample(5, key=0)[:, 0], Y[10], atol=1e-6)
    both = known(cj.Sum({"walk": cj.RandomWalk(0.3), "rest": OU}), Y.cumsum(), NIG)
    part = both.predict([-2.0, 50.5, 101.0], component="walk")
    assert_calibrated(part.sample(50_000, key=0), part.quantile(P))
