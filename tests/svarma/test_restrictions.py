"""Trends, regressors, held lags, long-run restrictions and near ties."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import carmajax as cj
from carmajax.cli import main
from tests.shared_data import shared
from tests.svarma.examples import bivariate, loop_loglik, trivariate

SAMPLE = Path(__file__).parent / "samples" / "svarma-v3.npz"
ROWS = np.arange(400.0)
DATES = pd.period_range("1920Q1", periods=404, freq="Q")
DUMMIES = pd.DataFrame({"q1": DATES.quarter == 1, "late": DATES.year > 1970}, DATES).astype(float)
NEUTRAL = {"long_run[0,1]": 0.0}


def neutral(effect=0.0, **changes):
    """A VAR(1) in which the lasting effect of shock 1 on series 0 is `effect`."""
    ar = np.array([[0.5, 0.2], [0.1, 0.4]])
    total = np.linalg.inv(np.eye(2) - ar)
    entry = (effect / 2 - total[0, 1]) / total[0, 0]
    return bivariate(ar=ar, ma=None, B=[[1.0, entry], [0.3, 1.0]], **changes)


def least_squares(y, p, others):
    """The coefficients of the lags and of the other terms, and the errors' covariance."""
    design = np.column_stack([*(y[p - h : -h] for h in range(1, p + 1)), others[p:]])
    slopes = np.linalg.lstsq(design, y[p:])[0]
    errors, size = y[p:] - design @ slopes, y.shape[1]
    lags = slopes[: p * size].reshape(p, size, size).transpose(0, 2, 1)
    return lags, slopes[p * size :], errors.T @ errors / len(errors)


def assert_is_blanchard_and_quahs(fit, y, others):
    ar, slopes, cov = least_squares(y, len(fit.model.ar), others)
    total = np.linalg.inv(np.eye(y.shape[1]) - ar.sum(axis=0))
    lasting = np.linalg.cholesky(total @ cov @ total.T)
    lasting *= np.sign(np.linalg.solve(total, lasting).diagonal())
    found = fit.model.ar, fit.model.long_run, fit.model.mean, fit.params[-slopes[1:].size :]
    for own, expected in zip(found, (ar, lasting, total @ slopes[0], slopes[1:].ravel())):
        np.testing.assert_allclose(own, expected, atol=1e-6, rtol=1e-6)
    assert fit.converged


@pytest.fixture(scope="module")
def y():
    values = np.asarray(cj.simulate(neutral(), 400, key=0)) + np.outer(ROWS, [0.01, -0.02])
    return pd.DataFrame(values + DUMMIES.to_numpy()[:400], DATES[:400], ["output", "jobless"])


@pytest.fixture(scope="module")
def fit(y):
    fixed = NEUTRAL | {"ar1[1,0]": 0.1, "beta[q1][1]": 0.0}
    return cj.fit_svarma(y, (1, 0), trend=True, regressors=DUMMIES[:400], fixed=fixed)


def loglik(fit, y, params):
    """A loop over rows, once what the trend and the dummies have built up is taken out."""
    model, effect = fit.model.with_params(params[:-6]), np.zeros((400, 2))
    pushes = np.column_stack([ROWS, DUMMIES[:400]]) @ params[-6:].reshape(3, 2)
    for t in range(1, 400):
        effect[t] = np.asarray(model.ar[0]) @ effect[t - 1] + pushes[t]
    return loop_loglik(model, y.to_numpy() - effect)


def test_a_gaussian_var_equals_the_closed_form(y):
    fit = cj.fit_svarma(y, (2, 0), "gaussian", trend=True, regressors=DUMMIES[:400], fixed=NEUTRAL)
    assert_is_blanchard_and_quahs(fit, y.to_numpy(), np.c_[np.ones(400), ROWS, DUMMIES[:400]])
    with pytest.raises(ValueError, match="too many for shock 1"):
        fit.lr_test("recursive")


def test_a_restricted_fit_is_the_constrained_maximum(fit, y):
    assert fit.param_names[-4:] == ["beta[q1][0]", "beta[q1][1]", "beta[late][0]", "beta[late][1]"]
    assert fit.loglik == pytest.approx(loglik(fit, y, fit.params), abs=1e-8)
    assert abs(fit.model.long_run[0, 1]) < 1e-12 and fit.model.ar[0, 1, 0] == 0.1
    assert fit.aic == pytest.approx(2 * (len(fit.params) - 3) - 2 * fit.loglik)
    steps = np.diag(fit.stderr)[fit.stderr > 0]
    slopes, normal = (
        optimize.approx_fprime(np.zeros(len(steps)), lambda x, f=f: f(fit.params + x @ steps), 1e-6)
        for f in (
            lambda x: loglik(fit, y, x),
            lambda x: float(fit.model.with_params(x[:-6]).long_run[0, 1]),
        )
    )
    assert abs(slopes - normal * (slopes @ normal) / (normal @ normal)).max() < 0.01
    assert "Fixed: long_run[0,1] = 0" in fit.summary()


