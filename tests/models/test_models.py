"""Models against theory and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import carmajax as cj
from tests.oracles import BIVARIATE, SIGMA, M, autocovariances, from_poles, random_carma

DISCRETE = cj.DiscreteStateSpace(
    [[0.5, 0.3], [-0.2, 0.4]], [[1, 0.5]], np.eye(2), [[0.3], [0.1]], 1.0, 2.0
)
DIAGONAL = cj.DiagonalCARMA([[0.6, 2], [1, 0.2]], [[1, 0.5], [2, 1]], [[1, -0.7], [-0.7, 1]], 0.0)
PARAMETRIC = cj.Parametric(lambda x: cj.CARMA(x[:1] ** 2, x[1:]), [0.7, 2.0], ["root", "scale"])
EVERY = [M, BIVARIATE, BIVARIATE.state_space(), DISCRETE, DIAGONAL, PARAMETRIC]


def transfer(model, z):
    space = jax.tree.map(np.asarray, model.state_space())
    return space.C @ np.linalg.solve(z * np.eye(len(space.A)) - space.A, space.B)


@pytest.mark.parametrize("model", EVERY, ids=lambda m: type(m).__name__)
def test_parameters_round_trip(model):
    params = np.asarray(model.params) * 1.01
    changed = model.with_params(params)
    np.testing.assert_array_equal(changed.params, params)
    assert len(set(changed.param_names)) == len(params) and type(changed) is type(model)
    assert repr(changed).startswith(type(model).__name__) and "f64" not in repr(changed)
    with pytest.raises(ValueError, match="params must have shape"):
        model.with_params(params[1:])


@pytest.mark.parametrize("model", [M, BIVARIATE, DISCRETE], ids=lambda m: type(m).__name__)
def test_autocovariance_and_sampled_spectrum(model):
    lags = np.array([0.0, 2.0, 4.0, 700.0])
    expected = autocovariances(model, lags)
    np.testing.assert_allclose(model.autocovariance(lags), expected.squeeze(), atol=1e-13)
    np.testing.assert_allclose(model.autocovariance(-lags), expected.mT.squeeze(), atol=1e-13)
    omega = 2 * np.pi * np.arange(256) / 256
    inverse = 2 * np.pi * np.fft.ifft(model.spectral_density(omega, dt=2.0), axis=0)
    np.testing.assert_allclose(inverse[:3], expected[:3].squeeze(), atol=1e-12)


def test_known_values():
    assert M.autocovariance(0.0).shape == ()
    assert integrate.quad(M.spectral_density, -np.inf, np.inf)[0] == pytest.approx(0.625)
    model = from_poles([-0.1, -0.5 + 1j, -0.5 - 1j], [1.0, 0.5])
    assert float(model.autocovariance(0.7)) == pytest.approx(3.21820, abs=1e-5)
    np.testing.assert_allclose(model.poles, [-0.1, -0.5 + 1j, -0.5 - 1j])
    np.testing.assert_allclose([model.zeros, model.state_space().zeros], [[-2.0], [-2.0]])
    arma = cj.DiscreteStateSpace([[0.5, 1], [0, 0]], [[1, 0]], np.outer([1, 2.5], [1, 2.5]))
    np.testing.assert_allclose(arma.zeros, [-0.4])


@given(seed=st.integers(0, 2**32 - 1), p=st.integers(1, 6))
def test_carma_state_space_has_the_transfer_function_and_its_zeros(seed, p):
    model, z = random_carma(np.random.default_rng(seed), p), 0.3 + 0.8j
    expected = np.polyval(model.ma[::-1], z) / np.polyval(np.append(1, model.ar), z)
    assert transfer(model, z)[0, 0] == pytest.approx(expected)
    np.testing.assert_allclose(np.poly(model.state_space().zeros), np.poly(model.zeros), rtol=1e-5)


def test_echelon_form_of_the_paper():
    space = cj.MCARMA((1, 2), [-1, -2, 1, -2, -3, 1, 2], SIGMA).state_space()
    np.testing.assert_array_equal(space.A, [[-1, -2, 0], [0, 0, 1], [1, -2, -3]])
    np.testing.assert_array_equal(space.B, [[-1, -2], [1, 2], [1 - 3, -2 - 6]])
    response = transfer(BIVARIATE, 0.7j)
    np.testing.assert_allclose(
        BIVARIATE.spectral_density(0.7), response @ SIGMA @ response.conj().T / (2 * np.pi)
    )
    assert abs(np.linalg.det(transfer(BIVARIATE, complex(BIVARIATE.zeros[0])))) < 1e-12


@given(seed=st.integers(0, 2**32 - 1), indices=st.lists(st.integers(1, 3), min_size=1, max_size=3))
def test_polynomials_round_trip(seed, indices):
    example = cj.MCARMA._example(tuple(indices), len(indices))
    values = np.asarray(example.coefficients)
    values = values + 0.03 * np.random.default_rng(seed).normal(size=len(values))
    model, z = cj.MCARMA(indices, values, example.cov), 0.3 + 0.8j
    ar, ma = map(np.asarray, model.polynomials())
    left, right = (np.tensordot(z ** np.arange(len(x)), x, 1) for x in (ar, ma))
    np.testing.assert_allclose(np.linalg.solve(left, right), transfer(model, z), atol=1e-10)
    np.testing.assert_allclose(transfer(model, 0.0), -np.eye(len(indices)), atol=1e-10)
    again = cj.MCARMA.from_polynomials(ar, 3 * ma, example.cov / 9)
    np.testing.assert_allclose(again.params, model.params, atol=1e-9)


def test_methods_work_under_transformations():
    def variance(params):
        return M.with_params(params).autocovariance(0.0)

    # The variance of a CARMA(2, 1) is (b0² / a2 + b1²) / 2 a1.
    expected = [-0.625 / 0.6, -1 / (4 * 1.2), 1 / 1.2, 0.5 / 0.6]
    np.testing.assert_allclose(jax.jit(jax.grad(variance))(M.params), expected)
    np.testing.assert_allclose(jax.jit(lambda m: m.poles)(M), M.poles)
    np.testing.assert_allclose(jax.jit(lambda m: m.zeros)(BIVARIATE), BIVARIATE.zeros)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cj.CARMA([1, 1, 5], [1]), "unstable"),
        (lambda: cj.CARMA([0, 1], [1]), "unstable"),
        (lambda: cj.CARMA([1], [1, 1]), "p > q"),
        (lambda: cj.CARMA([np.nan], [1]), "finite"),
        (lambda: cj.MCARMA((1, 2), [1, 2], SIGMA), r"\(7,\)"),
        (lambda: cj.MCARMA((1, 1), [-1, 0, 0, -1], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: cj.MCARMA((1, 1), [-1, 0, 0, -1], [[1e-20, 0], [1e-21, 1e-20]]), "symmetric"),
        (lambda: cj.DiscreteStateSpace(1.0, 1.0, 1.0), "unit circle"),
        (lambda: cj.DiscreteStateSpace(0.5, 1.0, 1.0, R=2.0, S=1.0), "semidefinite"),
        (lambda: DISCRETE.autocovariance(0.5), "whole steps"),
        (lambda: cj.Parametric(lambda x: x, [1.0]), "must return"),
    ],
)
def test_invalid_models_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
