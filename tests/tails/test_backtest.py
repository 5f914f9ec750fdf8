"""A backtest's forecasts are those of the earlier rows alone, and its scores are right."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import carmajax as cj
from carmajax.inference.laws.exceedances import p_values
from tests.oracles import BIVARIATE
from tests.tails.known import NIG, OU, known

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
DATES = pd.date_range("2020-01-01", periods=200)
Y = pd.Series(RNG.standard_t(4, 200), DATES).ewm(alpha=0.4).mean()
T = np.cumsum(RNG.uniform(0.5, 1.5, 200))
PAIR = np.column_stack([Y, np.roll(Y, 2) + 0.1 * RNG.normal(size=200)])


def test_each_forecast_is_that_of_a_fit_to_the_rows_before_it():
    found = cj.fit(Y, (1, 0), driver="nig").backtest("2020-05-30", horizon=3, refit=25)
    table = found.to_frame()
    assert table.index.equals(DATES[152:]) and found.fits == 2
    for origin, estimated in ((150, 150), (174, 150), (175, 175)):
        fit = cj.fit(Y[:estimated], (1, 0), driver="nig").apply(Y[:origin])
        ahead, row = fit.forecast(3), table.loc[DATES[origin + 2]]
        expected = [x.iloc[-1] for x in (ahead.mean, ahead.std, ahead.cdf(row.observed))]
        np.testing.assert_allclose(row[["mean", "std", "pit"]], expected, 1e-5)
    gaps = np.linspace(0, 20, 4001)
    below, above = (ahead.cdf(row.observed + x * gaps[:, None])[:, -1] for x in (-1, 1))
    assert row.crps == pytest.approx(integrate.simpson(below**2 + (1 - above) ** 2, x=gaps), 1e-4)
    assert found.rmse == pytest.approx(np.mean(table.error**2) ** 0.5)
    assert found.coverage([0.8]).coverage.item() == table.pit.between(0.1, 0.9).mean()
    assert "48 forecasts, 3 row(s) ahead" in found.summary() and len(found.plot().axes) == 3
    plt.close("all")


def fit_with(**keywords):
    return lambda y: cj.fit(y, **({} if "components" in keywords else {"order": (1, 0)}) | keywords)


CASES = {
    "plain": (Y.to_numpy(), fit_with()),
    "joint": (Y.to_numpy(), fit_with(driver="nig", method="non_gaussian")),
    "robust": (Y.to_numpy(), fit_with(method="robust")),
    "whittle": (Y.to_numpy(), fit_with(method="whittle")),
    "regression": (Y.to_numpy(), fit_with(t=T, trend=True, regressors=np.sin(T), jitter=True)),
    "windows": (Y.to_numpy(), fit_with(window=(T - 0.4, T), driver="nig")),
    "unit root": (Y.to_numpy().cumsum(), fit_with(components=["integrated"], yerr=0.1)),
    "panel": (Y.to_numpy(), fit_with(t=T, group=np.arange(200) % 8, random_mean=True)),
    "several series": (PAIR, fit_with(diagonal=True)),
    "lags": (PAIR, fit_with(lags=(-4, 4), yerr=0.1, driver=NIG)),
    "svarma": (PAIR, lambda y: cj.fit_svarma(y, (1, 0), trend=True)),
}


@pytest.mark.parametrize("name", [pytest.param(x, marks=[slow] * (x != "plain")) for x in CASES])
def test_no_later_value_reaches_an_earlier_forecast(name):
    y, fit = CASES[name]
    changed = y.copy()
    changed[170:] = 3 * y[170:][::-1] + 1
    first, second = (fit(x).backtest(140, horizon=2, refit=20) for x in (y, changed))
    early = first._targets.origins < np.sort(first._data.extents[1, :, 0])[170]
    assert early.sum() >= 20 and (first._targets.rows == second._targets.rows).all()
    np.testing.assert_allclose(first._mean[early], second._mean[early], 1e-12)
    np.testing.assert_allclose(first._std[early], second._std[early], 1e-12)
    assert not np.isclose(first._mean[~early], second._mean[~early]).all()
    assert np.isfinite(first.to_frame().to_numpy()).all() and first.summary()


def test_gaps_count_as_rows_and_several_series_have_their_own_tables():
    y = pd.DataFrame(PAIR[:40], DATES[:40], ["$a", "b"])
    y.iloc[30], y.iloc[34, 0] = np.nan, np.nan
    found = known(BIVARIATE, y).backtest(25, 2, refit=False)
    assert found.to_frame().groupby("series").size().tolist() == [12, 13]
    for origin in (30, 31, 35):
        expected = known(BIVARIATE, y[:origin]).forecast(2).mean.iloc[-1]
        np.testing.assert_allclose(found.to_frame()["mean"][:, expected.name], expected)
    assert "no fair test" in found.warnings[0] and found.exceedances().index.nlevels == 2


def test_the_exact_tests():
    hits, same = np.arange(200) % 20 < 2, np.zeros(200, dtype=int)
    number, clustering = p_values(hits, 0.05, same, same)
    table = pd.crosstab(hits[:-1], hits[1:])
    assert number == pytest.approx(stats.binomtest(20, 200, 0.05).pvalue)
    assert clustering == pytest.approx(stats.fisher_exact(table, "greater").pvalue)


def test_bad_arguments_and_failed_fits():
    fit = known(OU, Y.to_numpy())
    for keywords, words in [
        ({"start": 1.5}, "start must leave"),
        ({"start": 200}, "start must leave"),
        ({"start": 199, "horizon": 5}, "lower start or horizon"),
        ({"refit": 0}, "refit"),
        ({"start": 2}, "give no forecast: .*too few"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.backtest(**keywords)
    assert "1 of 2 fits failed" in fit.backtest(2, refit=100).warnings[0]


@slow
def test_the_tests_keep_their_size_and_see_a_changing_volatility():
    # With more states than series the errors are uncorrelated, but share their jumps.
    paths = np.asarray(cj.simulate(OU, 1000, key=1, driver=NIG, paths=200))
    for horizon in (1, 3):
        tests = [known(OU, y, NIG).backtest(9, horizon, False).exceedances() for y in paths]
        assert (np.array(tests)[:, :, 2:] < 0.05).mean(axis=0).max() < 0.05 + 3 * 0.0154
    y = RNG.normal(size=2000) * np.where(np.arange(2000) % 200 < 30, 3.0, 0.6)
    assert any("in runs" in x for x in cj.fit(y, (1, 0)).backtest().warnings)


@slow
def test_many_refits_run_as_one_compiled_batch(monkeypatch):
    from carmajax.batch import bulk

    chunks, real = [], bulk.dispatch
    monkeypatch.setattr(bulk, "dispatch", lambda *x: chunks.append(x[-1]) or real(*x))
    found = cj.fit(Y, (1, 0)).backtest(80, refit=1)
    assert sum(chunks) == found.fits == 120
    assert found.to_frame()["mean"].iloc[-1] == pytest.approx(
        cj.fit(Y[:-1], (1, 0)).forecast().mean.item(), 1e-5
    )
