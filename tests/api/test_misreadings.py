"""Inputs that could be read in two ways are read as their labels say, or refused."""

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from tests.oracles import BIVARIATE, M, T, dense_loglik

Y = np.asarray(cj.simulate(M, 500, key=0)) + 3.0
HOURS = pd.date_range("2001-01-01", periods=500, freq="h")
MONTHS = pd.date_range("2001-01-01", periods=503, freq="MS")
X = pd.Series(np.random.default_rng(0).normal(size=503), MONTHS, name="x")


@pytest.fixture(scope="module")
def regression():
    return cj.fit(pd.Series(Y, MONTHS[:500]), (2, 1), trend=True, regressors=X[:500], jitter=True)


@pytest.mark.parametrize("index", [HOURS, HOURS - HOURS[0]])
def test_a_stated_step_of_one_is_a_step_like_any_other(index):
    y = pd.Series(Y, index)
    assert cj.loglik(M, y, dt=1) == cj.loglik(M, Y)
    np.testing.assert_allclose(cj.loglik(M, y), cj.loglik(M, Y, dt=1 / 24))
    np.testing.assert_allclose(cj.fit(y, (2, 1), dt=1).params, cj.fit(Y, (2, 1)).params)
    for dt in (1, 2):
        with pytest.raises(ValueError, match="not evenly spaced"):
            cj.loglik(M, y.drop(index[5]), dt=dt)


def test_times_win_over_a_step_of_one_that_is_passed_on():
    assert cj.loglik(M, Y[:200], dt=1.0, t=T) == cj.loglik(M, Y[:200], t=T)


def test_loglik_takes_bands():
    wide, band = np.full((200, 2), np.nan), np.arange(200) % 3 // 2
    wide[np.arange(200), band] = Y[:200]
    found = cj.loglik(BIVARIATE, Y[:200], t=T, band=band)
    np.testing.assert_allclose(found, dense_loglik(BIVARIATE, wide, T), rtol=1e-9)


def test_regressors_must_have_the_dates_that_they_are_for(regression):
    ahead = regression.forecast(3, regressors=X[500:])
    assert ahead.mean.equals(regression.forecast(3, regressors=X[500:].to_numpy()).mean)
    assert ahead.mean.equals(regression.forecast(3, regressors=X[::-1]).mean)
    with pytest.raises(ValueError, match="regressors has other dates"):
        regression.forecast(3, regressors=X[:3])
    with pytest.raises(ValueError, match="regressors has other dates"):
        cj.fit(pd.Series(Y, MONTHS[:500]), (2, 1), regressors=X[3:])


def test_a_dated_fit_is_asked_in_dates(regression):
    for when in ([2030], pd.to_timedelta([3], "D")):
        with pytest.raises(ValueError, match="t must hold dates"):
            regression.predict(when, regressors=[0.0])


def test_apply_drops_neither_the_trend_nor_the_error_bars(regression):
    with pytest.raises(ValueError, match="has a trend"):
        regression.apply(Y[100:], regressors=X[100:500].to_numpy())
    with pytest.raises(ValueError, match="has error bars"):
        cj.fit(Y[:200], (2, 1), t=T, yerr=np.linspace(0.15, 0.25, 200)).apply(Y[:200], t=T)


def test_an_index_of_text_with_no_reading_as_dates_is_reported():
    y = pd.Series(Y, MONTHS[:500].strftime("%Y-%m-99"))
    assert any("text, not dates" in x for x in cj.fit(y, (2, 1)).warnings)


def test_integer_labels_are_not_positions():
    ys = {2: Y, 0: np.ones(500), 1: 2 * Y}
    batch = cj.fit_many(ys, (2, 1), dt=pd.Series({0: 1.0, 1: 3.0, 2: 0.5}))
    np.testing.assert_array_equal(batch[2].params, cj.fit(Y, (2, 1), dt=0.5).params)
    np.testing.assert_array_equal(batch[1].params, cj.fit(2 * Y, (2, 1), dt=3.0).params)
    assert list(batch.failures) == [0] and 2 in batch and 3 not in batch
    with pytest.raises(KeyError, match="no series has the label -1"):
        batch[-1]


def test_a_verdict_of_identifiability_is_a_truth_value():
    assert cj.identifiability(M) and not cj.identifiability(cj.CARMA([3.0, 2.0], [1.0, 1.0]))


def test_a_selection_lists_its_orders():
    selection = cj.select_order(Y, 2)
    assert list(selection) == selection.to_frame()["order"].tolist() and (2, 1) in selection


FRAME = pd.DataFrame({"a": Y, "b": Y[::-1]})
BACKWARDS = pd.Series(Y, HOURS[::-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.loglik(M, Y, dt=pd.Timedelta("1h")), "dt must be a number"),
        (lambda: cj.fit(FRAME.to_numpy().T, (2, 1)), "transpose"),
        (lambda: cj.fit_many(FRAME.set_axis(["a", "a"], axis=1), (2, 1)), "label 'a'"),
        (lambda: cj.fit_many(FRAME, (2, 1), dt=pd.Series({"a": 1, "c": 2})), "no entry.*'b'"),
        (lambda: cj.robust_ar(BACKWARDS, 2), "time order"),
        (lambda: cj.bootstrap_car(BACKWARDS, "autocorrelation", key=0), "time order"),
        (lambda: cj.bootstrap_car(Y, lambda y: y.autocorr(), key=0), "plain array"),
        (lambda: cj.CARMA([1.0], [1.0], mean=True), "mean is a value"),
        (lambda: cj.DiagonalCARMA([1.0, 2.0], [1.0, 1.0], np.eye(2)), "one row for each"),
        (lambda: M.with_params({"a1": 1.0}), "not a dict"),
        (lambda: M.with_params(pd.Series(1.0, M.param_names[::-1])), "has the labels"),
        (lambda: cj.Parametric(lambda x: cj.CARMA([x[0]], [x[1]]), [1.0]), "more than the 1"),
        (lambda: cj.fit(Y, (2, 1)).delta_method(lambda m: np.log(m.ar)), "jax.numpy"),
        (lambda: cj.fit(Y, (2, 1)).delta_method(lambda m: {"a": m.ar}), "got dict"),
    ],
)
def test_the_cause_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
