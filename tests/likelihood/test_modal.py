"""Many models at once, by pairs of poles, against dense algebra."""

import jax
import numpy as np
import pytest

import carmajax as cj
from carmajax.likelihood.modal import ModalInputs, modal_logliks
from carmajax.linalg.polynomials import from_factors
from carmajax.models.modes import rational_modes, sampled_density
from tests.oracles import T, dense_loglik, finite_difference

# Factors of a, and b in falling powers, of the orders 1 to 4, with a double root among them.
FACTORS = np.array([[0.7, 0, 0, 0], [2, 1, 0, 0], [3, 1, 1.1, 0], [0.3, 4, 2, 0.5]])
NUMERATORS = np.array([[1, 0, 0, 0], [0.5, 1, 0, 0], [0.1, 0.5, 1, 0], [0, 1, 0.5, 1]])
Y = np.sin(T[:60] ** 2)


def models():
    for p, (factors, numerator) in enumerate(zip(FACTORS, NUMERATORS), 1):
        yield cj.CARMA(from_factors(factors[:p])[1:], numerator[:p][::-1])


def test_likelihoods_and_gradients():
    @jax.jit
    def logliks(x):
        modes = jax.vmap(rational_modes, out_axes=-1)(FACTORS * (1 + x[None, :4]), NUMERATORS)
        steps, ones = np.diff(T[:60], prepend=T[0])[:, None], np.ones((60, 1))
        return modal_logliks(
            ModalInputs(modes, steps * (1 + x[4]), Y[:, None] - x[5], (0.09 + x[6]) * ones, ones)
        )

    expected = [dense_loglik(model, Y, T[:60], 0.3) for model in models()]
    np.testing.assert_allclose(logliks(np.zeros(7)), expected, rtol=1e-11)
    found = jax.jit(jax.jacrev(logliks))(np.zeros(7))
    np.testing.assert_allclose(found, finite_difference(logliks, np.zeros(7)), rtol=1e-6, atol=1e-7)


def test_the_density_of_the_samples():
    omega, modes = np.array([0.01, 1.0, 3.0]), jax.vmap(rational_modes, out_axes=-1)
    found = jax.jit(
        lambda: sampled_density(modes(FACTORS, NUMERATORS), np.full((1, 1), 0.5), omega)
    )()
    lags = np.arange(-400, 401)
    for own, model in zip(found.T, models()):
        covariances = np.asarray(model.autocovariance(0.5 * abs(lags)))
        assert own == pytest.approx(np.cos(np.outer(omega, lags)) @ covariances, rel=1e-8)
