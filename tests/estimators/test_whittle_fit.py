"""Whittle fits, against the objective that they should minimise and against QML."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import carmajax as cj
from carmajax.api.arguments import specify
from carmajax.core.tasks import run
from carmajax.data.observations import observe
from carmajax.estimators import wide
from carmajax.estimators.methods import spectra
from carmajax.estimators.preparation import make_problem
from tests.oracles import BIVARIATE, M, T, dense_loglik, finite_difference, from_poles


def draw(model, n, key=0, **keywords):
    return np.asarray(cj.simulate(model, n, key=key, **keywords))


def distance_from_minimum(fit, y, **keywords):
    """A Newton step on the public objective, in standard errors."""

    def objective(params):
        return cj.whittle_objective(fit.model.with_params(params), y, **keywords)

    gradient = finite_difference(objective, fit.params, step=1e-3 * fit.stderr.min())
    return abs(0.5 * len(y) * fit.cov @ gradient / fit.stderr).max()


@pytest.mark.parametrize("taper", [None, pytest.param(0.3, marks=pytest.mark.slow)])
def test_the_fit_minimises_the_whittle_function(taper):
    y = draw(M, 2000)
    fit = cj.fit(y, (2, 1), mean=False, method="whittle", taper=taper)
    assert fit.converged and not fit.warnings and "Whittle" in fit.summary()
    assert distance_from_minimum(fit, y, taper=taper) < 1e-4
    np.testing.assert_allclose(fit.loglik, dense_loglik(fit.model, y), rtol=1e-10)
    limit = np.sqrt(np.diag(cj.asymptotic_covariance(M)) / 2000)
    np.testing.assert_allclose(fit.stderr, limit, rtol=0.3)


@pytest.mark.slow
def test_units_do_not_matter():
    y = draw(M, 2000)
    fit = cj.fit(y, (2, 1), method="whittle")
    other = cj.fit(1e9 + 1e7 * y, (2, 1), dt=100.0, method="whittle")
    factors = np.array([1e-2, 1e-4, 1e4, 1e6, 1e7])
    np.testing.assert_allclose(other.params, fit.params * factors + [0, 0, 0, 0, 1e9], rtol=1e-5)
    np.testing.assert_allclose(other.stderr, fit.stderr * factors, rtol=1e-4)
    np.testing.assert_allclose(fit.params[-1], y.mean(), atol=1e-7)


@pytest.mark.slow
def test_leakage_draws_a_warning_and_a_taper_cures_it():
    model = from_poles([-0.02, -0.05], [0.01])
    y = draw(model, 2000)
    assert any("leakage" in x for x in cj.fit(y, (2, 1), method="whittle").warnings)
    tapered = cj.fit(y, (2, 1), method="whittle", taper=0.2)
    assert tapered.loglik > dense_loglik(model, y) - 1


@pytest.mark.slow
def test_cancelling_roots_get_no_confident_errors():
    fit = cj.fit(draw(cj.CARMA([3.0, 2.0], [1.0, 1.0]), 2000, dt=0.2), (2, 1), method="whittle")
    assert np.isnan(fit.stderr[:4]).all() and any("cancel" in x for x in fit.warnings)


@pytest.mark.slow
def test_centring_leaves_no_notch_at_frequency_zero():
    y = draw(cj.CARMA([1.0], [1.0]), 2000, dt=0.01)
    grid = spectra.transform(make_problem(specify((2, 1)), observe(y)), None).ordinates
    assert grid.share[0] == 0 and grid.share[1] == 1 / 2000
    fit = cj.fit(np.random.default_rng(0).normal(size=2000), (2, 1), method="whittle")
    np.testing.assert_allclose(fit.stderr[-1], 2000**-0.5, rtol=0.25)


def test_data_without_a_periodogram_are_pointed_to_qml():
    y = draw(M, 500)[:200]
    for method in ("whittle", "adjusted_whittle"):
        with pytest.raises(ValueError, match='irregular.*method="qml"'):
            cj.fit(y, (2, 1), t=T, method=method)
        with pytest.raises(ValueError, match='row 7.*missing.*method="qml"'):
            cj.fit(np.where(np.arange(200) == 7, np.nan, y), (2, 1), method=method)
    with pytest.raises(ValueError, match="yerr differs"):
        cj.fit(y, (2, 1), yerr=np.linspace(0.1, 0.2, 200), method="whittle")
    with pytest.raises(ValueError, match="single series"):
        cj.fit(y.reshape(-1, 2), indices=(1, 1), method="adjusted_whittle")
    with pytest.raises(TypeError, match="debiased"):
        cj.fit(y, (2, 1), method="whittle", debiased="yes")


@pytest.mark.parametrize(
    "model",
    [M, from_poles([-2e-4 + 2j, -2e-4 - 2j], [1, 1]), from_poles([-1e-3, -1e-2], [1e-3, 1e-2])],
)
def test_the_coarse_landscape_finds_the_truth_in_a_long_series(model):
    problem = make_problem(specify((2, 1), mean=False), observe(draw(model, 50_000)))
    z = run(wide.search(problem, spectra.coarse_objective)).solutions[0].z
    error = problem.layout.params(problem.layout.canonical(z))[:4] - np.asarray(model.params)
    assert 50_000 * error @ np.asarray(cj.fisher_information(model)) @ error < 25


@pytest.mark.slow
def test_a_long_series_with_a_sharp_peak():
    y = draw(from_poles([-1e-3 + 1j, -1e-3 - 1j], [1.0, 0.5]), 200_003)
    fit = cj.fit(y, (2, 1), mean=False, method="whittle", cov_type="hessian")
    assert fit.converged and distance_from_minimum(fit, y) < 1e-3


@pytest.mark.slow
def test_the_debiased_fit_minimises_its_objective_and_removes_the_bias():
    model = from_poles([-0.05 + 0.2j, -0.05 - 0.2j], [0.1])
    paths = draw(model, 400, paths=60)
    plain, debiased, tapered = (
        [cj.fit(y, (2, 0), mean=False, method="whittle", **keywords) for y in paths]
        for keywords in ({}, {"debiased": True}, {"taper": 0.2})
    )
    assert distance_from_minimum(debiased[0], paths[0], debiased=True) < 1e-3
    bias = [np.mean([fit.params[2] for fit in x]) / 0.1 - 1 for x in (plain, debiased, tapered)]
    print("relative bias of b0: plain, debiased, tapered", bias)
    assert bias[0] > 0.2 and max(map(abs, bias[1:])) < bias[0] / 3


def tied_ou(theta):
    return cj.CARMA(-theta, [1.0])


@pytest.mark.slow
def test_the_adjusted_fit_ignores_a_wrong_driver_variance():
    y = 5 * draw(cj.CARMA([0.5], [1.0]), 2000)
    fit = cj.fit(y, model=cj.Parametric(tied_ou, [-1.0]), method="adjusted_whittle")
    # The adjusted function of an OU process is minimised by the lag-one autocorrelation.
    np.testing.assert_allclose(fit.params, np.log(y[1:] @ y[:-1] / (y @ y)), rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.expm1(1.0) / 2000), rtol=0.15)
    assert fit.converged and not fit.warnings


@pytest.mark.slow
def test_the_adjusted_fit_takes_a_free_scale_from_the_innovations():
    y = draw(M, 2000)
    fit = cj.fit(y, (2, 1), mean=False, method="adjusted_whittle")
    objective = jax.jit(lambda x: cj.whittle_objective(M.with_params(x), y, adjusted=True))
    best = optimize.minimize(objective, M.params, method="Nelder-Mead", tol=1e-10)
    np.testing.assert_allclose(objective(fit.params), best.fun, rtol=1e-10)
    whittle = cj.fit(y, (2, 1), mean=False, method="whittle")
    np.testing.assert_allclose(fit.params, whittle.params, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, whittle.stderr, rtol=1e-4)


def noisy_ar(x):
    return cj.DiscreteStateSpace(x[0], 1.0, jnp.exp(x[1]), S=jnp.exp(x[2]), mean=x[3])


AR = cj.Parametric(noisy_ar, [0.8, 0.0, 0.0, 5.0])
PAIR = cj.DiagonalCARMA([[0.5], [1.0]], [[1.0], [3.0]], [[1, 0.6], [0.6, 1]])
WAVE = np.sin(np.arange(2000.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shift", "keywords"),
    [
        (BIVARIATE, 3.0, {"indices": (1, 2)}),
        (PAIR, 0.0, {"order": (1, 0), "diagonal": True}),
        (AR, 0.0, {"model": AR}),
        (
            M,
            2 * WAVE + 1e-3 * np.arange(2000),
            {"order": (2, 1), "regressors": WAVE, "trend": True},
        ),
        (M, 0.0, {"order": (2, 1), "fixed": {"a2": 2.0, "mean": 0.01}}),
        (cj.CARMA([0.1], [1.0]), WAVE * 0, {"order": (1, 0), "jitter": True, "yerr": 0.5}),
    ],
    ids=["echelon", "diagonal", "discrete", "regression", "fixed", "jitter"],
)
def test_every_family_agrees_with_qml(model, shift, keywords):
    y = draw(model, 2000, yerr=1.0 if "jitter" in keywords else None) + shift
    fit, exact = cj.fit(y, method="whittle", **keywords), cj.fit(y, **keywords)
    assert fit.converged and not fit.warnings and 0 <= exact.loglik - fit.loglik < 0.2
    assert np.all(abs(fit.params - exact.params) <= 0.5 * exact.stderr)
    np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=0.1)
