"""The mean, trend and forecasts under shocks whose skewness the density lacks."""

import numpy as np
import pytest

import carmajax as cj

AR, MA = np.array([[0.6, 0.0], [0.2, 0.4]]), np.array([[0.4, 0.0], [0.0, 0.3]])
IMPACT = np.array([[1.0, 0.5], [-0.3, 1.0]])


def path(rng, rows):
    u, y = (rng.gamma(3, size=(rows + 50, 2)) - 3) @ IMPACT.T, np.zeros((rows + 50, 2))
    for i in range(1, len(y)):
        y[i] = AR @ y[i - 1] + u[i] + MA @ u[i - 1]
    return y[50:]


def test_the_mean_and_the_forecasts_are_near_the_sample_mean(tmp_path):
    y = path(np.random.default_rng(0), 250)
    fit = cj.fit_svarma(y, (1, 1))
    assert any("skewness" in x for x in fit.warnings)
    assert np.all(abs(fit.params[-2:] - y.mean(axis=0)) < 0.3 * fit.stderr[-2:])
    np.testing.assert_allclose(fit.forecast(60).mean[-1], fit.params[-2:], atol=1e-6)
    assert abs(np.mean(fit.shocks, axis=0)).max() < 0.01
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(cj.load(tmp_path / "fit.npz").forecast(2).mean, fit.forecast(2).mean)


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["t", "laplace"])
def test_the_bootstrap_is_centred_too(shocks):
    fit = cj.fit_svarma(path(np.random.default_rng(0), 1000), (1, 1), shocks)
    found = fit.bootstrap(200, key=0)
    assert np.all(abs(found.bias[-2:]) < 0.25 * fit.stderr[-2:])
    np.testing.assert_allclose(found.stderr[-2:], fit.stderr[-2:], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "trend"), [(250, False), (2000, False), (1000, True)])
def test_the_mean_and_the_trend_are_covered(rows, trend):
    rng, count = np.random.default_rng(2027), 300
    fits = (cj.fit_svarma(path(rng, rows), (1, 1), trend=trend) for _ in range(count))
    own = slice(-2 - 2 * trend, None)
    covered = np.mean([abs(x.params[own]) < 1.96 * x.stderr[own] for x in fits], axis=0)
    print(covered)
    assert abs(covered - 0.95).max() < 3 * np.sqrt(0.05 * 0.95 / count)
