"""MA roots on either side of the unit circle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import carmajax as cj
from carmajax.svarma.estimation import mirrors
from tests.shared_data import shared

slow = pytest.mark.slow


def model_with(*ma):
    ar, mixing = [[0.6, 0], [0.2, 0.4]], [[1, 0.5], [-0.3, 1]]
    return cj.SVARMA(ar, np.diag(ma), mixing, [1, 1], "t", [0, 0], invertible=False)


TRUTH = model_with(2.0, 0.3)


def test_the_likelihood_undoes_each_root_in_its_own_direction():
    y = np.random.default_rng(0).normal(size=(60, 2))
    driven = y[1:] - y[:-1] @ np.asarray(TRUTH.ar[0]).T
    u = np.zeros((60, 2))
    for i in reversed(range(58)):
        u[i, 0] = (driven[i + 1, 0] - u[i + 1, 0]) / 2
    for i in range(59):
        u[i, 1] = driven[i, 1] - 0.3 * u[i - 1, 1]
    shocks = np.linalg.solve(TRUTH.impact, u[:59].T)
    expected = stats.t(5, scale=0.6**0.5).logpdf(shocks).sum() - 59 * np.log(2 * 1.15)
    assert float(cj.loglik(TRUTH, y)) == pytest.approx(expected, abs=1e-9)


@given(st.integers(0, 10**6))
def test_a_mirror_image_has_the_same_spectrum(seed):
    rng = np.random.default_rng(seed)
    ma, impact = 0.5 * rng.normal(size=(2, 2, 2)), np.eye(2) + 0.3 * rng.normal(size=(2, 2))

    def spectrum(ma, root):
        response = np.fft.rfft(np.concatenate([np.eye(2)[None], ma]), 16, axis=0) @ root
        return response @ response.conj().mT

    flip = next(mirrors._flips(ma))
    image = mirrors._flipped(ma, impact, flip)
    np.testing.assert_allclose(spectrum(*image), spectrum(ma, impact), atol=1e-6)
    assert abs(mirrors.lags.roots(-image[0]) - 1 / flip.roots[0]).min() < 1e-5


def test_it_has_to_be_asked_for():
    with pytest.raises(ValueError, match="give invertible=False"):
        cj.SVARMA(None, [2.0], [[1.0]], [1.0])
    y = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.raises(ValueError, match="not invertible"):
        cj.fit_svarma(y, model=TRUTH, invertible=True)
    with pytest.raises(ValueError, match="invertible=False needs shocks"):
        cj.fit_svarma(y, (1, 1), "gaussian", invertible=False)


@slow
def test_the_reference_fit():
    y = np.loadtxt(shared("macro/noninvertible.csv"), delimiter=",")
    usual, fit = cj.fit_svarma(y, (1, 1)), cj.fit_svarma(y, (1, 1), invertible=False)
    assert usual.loglik == pytest.approx(-3601.319, abs=1e-3) and "invertible" in usual.warnings[0]
    assert fit.loglik == pytest.approx(-3548.5181, abs=1e-4) and not fit.warnings
    np.testing.assert_allclose(fit.irf(0)[0], [[0.951, 0.508], [-0.277, 1.018]], atol=1e-3)


@slow
@pytest.mark.parametrize("ma", [(2.0, 0.3), (0.5, 0.3), (2.0, 0.5), (2.0, -2.5)])
def test_the_right_side_is_found(ma):
    outside, right, warned = np.sum(np.abs(ma) > 1), 0, 0
    for y in np.asarray(cj.simulate(model_with(*ma), 1000, key=2, paths=20)):
        right += np.sum(abs(cj.fit_svarma(y, (1, 1), invertible=False).model.zeros) > 1) == outside
        warned += any("invertible" in x for x in cj.fit_svarma(y, (1, 1)).warnings)
    print(right, warned)
    assert right >= 19 and (warned >= 18 if outside else warned == 0)


@slow
def test_all_that_follows_a_fit(tmp_path):
    y = np.asarray(cj.simulate(TRUTH, 1000, key=0))
    cj.fit_svarma(y, max_order=(1, 1), invertible=False).save(tmp_path / "fit")
    fit = cj.load(tmp_path / "fit")
    assert fit.model.order == (1, 1) and fit.loglik == pytest.approx(float(cj.loglik(fit.model, y)))
    assert abs(fit.irf(6) - TRUTH.irf(6)).max() < 0.35
    history = fit.historical_decomposition()
    np.testing.assert_allclose(
        history.baseline[50:] - np.asarray(fit.model.mean)[None], 0, atol=1e-6
    )
    ahead = fit.forecast(2)
    filtered = cj.kalman_filter(fit.model.state_space(), np.vstack([y, ahead.mean[:1]]))
    np.testing.assert_allclose(filtered.innovations[-1], 0, atol=1e-8)
    assert filtered.variances[-1, 0] == pytest.approx(ahead.std[0, 0] ** 2)
    replicates = fit.bootstrap(100, key=0)
    assert (replicates.replicates[:, fit.param_names.index("ma1[0,0]")] > 1).all()
    assert np.all(abs(np.log(replicates.stderr / fit.stderr)) < 0.7)
    assert fit.lr_test({"ma1[0,1]": 0.0}).pvalue > 0.001 and fit.backtest().rmse[0] < 2.6


@slow
def test_the_intervals_cover():
    study = cj.monte_carlo(TRUTH, n=1000, replications=200, key=0, engine="threads")
    print(study.summary())
    assert not study.failures and study.coverage.min() > 0.95 - 3.5 * 0.0154