def test_forecasts_and_decompositions_carry_the_regressors(fit, y):
    history = fit.historical_decomposition()
    np.testing.assert_allclose(history.baseline + history.contributions.sum(-1), y[1:], atol=1e-9)
    found, last, mean = (
        fit.forecast(4, regressors=DUMMIES[400:]),
        y.to_numpy()[-1],
        fit.params[-8:-6],
    )
    for t, row in enumerate(np.asarray(found.mean), 400):
        pushes = np.r_[t, DUMMIES.iloc[t]] @ fit.params[-6:].reshape(3, 2)
        last = mean + np.asarray(fit.model.ar[0]) @ (last - mean) + pushes
        np.testing.assert_allclose(row, last)
    with pytest.raises(ValueError, match="2 regressor"):
        fit.forecast(4)


def test_the_bootstrap_keeps_the_restrictions(fit):
    found, free = fit.bootstrap(60, key=0), fit.stderr > 0
    assert abs(found.irf(200, cumulative=True)[:, -1, 0, 1]).max() < 1e-9
    assert found.stderr[~free].max() < 1e-12
    np.testing.assert_allclose(found.stderr[-6:], fit.stderr[-6:], rtol=0.35, atol=1e-12)
    assert np.all(abs(found.bias[-6:]) <= fit.stderr[-6:])


def test_a_saved_fit_keeps_them_too(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    expected = fit.forecast(4, regressors=DUMMIES[400:]).mean
    for loaded, tolerance in ((cj.load(tmp_path / "fit.npz"), 0.0), (cj.load(SAMPLE), 1e-3)):
        found = loaded.forecast(4, regressors=DUMMIES[400:]).mean
        np.testing.assert_allclose(found, expected, rtol=tolerance)
        assert loaded.aic == pytest.approx(fit.aic) and "long_run[0,1] = 0" in loaded.summary()
    for test in (fit.wald_test, fit.lr_test):
        with pytest.raises(ValueError, match="fixed"):
            test(NEUTRAL)


def test_the_command_line_takes_them(fit, y, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y.join(DUMMIES).to_csv("y.csv", index_label="date")
    DUMMIES[400:].to_csv("next.csv", index_label="date")
    fixed = "--fixed long_run[0,1]=0 ar1[1,0]=0.1 beta[q1][1]=0"
    command = f"svarma y.csv --order 1 0 --trend --regressors q1 late {fixed} --json --save f.npz"
    assert main(command.split()) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit.loglik)
    assert main(["forecast", "f.npz", "--regressors", "next.csv", "--json"]) == 0
    expected = fit.forecast(4, regressors=DUMMIES[400:]).mean
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["mean"], expected, rtol=1e-4)
    assert main(["forecast", "f.npz"]) != 0 and "--regressors" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fixed": {"ar2[0,1]": 0.0}}, "got 'ar2"),
        ({"fixed": {"long_run[2,0]": 0.0}}, "below 2"),
        ({"fixed": NEUTRAL | {"B[0,1]": 0.0}}, "too many"),
        ({"fixed": {"long_run[0,1]": 1.0}, "scheme": "B"}, "unit diagonal"),
        ({"fixed": {"ar1[0,1]": 0.0}, "order": None}, "give order="),
        ({"regressors": np.eye(4)[np.arange(400) % 4]}, "collinear"),
        ({"regressors": ROWS == 0}, "after the first 1"),
        ({"regressors": 2 * ROWS, "trend": True}, "collinear"),
    ],
)
def test_bad_restrictions_and_regressors_are_refused(y, keywords, message):
    with pytest.raises(ValueError, match=message):
        cj.fit_svarma(y, **{"order": (1, 0)} | keywords)


@pytest.mark.slow
def test_blanchard_and_quahs_own_data():
    table = pd.read_csv(shared("macro/bqdata.csv"), sep=";")
    y = np.column_stack([100 * np.diff(np.log(table.GNP / table.GD87)), table.LHMUR[1:]])
    fit = cj.fit_svarma(y, (8, 0), "gaussian", trend=True, fixed=NEUTRAL)
    assert_is_blanchard_and_quahs(fit, y, np.c_[np.ones(len(y)), np.arange(len(y))])


