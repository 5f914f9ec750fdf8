"""The Kalman likelihood against dense algebra and other programs."""

import celerite2
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import carmajax as cj
from carmajax.core.compiled import compiled
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.likelihood.series import make_series
from carmajax.models.base import system_of
from tests.oracles import (
    BIVARIATE,
    M,
    T,
    dense_loglik,
    finite_difference,
    from_poles,
    random_carma,
    random_state_space,
)

SEEDS = st.integers(0, 2**32 - 1)
Y = np.random.default_rng(0).normal(size=200)


def design(rng, series, rows=40):
    t = rng.permutation(np.cumsum(rng.uniform(0.3, 2.0, rows)))
    y = np.where(rng.random((rows, series)) < 0.2, np.nan, rng.normal(size=(rows, series)))
    return t, y, rng.uniform(0.1, 0.5, (rows, series))


@pytest.mark.parametrize(
    "p", [pytest.param(p, marks=[pytest.mark.slow] * (p > 4)) for p in range(1, 7)]
)
@given(seed=SEEDS, noise=st.sampled_from([1.0, 1e-4]))
def test_carma_equals_dense(p, seed, noise):
    rng = np.random.default_rng(seed)
    model = random_carma(rng, p)
    t, _, yerr = design(rng, 1)
    t, yerr = 2 * t, noise * yerr
    y = rng.normal(size=len(t)) * 0.1 + float(model.mean)
    expected = dense_loglik(model, y, t, yerr)
    assert cj.loglik(model, y, t=t, yerr=yerr) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("states", "series"), [(3, 2), (6, 3)])
@given(seed=SEEDS, noise=st.sampled_from([1.0, 0.0]), regular=st.booleans())
def test_several_series_equal_dense(states, series, seed, noise, regular):
    rng = np.random.default_rng(seed)
    model = random_state_space(rng, states, series)
    t, y, yerr = design(rng, series)
    t = 0.75 * np.arange(len(t)) if regular else t
    expected = dense_loglik(model, y, t, noise * yerr)
    assert cj.loglik(model, y, t=t, yerr=noise * yerr) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "dt", "yerr"),
    [
        (M, 1.0, 0.0),
        (M, 0.125, 0.3),
        (cj.CARMA([0.6, 2.0], [1e-4, 0.5]), 0.125, 0.0),  # the filter takes ages to settle
        (cj.CARMA([0.6, 2.0], [-1.0, 0.5]), 1.0, 0.0),
        (BIVARIATE, 1.0, 0.0),
    ],
)
def test_corrected_steady_state_is_exact(model, dt, yerr):
    y = np.asarray(cj.simulate(model, 600, key=1, dt=dt, yerr=yerr))
    expected = dense_loglik(model, y, dt * np.arange(600), yerr)
    assert cj.loglik(model, y, dt=dt, yerr=yerr) == pytest.approx(expected, rel=1e-10)


def test_steady_state_version_equals_a_plain_filter():
    y = np.asarray(cj.simulate(BIVARIATE, 600, key=2))
    space = jax.tree.map(np.asarray, BIVARIATE.state_space())
    f, c = linalg.expm(space.A), space.C
    stationary = linalg.solve_continuous_lyapunov(space.A, -space.B @ space.cov @ space.B.T)
    omega = linalg.solve_discrete_are(f.T, c.T, stationary - f @ stationary @ f.T, np.zeros((2, 2)))
    v = c @ omega @ c.T
    state, errors = np.zeros(3), []
    for row in y:
        errors.append(row - c @ state)
        state = f @ state + f @ omega @ c.T @ np.linalg.solve(v, errors[-1])
    expected = stats.multivariate_normal(cov=v).logpdf(errors).sum()
    assert cj.loglik(BIVARIATE, y, steady_state=True) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ValueError, match="steady_state"):
        cj.loglik(M, Y, t=T, steady_state=True)


@pytest.mark.parametrize("t", [np.arange(60), 2 * np.arange(600), np.arange(60) ** 2])
def test_discrete_model_with_correlated_noises(t):
    rng = np.random.default_rng(3)
    root = rng.normal(size=(3, 3))
    joint = root @ root.T
    model = cj.DiscreteStateSpace(
        [[0.9, 0.3], [-0.2, 0.8]], [[1, 0.5]], joint[:2, :2], joint[:2, 2:], joint[2:, 2:], 1.0
    )
    y = rng.normal(size=len(t))
    assert cj.loglik(model, y, t=t) == pytest.approx(dense_loglik(model, y, t), rel=1e-10)


