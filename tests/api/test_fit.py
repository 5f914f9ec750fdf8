"""What `fit` estimates, and its options."""

import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import carmajax as cj
from tests.oracles import BIVARIATE, M, T, dense_covariance, dense_loglik, finite_difference

Y = np.asarray(cj.simulate(M, 500, key=0)) + 3.0
NOISY = np.asarray(cj.simulate(M, key=1, t=T, yerr=0.2))


@pytest.fixture(scope="module")
def fit():
    return cj.fit(Y, order=(2, 1))


def assert_at_dense_optimum(fit, loglik):
    """The gradient of an independent likelihood vanishes, in units of the standard errors."""
    free = fit.stderr > 0
    steps = np.diag(fit.stderr)[:, free]
    assert fit.loglik == pytest.approx(loglik(fit.params), abs=1e-7)
    gradient = finite_difference(
        lambda u: loglik(fit.params + steps @ u), np.zeros(free.sum()), 0.01
    )
    assert np.abs(gradient).max() < 1e-3


def test_estimate_and_criteria(fit):
    assert fit.param_names == ["a1", "a2", "b0", "b1", "mean"]
    assert np.all(abs(fit.params - [0.6, 2, 1, 0.5, 3]) < 4 * fit.stderr)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 10)
    assert fit.aicc == pytest.approx(fit.aic + 60 / 494)
    assert fit.bic == pytest.approx(-2 * fit.loglik + 5 * np.log(500))
    np.testing.assert_allclose(
        np.diff(fit.conf_int(0.9)).ravel(), 2 * 1.644854 * fit.stderr, rtol=1e-6
    )
    assert fit.to_frame().loc["a2", "estimate"] == fit.params[1]
    assert fit.residuals.shape == (500,) and fit.residuals.std() == pytest.approx(1, abs=0.01)
    np.testing.assert_array_equal(cj.fit(Y, order=(2, 1)).params, fit.params)


def test_covariances_match_finite_differences(fit):
    def loglik(params, rows=500):
        y = np.where(np.arange(500) < rows, Y, np.nan)
        return float(cj.loglik(fit.model.with_params(params), y))

    hessian = finite_difference(lambda x: finite_difference(loglik, x, 1e-3), fit.params, 1e-3)
    bread = np.linalg.inv(-hessian)
    np.testing.assert_allclose(
        cj.fit(Y, (2, 1), cov_type="hessian").cov, bread, rtol=1e-4, atol=1e-9
    )

    def terms(params):
        factor = np.linalg.cholesky(
            dense_covariance(fit.model.with_params(params), np.arange(500.0))
        )
        return -0.5 * np.linalg.solve(factor, Y - params[-1]) ** 2 - np.log(factor.diagonal())

    scores = finite_difference(terms, fit.params)
    opg = np.linalg.inv(scores.T @ scores)
    np.testing.assert_allclose(cj.fit(Y, (2, 1), cov_type="opg").cov, opg, rtol=1e-4, atol=1e-9)

    order = int((500 / np.log(500)) ** (1 / 3))
    past = np.hstack([scores[order - k : -k] for k in range(1, order + 1)])
    slopes = np.linalg.lstsq(past, scores[order:])[0]
    errors = scores[order:] - past @ slopes
    response = np.linalg.inv(np.eye(5) - slopes.reshape(order, 5, 5).sum(axis=0).T)
    meat = 500 * response @ (errors.T @ errors / (len(past) - past.shape[1])) @ response.T
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-3)


def test_a_short_sample_falls_back_and_says_so():
    fit = cj.fit(np.where(np.arange(500) < 30, Y, np.nan), order=(2, 1))
    assert fit.cov_type == "hessian" and "too few for sandwich" in " ".join(fit.warnings)


@pytest.mark.slow
def test_jitter_trend_and_regressors():
    x = np.random.default_rng(2).normal(5, 2, 200)
    y = NOISY + 1.0 + 0.01 * T - 0.5 * x
    fit = cj.fit(y, (2, 0), t=T, yerr=0.05, jitter=True, trend=True, regressors=x)
    assert fit.param_names == ["a1", "a2", "b0", "mean", "trend", "beta[0]", "jitter"]

    def loglik(p):
        model = fit.model.with_params(p[:4])
        return dense_loglik(model, y - p[4] * T - p[5] * x, T, np.sqrt(0.05**2 + p[6]))

    assert_at_dense_optimum(fit, loglik)
    assert np.all(abs(fit.params[4:6] - [0.01, -0.5]) < 4 * fit.stderr[4:6])


def test_fixed_parameters(fit):
    held = cj.fit(Y, order=(2, 1), fixed={"a2": 2.1, "mean": 3.0})
    assert held.params[[1, 4]].tolist() == [2.1, 3.0] and held.stderr[[1, 4]].tolist() == [0, 0]
    assert held.aic == pytest.approx(-2 * held.loglik + 6) and "fixed" in held.summary()
    assert np.all(held.params > 0) and held.loglik < fit.loglik

    def negative(x):
        return -float(cj.loglik(cj.CARMA([abs(x[0]), 2.1], x[1:], 3.0), Y))

    assert held.loglik == pytest.approx(-optimize.minimize(negative, [0.6, 1, 0.5]).fun, abs=1e-5)


