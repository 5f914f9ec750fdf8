"""Smoothing and forecasts against dense Gaussian conditioning."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from tests.oracles import BIVARIATE, M, T, dense_covariance, dense_loglik

Y = np.asarray(cj.simulate(M, 500, key=0)) + 3.0
ERRORS = np.linspace(0.15, 0.25, 200)
NOISY = np.asarray(cj.simulate(M, key=1, t=T, yerr=ERRORS))
QUERY = np.array([250.0, -3.0, T[7], 50.2, 50.2, 1e6, 50.5, T[-1], 199.5])


@pytest.fixture(scope="module")
def regular():
    return cj.fit(Y, order=(2, 1))


@pytest.fixture(scope="module")
def irregular():
    return cj.fit(NOISY, order=(2, 1), t=T, yerr=ERRORS)


def conditioned(model, y, t, yerr, query):
    y = y.reshape(len(t), -1)
    mean = np.asarray(model.state_space().mean)
    joint, seen = dense_covariance(model, np.concatenate([t, query])), np.flatnonzero(~np.isnan(y))
    noise = np.broadcast_to(np.reshape(yerr, (-1, 1)), y.shape).ravel()[seen] ** 2
    weights = np.linalg.solve(joint[np.ix_(seen, seen)] + np.diag(noise), joint[seen, y.size :]).T
    shift = (weights @ (y - mean).ravel()[seen]).reshape(len(query), -1)
    return (mean + shift).squeeze(), joint[y.size :, y.size :] - weights @ joint[seen, y.size :]


def test_smoother_equals_dense_conditioning(irregular):
    mean, covariance = conditioned(irregular.model, NOISY, T, ERRORS, QUERY)
    found = irregular.predict(QUERY)
    np.testing.assert_allclose(found.mean, mean, atol=1e-10)
    np.testing.assert_allclose(found.std**2, covariance.diagonal(), atol=1e-10)
    np.testing.assert_allclose(found.conf_int(0.9)[:, 1], mean + 1.6448536 * found.std, atol=1e-6)
    draws = found.sample(2000, key=0)
    assert np.all(abs(draws.mean(axis=0) - mean) < 4 * found.std / np.sqrt(2000))
    assert np.all(
        abs(np.cov(draws.T) - covariance) < 4 * np.outer(found.std, found.std) / np.sqrt(1000)
    )


@pytest.mark.slow
def test_several_series_with_gaps_and_no_noise():
    fit = cj.fit(cj.simulate(BIVARIATE, 2000, key=4), indices=(1, 2), starts=1)
    y = np.array(cj.simulate(BIVARIATE, key=5, t=T))
    y[np.arange(200) % 3 > 0, 1] = np.nan
    applied = fit.apply(y, t=T)
    assert applied.loglik == pytest.approx(dense_loglik(fit.model, y, T), rel=1e-10)
    mean, covariance = conditioned(fit.model, y, T, 0.0, QUERY)
    found = applied.predict(QUERY)
    np.testing.assert_allclose(found.mean, mean, atol=1e-9)
    blocks = covariance.reshape(9, 2, 9, 2)[np.arange(9), :, np.arange(9)]
    np.testing.assert_allclose(found.cov, blocks, atol=1e-9)
    assert found.conf_int().shape == (9, 2, 2)


@pytest.mark.slow
def test_trend_regressors_and_jitter_reach_the_prediction():
    x = np.random.default_rng(2).normal(5, 2, 200)
    y = NOISY + 1.0 + 0.01 * T - 0.5 * x
    fit = cj.fit(y, (2, 0), t=T, yerr=0.05, jitter=True, trend=True, regressors=x)
    trend, beta, jitter = fit.params[4:]
    mean, covariance = conditioned(
        fit.model, y - trend * T - beta * x, T, np.sqrt(0.0025 + jitter), QUERY
    )
    found = fit.predict(QUERY, regressors=np.arange(9.0), noise=True)
    np.testing.assert_allclose(found.mean, mean + trend * QUERY + beta * np.arange(9), atol=1e-9)
    np.testing.assert_allclose(found.std**2, covariance.diagonal() + jitter, atol=1e-10)
    later = fit.apply(y[100:], t=T[100:], yerr=0.05, regressors=x[100:])
    np.testing.assert_allclose(later.residuals[-5:], fit.residuals[-5:], atol=1e-6)
    with pytest.raises(ValueError, match="regressors="):
        fit.forecast(3)


def test_appending_equals_applying_to_everything(regular, irregular):
    longer = regular.apply(Y[:450]).append(Y[450:])
    assert longer.loglik == pytest.approx(regular.loglik, rel=1e-12)
    np.testing.assert_allclose(longer.forecast(3).mean, regular.forecast(3).mean)
    odd, even = ({"y": NOISY[k::2], "t": T[k::2], "yerr": ERRORS[k::2]} for k in (1, 0))
    mixed = irregular.apply(**odd).append(**even)
    np.testing.assert_allclose(mixed.residuals[:100], irregular.residuals[1::2])
    with pytest.raises(ValueError, match="irregular"):
        irregular.apply(Y, yerr=0.1)


@pytest.mark.parametrize(
    ("index", "unit", "step"),
    [
        (pd.date_range("1980-01-31", periods=503, freq="ME"), "month", 1),
        (pd.date_range("1980-01-01", periods=503, freq="BME"), "month", 1),
        (pd.date_range("1980-01-01", periods=503, freq="BMS"), "month", 1),
        (pd.date_range("1880-01-01", periods=503, freq="QS", unit="s"), "quarter", 1),
        (pd.period_range("1880Q1", periods=503, freq="Q"), "quarter", 1),
        (pd.period_range("1700", periods=503, freq="Y"), "year", 1),
        (pd.date_range("2001-01-05", periods=503, freq="W-FRI", unit="ns"), "week", 1),
        (pd.date_range("2020-11-11", periods=503, freq="D", tz="Europe/Berlin"), "day", 1),
        (pd.date_range("2021-03-20", periods=503, freq="h", tz="Europe/Berlin"), "day", 1 / 24),
    ],
)
def test_dates_count_in_periods_and_are_kept(regular, index, unit, step):
    y = pd.Series(Y, index[:500], name="level")
    fit = cj.fit(y, order=(2, 1))
    assert fit.time_unit == unit and fit.params[0] == pytest.approx(
        regular.params[0] / step, rel=1e-6
    )
    assert fit.residuals.index.equals(y.index) and fit.residuals.name == "level"
    found = fit.forecast(3)
    assert list(found.mean.index) == list(index[500:])
    np.testing.assert_allclose(found.mean, regular.forecast(3).mean, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(index[[501, 7]]).mean, [found.mean.iloc[1], Y[7]])
    assert list(fit.append([1.0]).residuals.index) == list(index[:501])


def test_business_days_with_holidays_count_in_days():
    index = pd.bdate_range("2023-01-02", periods=204).delete([10, 50, 51, 120])
    fit = cj.fit(pd.Series(NOISY, index), order=(2, 1), yerr=ERRORS)
    days = (index - index[0]).days.to_numpy()
    assert fit.loglik == pytest.approx(dense_loglik(fit.model, NOISY, days, ERRORS), rel=1e-9)
    assert fit.forecast(6).t.equals(pd.bdate_range(index[-1], periods=7)[1:])


def test_a_numeric_index_labels_forecasts_and_queries_alike():
    fit = cj.fit(pd.Series(Y, range(1500, 2000)), order=(2, 1), dt=0.5)
    assert fit.forecast(2).t.tolist() == [2000, 2001]
    np.testing.assert_allclose(fit.predict([1507, 2001]).mean, [Y[7], fit.forecast(2).mean[2001]])


def test_a_step_given_with_dates(regular):
    fit = cj.fit(
        pd.Series(Y, pd.date_range("1980-01-01", periods=500, freq="MS")), (2, 1), dt=1 / 12
    )
    assert fit.time_unit is None and fit.params[0] == pytest.approx(
        12 * regular.params[0], rel=1e-6
    )
    assert fit.forecast(1).t[0] == pd.Timestamp("2021-09-01")
    assert fit.predict("1980-03-01").mean.iloc[0] == pytest.approx(Y[2])


@pytest.mark.slow
def test_forecast_intervals_cover():
    paths = np.asarray(cj.simulate(M, 505, key=6, paths=600, driver=cj.levy.NIG(3.0, 0.0, 1.0)))
    bounds = np.array(
        [cj.fit(y[:500], order=(2, 1), starts=2).forecast(5).conf_int() for y in paths]
    )
    coverage = np.mean(
        (bounds[..., 0] < paths[:, 500:]) & (paths[:, 500:] < bounds[..., 1]), axis=0
    )
    print("coverage by horizon", coverage)
    assert np.all(abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 600))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_prediction_takes_linear_memory():
    code = """if True:
        import numpy as np, carmajax as cj
        rng = np.random.default_rng(0)
        t = np.cumsum(rng.exponential(size=50_000))
        y = cj.simulate(cj.CARMA([0.6, 2], [1, 0.5]), key=0, t=t, yerr=0.1)
        found = cj.fit(y, (2, 1), t=t, yerr=0.1).predict(rng.uniform(0, t[-1], 50_000))
        assert np.all(found.std > 0)
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    kilobytes = int(
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )
    print("peak MB", kilobytes / 1024)
    assert kilobytes < 2**20
