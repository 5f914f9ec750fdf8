import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from carmajax.core.lanes.logarithm import log

jitted = jax.jit(log)


@given(st.floats(-700, 700) | st.floats(-1e-6, 1e-6))
def test_it_is_the_logarithm_to_the_last_digits(exponent):
    x = np.exp(exponent) * np.linspace(0.5, 2.0, 301)
    np.testing.assert_allclose(jitted(x), np.log(x), rtol=6e-16)


def test_what_is_no_variance_gives_nan_and_the_derivatives_are_exact():
    assert np.isnan(log(np.array([0.0, -1.0, np.inf, np.nan]))).all()
    assert (jax.grad(log)(np.array(4.0)), jax.hessian(log)(np.array(4.0))) == (1 / 4, -1 / 16)
