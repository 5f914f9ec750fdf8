"""Bands that include the error of the estimates."""

from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest

import carmajax as cj
from carmajax.cli import main
from tests.oracles import dense_covariance

ROWS = np.arange(60.0)


@pytest.fixture(scope="module")
def fit():
    y = np.asarray(cj.simulate(cj.CARMA([0.5], [1.0]), 60, key=0)) + 0.1 * ROWS
    return cj.fit(y, (1, 0), trend=True)


def test_it_is_the_delta_method_of_the_closed_form(fit):
    (rate, _, mean, slope), ahead = fit.params, np.arange(1.0, 101)
    decay, last = np.exp(-rate * ahead), fit._data.values[-1, 0] - mean - 59 * slope
    slopes = np.array([-ahead * decay * last, 0 * decay, 1 - decay, 59 + ahead - 59 * decay])
    plain, wide = fit.forecast(100), fit.forecast(100, estimation_error=True)
    extra = np.einsum("im,ij,jm->m", slopes, fit.cov, slopes)
    np.testing.assert_allclose(wide.std**2 - plain.std**2, extra, rtol=1e-4)
    assert np.array_equal(wide.mean, plain.mean)
    np.testing.assert_allclose(fit.predict(wide.t, estimation_error=True).std, wide.std)
    assert fit.predict([3.0], estimation_error=True).std < 1e-6


def test_a_default_forecast_says_when_it_matters(fit, tmp_path, capsys):
    assert not fit.forecast(1).warnings and not fit.forecast(200, estimation_error=True).warnings
    assert "estimation_error=True" in fit.forecast(200).warnings[0]
    fit.save(path := tmp_path / "fit.npz")
    main(["forecast", str(path), "--steps", "200"])
    assert "--estimation-error" in capsys.readouterr().err
    main(["forecast", str(path), "--steps", "200", "--estimation-error"])
    assert not capsys.readouterr().err
    with pytest.raises(TypeError, match="estimation_error"):
        fit.forecast(estimation_error="yes")


def test_draws_share_one_error_of_the_trend(fit):
    wide = fit.predict([300.0, 400.0], estimation_error=True)
    draws = wide.sample(1000, key=0)
    np.testing.assert_allclose(draws.std(axis=0), wide.std, rtol=4 / np.sqrt(2000))
    assert np.corrcoef(draws.T)[0, 1] > 0.5


def returned(result):
    """As a user's process pool would return it."""
    return ForkingPickler.loads(ForkingPickler.dumps(result))


def test_another_process_can_return_a_forecast(fit):
    found = fit.forecast(200)
    assert returned(found).warnings == found.warnings != []


@pytest.mark.slow
def test_a_parameter_without_an_error_is_named():
    fit = cj.fit(cj.simulate(cj.CARMA([0.2], [1.0]), 200, key=0), (1, 0), jitter=True)
    found = fit.forecast(3, estimation_error=True)
    assert np.isfinite(found.std).all() and "jitter" in found.warnings[0]


@pytest.mark.slow
def test_the_co2_record_far_ahead_has_the_error_of_its_trend():
    y = pytest.importorskip("statsmodels.datasets.co2").load_pandas().data.co2.to_numpy()
    years, ahead = np.arange(len(y)) / 52.18, 44 + np.array([10.0, 20.0])

    def design(t):
        return np.column_stack([t, t**2, np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])

    fit = cj.fit(y, (1, 0), t=years, regressors=design(years), cov_type="hessian")
    plain, wide = (
        fit.predict(ahead, regressors=design(ahead), estimation_error=x) for x in (False, True)
    )
    seen = years[~np.isnan(y)]
    known, new = (np.column_stack([t**0, design(t)]) for t in (seen, ahead))
    information = known.T @ np.linalg.solve(dense_covariance(fit.model, seen), known)
    extra = np.diag(new @ np.linalg.solve(information, new.T))
    np.testing.assert_allclose(wide.std**2 - plain.std**2, extra, rtol=0.02)


@pytest.mark.slow
def test_a_structural_var_far_ahead_has_the_error_of_its_mean():
    fit = cj.fit_svarma(np.random.default_rng(0).standard_t(5, (200, 2)), (1, 0))
    extra = fit.forecast(30, estimation_error=True).cov[-1] - fit.forecast(30).cov[-1]
    np.testing.assert_allclose(extra, fit.cov[-2:, -2:], rtol=1e-4)
    assert returned(fit.forecast(30)).warnings == fit.forecast(30).warnings