def test_agrees_with_statsmodels():
    loading = np.array([1.0, 0.4])
    model = cj.DiscreteStateSpace([[0.5, 1], [-0.3, 0]], [[1, 0]], 2 * np.outer(loading, loading))
    expected = SARIMAX(Y, order=(2, 0, 1)).loglike(np.array([0.5, -0.3, 0.4, 2.0]))
    assert cj.loglik(model, Y) == pytest.approx(expected, rel=1e-9)


def test_agrees_with_celerite2():
    process = celerite2.GaussianProcess(celerite2.terms.SHOTerm(S0=0.3, w0=1.5, Q=2.0))
    process.compute(T, yerr=0.2)
    model = cj.CARMA([1.5 / 2.0, 1.5**2], [np.sqrt(2 * 0.3) * 1.5**2])
    assert cj.loglik(model, Y, t=T, yerr=0.2) == pytest.approx(process.log_likelihood(Y), rel=1e-10)


@pytest.mark.parametrize(
    ("model", "rows", "keywords"),
    [
        (cj.CARMA([0.5], [1.0], 0.1), 200, {"t": T}),
        pytest.param(M, 200, {"t": T, "yerr": 0.2}, marks=pytest.mark.slow),
        pytest.param(BIVARIATE, 600, {}, marks=pytest.mark.slow),
    ],
)
def test_derivatives_match_finite_differences(model, rows, keywords):
    y = np.asarray(cj.simulate(model, rows, key=4, **keywords))

    def value(params):
        return cj.loglik(model.with_params(params), y, **keywords)

    gradient, hessian = jax.grad(value), jax.jit(jax.hessian(value))
    points = [model.params] + ([np.array([3.0, 2.0, 1.0, 0.2])] if model is M else [])
    for x in points:
        np.testing.assert_allclose(gradient(x), finite_difference(value, x), rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(hessian(x), finite_difference(gradient, x), rtol=1e-6, atol=1e-5)
    if model is M:
        batched = jax.vmap(gradient)(np.array(points))
        np.testing.assert_allclose(batched, [gradient(x) for x in points], rtol=1e-9)


@pytest.mark.slow
def test_gradient_in_every_input_with_error_bars():
    rng = np.random.default_rng(8)
    model = random_state_space(rng, 3, 2)
    t, y, yerr = design(rng, 2, rows=12)
    t = np.sort(t) + 40 * (np.arange(12) > 5) / np.abs(model.poles).max()
    parts = [np.asarray(model.params), y.ravel(), t, yerr.ravel()]

    def at(function, x):
        params, y, t, yerr = (x[i] for i in np.split(np.arange(len(x)), np.cumsum([26, 24, 12])))
        return function(model.with_params(params), y.reshape(12, 2), t=t, yerr=yerr.reshape(12, 2))

    x = np.concatenate(parts)
    expected = finite_difference(lambda x: at(dense_loglik, x), x)
    gradient = jax.jit(jax.grad(lambda x: at(cj.loglik, x)))(x)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("rows", "levels"), [(2000, 1), (40_000, 2)])
def test_long_series_with_error_bars_equal_the_general_filter(rows, levels):
    rng = np.random.default_rng(9)
    steps = rng.exponential(size=rows) * np.where(rng.random(rows) < 0.01, 300.0 ** (levels - 1), 1)
    series = make_series(rng.normal(size=(rows, 1)), steps, rng.uniform(0.1, 0.5, (rows, 1)))
    model = from_poles([-1e-3 + 2j, -1e-3 - 2j], [0.1, 0.05])
    function = compiled(jax.value_and_grad(lambda m, x: planned_loglik(system_of(m), x)))
    quick = function(model, series.planned(noisy=True, levels=levels))
    general = function(model, series.planned(levels=2))
    for found, expected in zip(jax.tree.leaves(quick), jax.tree.leaves(general)):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "ar",
    [
        *([2.0, 1.0 + e] for e in (0, 1e-12, -1e-12, 1e-6, -1e-6)),
        pytest.param([3.0, 3.0, 1.0], marks=pytest.mark.slow),
    ],
)
def test_repeated_roots(ar):
    model, y, t = cj.CARMA(ar, [1.0, 0.5]), Y[:40], T[:40]
    value, gradient = jax.value_and_grad(cj.loglik)(model, y, t=t)
    assert value == pytest.approx(dense_loglik(model, y, t), rel=1e-10)
    expected = finite_difference(lambda x: dense_loglik(model.with_params(x), y, t), model.params)
    np.testing.assert_allclose(gradient.params, expected, rtol=1e-7)


