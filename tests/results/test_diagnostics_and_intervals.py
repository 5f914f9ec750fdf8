"""Diagnostics, Wald tests, the delta method and profile intervals of a fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import carmajax as cj
from carmajax.inference import whiteness
from carmajax.inference.curvature import analyse
from carmajax.inference.scores import Residuals
from tests.oracles import BIVARIATE, M, T, finite_difference

CORRELATION_TESTS = ("portmanteau", "grenander_rosenblatt", "cramer_von_mises")


@pytest.fixture(scope="module")
def y():
    return np.asarray(cj.simulate(M, 500, key=0))


@pytest.fixture(scope="module")
def fit(y):
    return cj.fit(y, (2, 1))


def test_the_statistics_are_those_of_statsmodels(fit):
    diagnostic = pytest.importorskip("statsmodels.stats.diagnostic")
    found, white = fit.diagnostics(lags=12), fit.residuals
    np.testing.assert_allclose(found.normality[:2], stats.jarque_bera(white), rtol=1e-9)
    squares, plain = (diagnostic.acorr_ljungbox(x, [12]).lb_stat.item() for x in (white**2, white))
    np.testing.assert_allclose(found.squares.statistic, squares * 500 / 502, rtol=1e-9)
    np.testing.assert_allclose(found.portmanteau.statistic, plain, rtol=0.03)
    assert found == fit.diagnostics(lags=12) != fit.diagnostics(lags=12, key=1)
    assert found.to_frame().pvalue.min() > 0.01 and "Grenander" in repr(found)


def test_the_spectral_statistics_are_those_of_the_integrated_periodogram():
    white = np.random.default_rng(0).normal(size=(256, 1))
    nothing = np.zeros((1, *white.shape))
    draws = whiteness.correlation_draws(Residuals(white, nothing, nothing), white == white, 5, 0)
    power = abs(np.fft.rfft(white[:, 0], 4096)[1:]) ** 2
    bridge = np.sqrt(128) * (np.cumsum(power) / power.sum() - np.arange(1, 2049) / 2048)
    found = [whiteness.grenander_rosenblatt(draws), whiteness.cramer_von_mises(draws)]
    expected = [abs(bridge).max(), np.mean(bridge**2)]
    np.testing.assert_allclose([x.statistic for x in found], expected, rtol=0.08)
    np.testing.assert_allclose(found[0].pvalue, stats.kstwobign.sf(expected[0]), atol=0.1)


def test_a_wrong_model_is_rejected(y):
    echo = y + 0.7 * np.roll(y, 5)
    found = cj.fit(echo, (2, 1)).diagnostics()
    assert all(getattr(found, name).pvalue < 0.01 for name in CORRELATION_TESTS)


def test_the_delta_method_uses_the_jacobian(fit):
    def features(model):
        period = 2 * np.pi / jnp.sqrt(model.ar[1] - model.ar[0] ** 2 / 4)
        return jnp.array([[period, model.ma[0] / model.ar[1]]])

    found = fit.delta_method(features)
    jacobian = finite_difference(lambda x: features(fit.model.with_params(x)), fit.params)[0]
    np.testing.assert_allclose(found.cov, jacobian @ fit.cov @ jacobian.T, rtol=1e-7)
    assert found.stderr.shape == (1, 2) and found.conf_int().shape == (1, 2, 2)
    np.testing.assert_allclose(fit.delta_method(lambda m: m.params).conf_int(), fit.conf_int())


@pytest.mark.slow
def test_poles_and_spectra_have_delta_method_errors(fit):
    def features(model):
        return jnp.append(model.spectral_density([0.5, 1.4]), -1 / model.poles[0].real)

    jacobian = finite_difference(lambda x: features(fit.model.with_params(x)), fit.params)
    expected = jacobian @ fit.cov @ jacobian.T
    np.testing.assert_allclose(fit.delta_method(features).cov, expected, rtol=1e-6)


def test_wald_tests(fit):
    ratio = (fit.params[0] - 0.5) / fit.stderr[0]
    np.testing.assert_allclose(
        fit.wald_test({"a1": 0.5}), [ratio**2, 2 * stats.norm.sf(abs(ratio)), 1]
    )
    named = fit.wald_test({"a1": 0.6, "a2": 2.0})
    repeated = fit.wald_test(lambda m: jnp.append(m.ar - M.ar, m.ar.sum() - 2.6))
    np.testing.assert_allclose(repeated, named, rtol=1e-8)
    with pytest.raises(ValueError, match="contradict"):
        fit.wald_test(lambda m: m.ar[0] - np.array([0.5, 0.7]))
    with pytest.raises(ValueError, match="not a parameter"):
        fit.wald_test({"a3": 0.0})
    with pytest.raises(ValueError, match="free parameter"):
        fit.wald_test({})
    with pytest.raises(TypeError, match="dict"):
        fit.wald_test("a1 = 0")
    with pytest.raises(TypeError, match="real"):
        fit.delta_method(lambda m: 1j * m.ar)
    with pytest.raises(ValueError, match="lags"):
        fit.diagnostics(lags=400)


def test_undetermined_parameters_give_no_derived_errors():
    lost = cj.fit(cj.simulate(cj.CARMA([3.0, 2.0], [1.0, 1.0]), 500, key=0, dt=0.2), (2, 1))
    errors = lost.delta_method(lambda m: jnp.array([m.ar[0], m.mean])).stderr
    assert np.isnan(errors[0]) and errors[1] > 0
    with pytest.raises(ValueError, match="does not determine"):
        lost.wald_test({"a1": 1.0})


def test_a_profile_of_the_mean_is_near_the_wald_interval(fit):
    np.testing.assert_allclose(
        fit.profile_interval("mean"), fit.conf_int()[4], atol=0.02 * fit.stderr[4]
    )


@pytest.mark.slow
def test_the_ends_of_a_profile_lie_at_the_critical_ratio(y):
    fit = cj.fit(y, (2, 1), cov_type="hessian")
    for index in (0, 2):
        for end in fit.profile_interval(fit.param_names[index], level=0.9):

            def negative(rest, index=index, end=end):
                return -float(cj.loglik(fit.model.with_params(np.insert(rest, index, end)), y))

            start = np.delete(fit.params, index)
            least = optimize.minimize(negative, start, method="Nelder-Mead", tol=1e-7).fun
            np.testing.assert_allclose(2 * (fit.loglik + least), stats.chi2.ppf(0.9, 1), atol=2e-3)


@pytest.mark.slow
def test_profiles_at_a_boundary_and_of_a_single_parameter(y):
    model = cj.CARMA([0.1], [1.0])
    walk = np.asarray(cj.simulate(model, 500, key=1))
    lower, upper = cj.fit(walk, (1, 0), jitter=True).profile_interval("jitter")
    assert abs(lower) < 1e-5 < upper < 0.3
    alone = cj.fit(walk, (1, 0), mean=False, fixed={"b0": 1.0}, cov_type="hessian")
    for end in alone.profile_interval("a1"):
        fall = alone.loglik - cj.loglik(cj.CARMA([end], [1.0]), walk)
        np.testing.assert_allclose(2 * fall, stats.chi2.ppf(0.95, 1), atol=1e-3)
    with pytest.raises(ValueError, match="was fixed"):
        alone.profile_interval("b0")
    with pytest.raises(ValueError, match="qml"):
        cj.fit(y, (2, 1), method="whittle").profile_interval("a1")


def test_a_profile_that_never_falls_has_an_infinite_end():
    noise = np.random.default_rng(0).normal(size=300)
    lower, upper = cj.fit(noise, (1, 0)).profile_interval("a1")
    assert 1 < lower < 4 and upper == np.inf


def test_a_profile_tells_of_a_fit_that_is_no_maximum(fit, y):
    with pytest.raises(ValueError, match="not the maximum"):
        fit.apply(2 * y).profile_interval("a1")


@pytest.mark.slow
def test_diagnostics_of_irregular_and_partly_missing_series():
    y = np.array(cj.simulate(BIVARIATE, t=T, key=0, yerr=0.1))
    y[::3, 1], y[5] = np.nan, np.nan
    found = cj.fit(y, model=BIVARIATE, t=T, yerr=0.1, starts=1).diagnostics(lags=5)
    assert found.to_frame().pvalue.min() > 0.01 and (found.squares.df, found.normality.df) == (
        20,
        4,
    )


@pytest.mark.parametrize(
    ("bend", "slope", "cause"),
    [(5.0, 1e-6, "fold"), (0.01, 1e-6, "fold"), (0.01, 0.01, "singular")],
)
def test_a_fold_is_told_from_a_ridge(bend, slope, cause):
    found = analyse(np.array([slope, 0]), np.diag([1e4, bend]), np.diag([1e4, 0]), np.eye(2), True)
    assert found.causes == {cause} and found.undetermined.tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qml", "whittle"])
def test_a_fit_names_what_it_cannot_determine(method):
    ou = cj.StateSpace([[-0.5]], [[1.0]], [[1.0]], 1.0)
    redundant = cj.fit(cj.simulate(ou, 500, key=0), model=ou, method=method, starts=1)
    assert np.isnan(redundant.stderr).tolist() == [False, True, True, True]
    assert "not identified" in redundant.warnings[0]
    # A differenced series asks for a zero at the origin, which is its own mirror image.
    folded = cj.fit(np.diff(np.random.default_rng(0).normal(size=501)), (2, 1), method=method)
    assert np.isnan(folded.stderr[2]) and "imaginary axis" in folded.warnings[0]