def test_a_model_gives_the_structure_and_a_start(fit):
    mirrored = cj.CARMA([0.7, 1.8], [-1.0, 0.4])
    single = cj.fit(Y, model=mirrored, mean=True, starts=1)
    np.testing.assert_allclose(single.params, fit.params, rtol=1e-5)
    no_mean = cj.fit(Y, model=mirrored, starts=1)
    assert no_mean.model.mean is None and "mean is taken as zero" in " ".join(no_mean.warnings)


def oscillator(theta):
    return cj.CARMA([theta[0] / theta[1], theta[0] ** 2], theta[2:4], theta[4])


@pytest.mark.slow
def test_parametric_model_in_awkward_units(fit):
    model = cj.Parametric(oscillator, [1.0, 1.0, 3e9, 1e9, 0.0], ["w", "Q", "b0", "b1", "level"])
    own = cj.fit(1e9 * Y, model=model)
    assert own.loglik == pytest.approx(fit.loglik - 500 * np.log(1e9), abs=1e-5) and own.converged
    assert own.stderr[0] == pytest.approx(fit.stderr[1] / (2 * np.sqrt(fit.params[1])), rel=1e-3)


@pytest.mark.slow
def test_discrete_model_equals_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    y = np.asarray(cj.simulate(cj.CARMA([0.2], [1.0]), 500, key=3, yerr=0.7))
    start = cj.DiscreteStateSpace(0.3, 1.0, 1.0, S=1.0)
    fit = cj.fit(y, model=start, fixed={"H[0,0]": 1.0})
    peer = SARIMAX(y, order=(1, 0, 0), measurement_error=True).fit(disp=False, pgtol=1e-9)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-4)
    loose = cj.fit(y, model=start)
    assert np.isnan(loose.stderr).tolist() == [False, True, True, False]
    assert "not identified" in " ".join(loose.warnings)


@pytest.mark.slow
def test_mcarma_is_minimum_phase_in_any_units():
    y = np.asarray(cj.simulate(BIVARIATE, 2000, key=4))
    fit = cj.fit(y, indices=(1, 2))
    assert np.all(abs(fit.params[:10] - BIVARIATE.params) < 4 * fit.stderr[:10])
    assert fit.converged and not fit.warnings and np.all(fit.model.zeros.real < 0)
    scale = np.array([1e-4, 1e7])
    other = cj.fit(y * scale, indices=(1, 2), dt=86400.0)
    assert other.loglik == pytest.approx(fit.loglik - 2000 * np.log(scale).sum(), abs=1e-6)
    assert other.loglik == pytest.approx(
        float(cj.loglik(other.model, y * scale, dt=86400.0)), abs=1e-6
    )
    np.testing.assert_allclose(other.model.poles * 86400, fit.model.poles, rtol=1e-5)
    np.testing.assert_allclose(other.params / other.stderr, fit.params / fit.stderr, rtol=1e-4)


@pytest.mark.slow
def test_diagonal_model():
    truth = cj.DiagonalCARMA(
        [[0.6, 2], [1.0, 0.2]], [[1, 0.5], [2, 1]], [[1, -0.7], [-0.7, 1]], [1, 2]
    )
    y = np.array(cj.simulate(truth, key=5, t=T, yerr=0.05))
    y[::3, 1] = np.nan
    fit = cj.fit(y, order=(2, 1), diagonal=True, t=T, yerr=0.05)
    assert isinstance(fit.model, cj.DiagonalCARMA) and fit.loglik > dense_loglik(truth, y, T, 0.05)
    assert_at_dense_optimum(fit, lambda p: dense_loglik(fit.model.with_params(p), y, T, 0.05))
    again = cj.fit(y, model=truth, t=T, yerr=0.05, starts=1)
    assert again.loglik <= fit.loglik + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)])
def test_optax_optimisers(fit, optimizer):
    other = cj.fit(Y, order=(2, 1), optimizer=optimizer)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-3) and other.converged


@pytest.mark.slow
def test_errors_of_a_long_series_match_the_information():
    fit = cj.fit(cj.simulate(M, 100_000, key=6), order=(2, 1), mean=False)
    bound = np.sqrt(np.diag(np.linalg.inv(cj.fisher_information(M))) / 100_000)
    np.testing.assert_allclose(fit.stderr, bound, rtol=0.05)
    assert np.all(abs(fit.params - M.params) < 4 * bound) and not fit.warnings


def test_a_second_fit_compiles_nothing(fit, caplog):
    with jax.log_compiles():
        cj.fit(Y[:450] * 7, order=(2, 1), dt=0.3, mean=True)
    assert not [r for r in caplog.records if "Compiling" in r.message]