@pytest.mark.parametrize("yerr", [None, 0.1])
def test_stiff_model_across_a_long_gap(yerr):
    model = from_poles([-1e-3, -500], [20.0, 1.0])
    t = T + 1e5 * (np.arange(200) >= 100)
    halves = sum(
        dense_loglik(model, Y[h], t[h], yerr or 0.0) for h in (slice(100), slice(100, 200))
    )
    assert cj.loglik(model, Y, t=t, yerr=yerr) == pytest.approx(halves, rel=1e-8)


def test_equal_times():
    t, y = [0, 1, 1, 1 + 1e-9, 2], Y[:5]
    assert cj.loglik(M, y, t=t, yerr=0.1) == pytest.approx(dense_loglik(M, y, t, 0.1), rel=1e-10)
    with pytest.raises(ValueError, match="duplicate: rows 1 and 2"):
        cj.loglik(M, y, t=t)


def test_smooth_noise_free_data_keep_positive_variances():
    model = from_poles([-0.01, -1, -30], [1.0])
    y = np.asarray(cj.simulate(model, 20_000, key=5, dt=0.001))
    assert np.isfinite(y).all()
    steady = float(cj.loglik(model, y, dt=0.001))
    # A missing last value sends the same data through the full filter.
    assert cj.loglik(model, np.append(y, np.nan), dt=0.001) == pytest.approx(steady, rel=1e-8)
    # Scaling the model by c changes the log-likelihood by -n log c - (1/c² - 1) Σe²/2v.
    squares = (
        (cj.loglik(cj.CARMA(model.ar, [2.0]), y, dt=0.001) - steady + 20_000 * np.log(2)) * 8 / 3
    )
    assert squares / 20_000 == pytest.approx(1.0, abs=4 * np.sqrt(2 / 20_000))


def test_partly_missing_rows():
    y = np.random.default_rng(6).normal(size=(60, 2))
    y[np.arange(60) % 3 > 0, 1] = np.nan
    y[[0, -1]] = np.nan
    value, gradient = jax.value_and_grad(cj.loglik)(BIVARIATE, y)
    assert value == pytest.approx(dense_loglik(BIVARIATE, y), rel=1e-10)
    assert np.isfinite(gradient.params).all()


@pytest.mark.parametrize(("scale", "speed"), [(1e-15, 1.0), (1e9, 86400.0), (1.0, 1e-6)])
def test_units(scale, speed):
    poles = np.array([-0.1, -0.5 + 1j, -0.5 - 1j])
    model = from_poles(poles, [1.0, 0.5])
    changed = from_poles(poles / speed, scale * np.array([speed**-2.5, 0.5 * speed**-1.5]))
    expected = float(cj.loglik(model, Y, t=T)) - len(Y) * np.log(scale)
    assert cj.loglik(changed, scale * Y, t=speed * T) == pytest.approx(expected, rel=1e-10)


def test_traced_data():
    traced = jax.jit(lambda y, t, yerr: cj.loglik(M, y, t=t, yerr=yerr))
    order = np.random.default_rng(7).permutation(200)
    assert traced(Y[order], T[order], 0.2) == pytest.approx(dense_loglik(M, Y, T, 0.2), rel=1e-10)
    assert traced(Y, T, -0.2) == -np.inf
    regular, y = jax.jit(lambda y: cj.loglik(M, y)), np.tile(Y, 3)
    for values in (y, np.where(y > 2, np.nan, y)):
        assert regular(values) == pytest.approx(dense_loglik(M, values), rel=1e-10)


def test_traced_invalid_models_give_minus_infinity():
    value = jax.jit(lambda ar: cj.loglik(cj.CARMA(ar, [1.0]), Y, t=T, yerr=0.1))
    for ar in ([1.0, 1.0, 5.0], [1.0, 1.0, 1.0], [1.0, 1.0, 0.0], [np.nan, 1.0, 1.0]):
        assert value(np.array(ar)) == -np.inf
    indefinite = np.append(BIVARIATE.coefficients, [1.0, 1.01, 1.0])
    y = Y.reshape(100, 2)
    assert (
        jax.jit(lambda x: cj.loglik(BIVARIATE.with_params(x), y, yerr=3.0))(indefinite) == -np.inf
    )
