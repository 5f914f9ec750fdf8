"""The long-run covariance of the scores."""

import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa.api import VAR

from carmajax.inference.sandwich import long_run_covariance


@pytest.mark.parametrize(("rows", "order"), [(300, 3), (10_007, 16), (10_007, 21)])
def test_equals_a_least_squares_var(rows, order):
    noise = np.random.default_rng(0).normal(size=(rows, 3))
    scores = signal.lfilter([1, 0.4], [1, -0.5], noise + np.roll(noise, 1, axis=(0, 1)), axis=0)
    fit = VAR(scores - scores.mean(axis=0)).fit(order, trend="n")
    response = np.linalg.inv(np.eye(3) - fit.coefs.sum(axis=0))
    expected = rows * response @ fit.sigma_u @ response.T
    np.testing.assert_allclose(long_run_covariance(scores, order), expected, rtol=1e-8)