@pytest.mark.slow
def test_three_series_and_held_lags_match_dense_algebra():
    y = np.asarray(cj.simulate(trivariate(), 400, key=1)) * [1e-2, 1.0, 1e2]
    fixed = {f"long_run[{i},{j}]": 0.0 for i, j in ((0, 1), (0, 2), (1, 2))}
    fit = cj.fit_svarma(y, (2, 0), "gaussian", trend=True, fixed=fixed)
    assert_is_blanchard_and_quahs(fit, y, np.c_[np.ones(400), ROWS])
    # Iterated generalised least squares, with two lags left out of the first equation.
    fit = cj.fit_svarma(y, (2, 0), "gaussian", fixed={"ar1[0,2]": 0.0, "ar2[0,1]": 0.0})
    design, kept, weights = np.c_[y[1:-1], y[:-2], np.ones(398)], np.ones(21, bool), np.eye(3)
    kept[[2, 4]], slopes = False, np.zeros(21)
    for _ in range(50):
        normal = np.kron(weights, design.T @ design)[np.ix_(kept, kept)]
        slopes[kept] = np.linalg.solve(normal, (weights @ y[2:].T @ design).ravel()[kept])
        errors = y[2:] - design @ slopes.reshape(3, 7).T
        weights = np.linalg.inv(errors.T @ errors / 398)
    np.testing.assert_allclose(np.hstack(fit.model.ar), slopes.reshape(3, 7)[:, :6], rtol=1e-5)


@pytest.mark.slow
def test_held_ma_entries_and_any_long_run_value():
    model = bivariate()
    y, effects = np.asarray(cj.simulate(model, 400, key=0)), np.asarray(model.long_run)
    free = cj.fit_svarma(y, (1, 1))
    for fixed in (
        {"ma1[0,1]": 0.0, "ar1[0,1]": 0.0},
        {"long_run[0,1]": effects[0, 1], "long_run[1,0]": effects[1, 0]},
        {"long_run[1,1]": effects[1, 1], "ma1[1,0]": 0.0},
    ):
        held, ratio = cj.fit_svarma(y, (1, 1), fixed=fixed), free.lr_test(fixed)
        assert held.converged and held.loglik == pytest.approx(loop_loglik(held.model, y))
        assert ratio.statistic == pytest.approx(2 * (free.loglik - held.loglik), abs=1e-3)
        assert ratio.df == 2 and abs(ratio.statistic - free.wald_test(fixed).statistic) < 1.5
    assert held.model.long_run[1, 1] == pytest.approx(effects[1, 1])
    chosen = cj.fit_svarma(y, max_order=(1, 1), trend=True, fixed={"long_run[1,1]": effects[1, 1]})
    assert chosen.model.order == (1, 1) and chosen.param_names[-1] == "trend[1]"


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.0, 1.0])
def test_size_and_power_of_the_tests_of_a_long_run_effect(effect):
    paths, rejected = np.asarray(cj.simulate(neutral(effect), 500, key=1, paths=500)), []
    for y in paths:
        fit = cj.fit_svarma(y, (1, 0))
        rejected.append([test(NEUTRAL).pvalue < 0.05 for test in (fit.wald_test, fit.lr_test)])
    shares = np.mean(rejected, axis=0)
    print(f"effect {effect}: Wald and likelihood ratio reject in {shares}")
    assert np.all(shares > 0.5) if effect else np.all((shares >= 0.03) & (shares <= 0.08))


@pytest.mark.slow
def test_a_study_with_a_trend_and_a_restriction():
    study = cj.monte_carlo(neutral(), n=1000, replications=300, key=0, trend=True, fixed=NEUTRAL)
    assert study.relabelled == 0 and np.array_equal(study.user_coverage, study.coverage)
    assert study.coverage.min() > 0.9
    smooth = [not name.startswith(("df", "sigma", "mean")) for name in study.param_names]
    np.testing.assert_allclose(study.std[smooth], study.bound[smooth], rtol=0.2)


def turned(entry):
    return bivariate(ma=None, B=[[1.0, entry], [-entry, 1.0]], sigma=[1.0, 1.0])


def is_tie(warnings):
    return any("near tie" in x for x in warnings)


def test_a_near_tie_is_named():
    y = np.asarray(cj.simulate(turned(0.95), 400, key=0))
    assert all(is_tie(cj.fit_svarma(y, (1, 0), scheme=x).warnings) for x in "ABC")
    assert not cj.fit_svarma(cj.simulate(turned(0.2), 400, key=0), (1, 0)).warnings


@pytest.mark.slow
@pytest.mark.parametrize("entry", [0.8, 0.2])
def test_swapped_shocks_are_warned_of_and_counted(entry):
    study = cj.monte_carlo(turned(entry), n=200, replications=500, key=1)
    study.warnings  # noqa: B018
    warned = np.array([is_tie(study._warned.get(i, ())) for i in range(500)])
    swapped = study._swapped == 1
    print(study.summary(), f"warned {warned.mean()}, of the swapped {warned[swapped].mean()}")
    if entry == 0.2:
        assert warned.mean() < 0.1
    else:
        assert warned[swapped].mean() >= 0.9 and 0.15 < study.relabelled < 0.35
        assert study.user_coverage[4] < 0.8 < study.coverage[4]
