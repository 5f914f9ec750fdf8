"""Standard errors of parameters that few rows inform."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import carmajax as cj
from carmajax.inference.scores import Residuals
from carmajax.inference.terms.leverage import Scores, has_high_leverage, rare_covariance, set_apart
from tests.oracles import dense_covariance
from tests.shared_data import shared

ROWS = np.arange(300)
FEW = 1.0 * np.column_stack([ROWS >= 150, ROWS == 75, ROWS % 60 == 7])
DRW = cj.CARMA([0.2], [1.0], 0.0)


def least_squares_errors(fit, design):
    """Those of generalised least squares under the fitted model."""
    design = np.column_stack([np.ones(len(design)), design])
    precision = np.linalg.inv(dense_covariance(fit.model, 1.0 * np.arange(len(design))))
    return np.sqrt(np.linalg.inv(design.T @ precision @ design).diagonal()[1:])


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"cov_type": "opg"},
        *(
            pytest.param({"method": x}, marks=pytest.mark.slow)
            for x in ("reml", "whittle", "robust")
        ),
    ],
)
def test_steps_pulses_and_rare_categories_have_the_errors_of_least_squares(keywords):
    fit = cj.fit(cj.simulate(DRW, 300, key=0), (1, 0), regressors=FEW, **keywords)
    ratios = fit.stderr[3:] / least_squares_errors(fit, FEW)
    assert ratios.min() > 0.85 and ratios.max() < 1.4


@pytest.mark.slow
def test_indirect_inference_has_the_errors_of_ordinary_least_squares():
    design = np.column_stack([np.ones(300), FEW, abs(ROWS - 200) < 3])
    fit = cj.fit(cj.simulate(DRW, 300, key=0), (1, 0), regressors=design[:, 1:], method="indirect")
    weights = np.linalg.pinv(design)[2:]
    exact = np.sqrt(np.diag(weights @ dense_covariance(fit.model, 1.0 * ROWS) @ weights.T))
    np.testing.assert_allclose(fit.stderr[-3:], exact, rtol=0.2)


def test_leverage_finds_a_rare_reference_category():
    design = np.stack([np.ones(300), ROWS > 2])[:, :, None]
    assert np.flatnonzero(has_high_leverage(design)).tolist() == [0, 1, 2]


def test_in_a_panel_it_finds_the_few_treated_members():
    members = ROWS // 5
    design = np.stack([np.ones(300), members < 3])[:, :, None]
    assert np.array_equal(has_high_leverage(design, members).ravel(), members < 3)
    assert not has_high_leverage(design[:1, :100], members[:100]).any()


def test_rows_that_are_alike_keep_the_plain_sandwich():
    rng = np.random.default_rng(0)
    error = np.stack([np.ones((300, 1)), rng.normal(size=(300, 1)), np.zeros((300, 1))])
    terms = Residuals(rng.normal(size=(300, 1)), error, np.eye(3)[2, :, None, None] + 0 * error)
    found = set_apart(terms.scores(), terms, np.array([True, False, False]))
    assert np.array_equal(found.usual, terms.scores()) and not rare_covariance(found).any()


def test_rare_terms_keep_their_own_variance_where_it_is_the_greater():
    scores = Scores(np.zeros((2, 2)), np.diag([3.0, 0.0]), np.eye(2))
    np.testing.assert_allclose(rare_covariance(scores), np.diag([9.0, 1.0]))


@pytest.mark.slow
def test_an_undamped_cycle_is_two_draws():
    y = np.sin(ROWS / 3) + 0.3 * np.random.default_rng(0).normal(size=300)
    fit = cj.fit(y, components=["cycle"], jitter=True)
    assert fit.stderr[1] == pytest.approx(fit.params[1] / 2, rel=0.15)


@pytest.mark.slow
def test_the_niles_pulse():
    y = pd.read_csv(shared("trends/nile.csv")).set_index("year").volume
    design = 1.0 * np.column_stack([y.index >= 1899, y.index == 1913])
    assert cj.fit(y.to_numpy(), (1, 0), regressors=design).stderr[-1] == pytest.approx(120, rel=0.1)


def assert_covers(fits, truth, places):
    covered = np.mean([abs(x.params - truth)[places] < 1.96 * x.stderr[places] for x in fits], 0)
    print(covered)
    assert covered.min() >= 0.93 and covered.max() <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"components": ["random_walk"]}, {"order": (1, 0)}])
def test_steps_and_pulses_are_covered(keywords):
    model = DRW if "order" in keywords else cj.RandomWalk(1.0)
    ys = np.asarray(cj.simulate(model, 300, key=2027, paths=2000))
    assert_covers((cj.fit(y, regressors=FEW, **keywords) for y in ys), 0.0, slice(-3, None))


@pytest.mark.slow
def test_few_treated_members_are_covered():
    members, t = ROWS // 5, 1.0 * ROWS % 5
    design = 1.0 * np.column_stack([members < 3, ROWS == 102])
    ys = np.asarray(cj.simulate(DRW, t=t, group=members, key=2027, paths=1500))
    fits = (cj.fit(y, (1, 0), t=t, group=members, regressors=design) for y in ys)
    assert_covers(fits, 0.0, slice(-2, None))


@pytest.mark.slow
def test_a_band_of_three_points_has_the_models_errors():
    model = cj.Lagged(DRW._with_mean(None), [0.0])
    y = np.array(cj.simulate(model, 300, yerr=0.3, key=0))
    y[ROWS % 100 != 50, 1] = np.nan
    keywords = {"yerr": 0.3, "lags": (-1, 1), "fixed": {"lag[1]": 0.0}}
    usual, exact = (cj.fit(y, (1, 0), cov_type=x, **keywords) for x in ("sandwich", "hessian"))
    assert np.all(usual.stderr[usual.stderr > 0] > 0.8 * exact.stderr[usual.stderr > 0])


@pytest.mark.slow
def test_a_gaussian_var_with_strong_seasons_has_the_errors_of_least_squares():
    seasons = np.eye(12)[ROWS[:240] % 12][:, 1:]
    y = np.random.default_rng(0).normal(size=(240, 2)) + 9 * np.sin(ROWS[:240, None] * np.pi / 6)
    fit, exact = (
        cj.fit_svarma(y, (1, 0), "gaussian", regressors=seasons, cov_type=x)
        for x in (None, "hessian")
    )
    assert fit.cov_type == "sandwich"
    np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=0.25)


@pytest.mark.slow
def test_a_pulse_in_a_structural_var_has_the_error_of_one_shock():
    y = stats.t.rvs(5, size=(300, 2), random_state=0)
    fit = cj.fit_svarma(y, (1, 0), regressors=FEW[:, 1])
    np.testing.assert_allclose(fit.stderr[-2:], np.asarray(fit.residuals).std(axis=0), rtol=0.15)
