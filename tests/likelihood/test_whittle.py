"""The periodogram, the Whittle function and its summaries, against the sums that define them."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import carmajax as cj
from carmajax.likelihood import binning, whittle
from tests.oracles import (
    BIVARIATE,
    M,
    autocovariances,
    finite_difference,
    from_poles,
    random_state_space,
)

Y = np.random.default_rng(0).normal(size=(37, 2))
# The first pivot of e^iω - F is zero at ω = 0.
AR2 = cj.DiscreteStateSpace([[1.0, 1.0], [-0.5, 0.0]], [[1.0, 0.0]], np.diag([1.0, 0.0]), mean=0.3)


def sampled(model, dt):
    space = model.state_space()
    if isinstance(space, cj.DiscreteStateSpace):
        return tuple(np.asarray(x) for x in (space.F, space.Q, space.H))
    a, b, c, cov = (np.asarray(x) for x in (space.A, space.B, space.C, space.cov))
    f, p = linalg.expm(a * dt), linalg.solve_continuous_lyapunov(a, -b @ cov @ b.T)
    return f, p - f @ p @ f.T, c


def naive_periodogram(y, omega):
    transform = np.exp(-1j * omega * np.arange(1, len(y) + 1)) @ y
    return np.outer(transform, transform.conj()) / (2 * np.pi * len(y))


def naive_whittle(model, y, dt=1.0, density=None):
    (f, q, c), n, mean = sampled(model, dt), len(y), model.state_space().mean
    y, total = y - (0 if mean is None else np.asarray(mean)), 0.0
    for omega in np.pi * np.arange(1 - n, n + 1) / n:
        phi = c @ np.linalg.inv(np.exp(1j * omega) * np.eye(len(f)) - f)
        spectrum = density(omega) if density else phi @ q @ phi.conj().T / (2 * np.pi)
        total += np.trace(np.linalg.solve(spectrum, naive_periodogram(y, omega))).real
        total += np.linalg.slogdet(spectrum)[1]
    return total / (2 * n)


def test_the_periodogram_is_the_defining_sum():
    omega, power = cj.periodogram(Y)
    np.testing.assert_allclose(omega, np.pi * np.arange(38) / 37)
    np.testing.assert_allclose(
        power, [naive_periodogram(Y, w) for w in np.array(omega)], atol=1e-13
    )
    np.testing.assert_allclose(cj.periodogram(Y[:, 0]).power, power[:, 0, 0].real, atol=1e-13)


@pytest.mark.parametrize(("model", "dt"), [(M, 1.0), (M, 0.3), (BIVARIATE, 1.0), (AR2, 1.0)])
def test_the_objective_is_the_papers_sum(model, dt):
    y = Y if model is BIVARIATE else Y[:, :1]
    found = cj.whittle_objective(model, y, dt=dt)
    np.testing.assert_allclose(found, naive_whittle(model, y, dt), rtol=0, atol=1e-10)


@given(st.integers(0, 10**6), st.floats(0.3, 2))
def test_random_state_space_models(seed, dt):
    model = random_state_space(np.random.default_rng(seed), 3, 2)
    found = cj.whittle_objective(model, Y, dt=dt)
    np.testing.assert_allclose(found, naive_whittle(model, Y, dt), rtol=1e-8)


def test_the_adjusted_objective_is_the_papers_sum_and_ignores_the_scale():
    (f, q, c), y = sampled(M, 1.0), Y[:, :1]
    error = linalg.solve_discrete_are(f.T, c.T, q, np.zeros((1, 1)))
    gain, total = f @ error @ c.T / (c @ error @ c.T), 0.0
    for omega in np.pi * np.arange(-36, 38) / 37:
        z = np.exp(1j * omega)
        polynomial = 1 - c @ np.linalg.solve(np.eye(2) - (f - gain @ c) * z, gain) * z
        total += (abs(polynomial) ** 2 * naive_periodogram(y, omega).real).item() * np.pi / 37
    for model in (M, cj.CARMA(M.ar, 7 * M.ma)):
        np.testing.assert_allclose(cj.whittle_objective(model, y, adjusted=True), total, rtol=1e-10)


def test_the_debiased_objective_uses_the_expected_periodogram():
    taper, lags = whittle.as_taper(0.5, 37), np.arange(37)
    weighted = autocovariances(BIVARIATE, 1.0 * lags)
    weighted *= np.correlate(taper, taper, "full")[36:, None, None] / 37

    def expected(omega):
        forward = np.tensordot(np.exp(-1j * omega * lags), weighted, 1)
        return (forward + forward.conj().T - weighted[0]) / (2 * np.pi)

    found = cj.whittle_objective(BIVARIATE, Y, taper=0.5, debiased=True)
    reference = naive_whittle(BIVARIATE, Y * taper[:, None], density=expected)
    np.testing.assert_allclose(found, reference, rtol=1e-10)


@pytest.mark.slow
def test_the_whittle_and_kalman_hessians_approach_the_information():
    def hessians(params, y):
        spectral = jax.hessian(lambda x: cj.whittle_objective(M.with_params(x), y) / 2)(params)
        return spectral, jax.hessian(lambda x: -cj.loglik(M.with_params(x), y) / len(y))(params)

    y, limit = cj.simulate(M, 2**17, key=0), np.asarray(cj.fisher_information(M))
    unit = np.sqrt(np.outer(limit.diagonal(), limit.diagonal()))
    spectral, kalman = jax.jit(hessians)(M.params, y)
    gaps = [abs(x / unit).max() for x in (spectral - kalman, spectral - limit, kalman - limit)]
    print("relative gaps", gaps)
    # The two differ by O(1 / n), and each from the limit by O(1 / √n).
    assert gaps[0] < 100 / len(y) and max(gaps[1:]) < 10 / np.sqrt(len(y))


def test_derivatives_and_invalid_models_under_transformations():
    def value(params):
        return cj.whittle_objective(M.with_params(params), Y[:, 0])

    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    values, gradients = both(np.array([M.params, [-0.6, 2, 1, 0.5]]))
    np.testing.assert_allclose(gradients[0], finite_difference(value, M.params), rtol=1e-7)
    assert values[1] == np.inf


@pytest.mark.parametrize("rows", [5, 300, 2000, 99_991])
@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (M, 0.0),
        (from_poles([-1e-4 + 1j, -1e-4 - 1j], [1.0, 0.5]), 50.0),
        (from_poles([-1e-3, -0.02], [1.0]), 0.0),
    ],
)
def test_panels_give_the_whole_sum(rows, model, noise):
    f, q, c = sampled(model, 1.0)

    def density(omega):
        shifted = np.exp(1j * omega)[:, None, None] * np.eye(2) - f.T
        response = np.linalg.solve(shifted, c.T)[..., 0]
        return np.einsum("mi,ij,mj->m", response, q, response.conj()).real + noise

    def total(rule):
        spectrum = density(rule.omega)
        return rule.share @ np.log(spectrum) + np.sum(rule.power[0, 0] / spectrum)

    grid = whittle.whole_grid(np.random.default_rng(rows).normal(size=(rows, 1)))
    grid.power[...] *= density(grid.omega)
    panels = binning.Panels(grid)
    rule = panels.ordinates(panels.choose(binning.singularities(f - np.eye(2), q, c, [noise])))
    assert abs(total(rule) - total(grid)) * rows < 1e-4
    coarse = binning.averaged(grid, 1)
    assert len(rule.omega) == len(coarse.omega) == binning.NODES and coarse.power.min() >= 0
    assert abs(total(coarse) - total(grid)) < 2e-3


def test_bad_input():
    with pytest.raises(ValueError, match='row 2.*method="qml"'):
        cj.whittle_objective(M, [0.0, 1.0, np.nan])
    dates = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-19"])
    with pytest.raises(ValueError, match="evenly spaced"):
        cj.periodogram(pd.Series([0.0, 1.0, 2.0], index=dates))
    with pytest.raises(ValueError, match="single series"):
        cj.whittle_objective(BIVARIATE, Y, adjusted=True)
    with pytest.raises(ValueError, match="describes 1 series"):
        cj.whittle_objective(M, Y)
    with pytest.raises(ValueError, match="between 0 and 1"):
        cj.periodogram(Y, taper=2)
    with pytest.raises(TypeError, match="fraction"):
        cj.periodogram(Y, taper="hann")
