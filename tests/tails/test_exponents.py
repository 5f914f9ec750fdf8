"""Each driver's characteristic exponent, against its cumulants and its draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from carmajax import levy
from tests.drivers import DRIVERS, PAPER_NIG, assert_mean

SCALAR = {name: x for name, x in DRIVERS.items() if name != "own"}
VECTOR = PAPER_NIG + 0.5 * levy.Gamma(2.0) + levy.CompoundPoisson(0.3, levy.Brownian(np.eye(2)))


@pytest.mark.parametrize("name", SCALAR)
def test_its_derivatives_at_zero_are_the_cumulants(name):
    u = np.linspace(-0.05, 0.05, 21)
    series = np.polynomial.polynomial.polyfit(u, SCALAR[name].exponent(u), 10)
    expected = [np.ravel(x)[0] for x in SCALAR[name].cumulants()]
    found = series[1:5] * [1, 2, 6, 24] / 1j ** np.arange(1, 5)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "driver", [*SCALAR.values(), levy.Stable(1.5, 0.5), levy.Stable(1.0, -0.7), VECTOR], ids=repr
)
def test_it_is_that_of_the_draws(driver):
    draws = np.asarray(driver.sample(200_000, key=0, dt=0.5)).reshape(200_000, -1)
    u = np.array([[-2.0, 0.5], [0.3, 0.3], [1.1, -1.0]])[:, : draws.shape[1]]
    waves, expected = np.exp(1j * draws @ u.T), np.exp(0.5 * driver.exponent(u.squeeze()))
    assert_mean(waves.real, expected.real)
    assert_mean(waves.imag, expected.imag)


@given(st.floats(-1e4, 1e4), st.sampled_from(list(SCALAR)))
def test_it_is_that_of_a_real_variable(u, name):
    value = SCALAR[name].exponent(u)
    assert value.real <= 1e-12 and value == pytest.approx(np.conj(SCALAR[name].exponent(-u)))


def test_it_is_differentiable_in_the_parameters():
    def value(x):
        jumps = levy.CompoundPoisson(x[0], levy.VarianceGamma(x[1], x[2]))
        driver = levy.NIG(x[3], x[2], x[0]) + x[1] * jumps + levy.Gamma(x[3]) + levy.Stable(x[1])
        return abs(driver.exponent(np.array([0.7, -2.0]))).sum()

    x = np.array([0.8, 1.3, 0.2, 2.0])
    differences = [(value(x + step) - value(x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(jnp.array(x)), differences, rtol=1e-6)


def test_one_that_is_missing_or_misshapen_is_named():
    with pytest.raises(ValueError, match="Poisson has no exponent"):
        (DRIVERS["own"] + levy.Brownian()).exponent(1.0)
    with pytest.raises(ValueError, match="last axis of 2"):
        VECTOR.exponent([1.0, 2.0, 3.0])
