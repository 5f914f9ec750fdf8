"""The public filter, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import carmajax as cj
from tests.components import dense
from tests.oracles import BIVARIATE
from tests.tails.known import OSCILLATOR

RNG = np.random.default_rng(0)
T, Y = RNG.uniform(0, 20, 15), RNG.normal(size=(15, 2))
Y[3, 0] = np.nan


def test_it_is_a_cholesky_factorisation_in_the_callers_order():
    found, order = cj.kalman_filter(BIVARIATE, Y, t=T, yerr=0.2), T.argsort()
    at, residuals, cov = dense.seen_part(BIVARIATE, Y[order], 0.2, None, t=T[order])
    root, seen = np.linalg.cholesky(cov), ~np.isnan(Y[order])
    errors = root.diagonal() * linalg.solve_triangular(root, residuals, lower=True)
    np.testing.assert_allclose(np.asarray(found.innovations)[order][seen], errors, atol=1e-10)
    np.testing.assert_allclose(np.asarray(found.variances)[order][seen], root.diagonal() ** 2)
    assert np.isnan(found.innovations[3, 0]) and np.isnan(found.variances[3, 0])
    early, loading = order[:8], np.asarray(BIVARIATE.state_space().C)
    mean, variances = dense.predict(
        BIVARIATE, Y[early], dense.entries(2, T[early[-1:]]), 0.2, t=T[early]
    )
    np.testing.assert_allclose(loading @ np.asarray(found.mean)[early[-1]], mean)
    np.testing.assert_allclose(
        (loading @ np.asarray(found.cov)[early[-1]] @ loading.T).diagonal(), variances
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "placing", [{}, {"t": T}, {"window": (T - 0.01, T)}, {"t": T, "group": np.arange(15) % 3}]
)
def test_a_users_loss_has_its_gradient(placing):
    def loss(params, y):
        found = cj.kalman_filter(OSCILLATOR.with_params(params), y, yerr=0.1, **placing)
        terms = jnp.log(2 * np.pi * found.variances) + found.innovations**2 / found.variances
        return -0.5 * jnp.nansum(terms), jnp.nansum(found.mean * np.arange(15)[:, None])

    def loglik(params):
        return cj.loglik(OSCILLATOR.with_params(params), Y[:, 0], yerr=0.1, **placing)

    params = np.asarray(OSCILLATOR.params)
    gradient, states = jax.jit(jax.grad(loss, has_aux=True))(params, Y[:, 0])
    np.testing.assert_allclose(gradient, jax.grad(loglik)(params), 1e-8)
    assert states == pytest.approx(float(loss(params, Y[:, 0])[1]))
    slope = jax.grad(lambda x: loss(x, Y[:, 0])[1])(params)
    step = 1e-6 * np.arange(1, 5)
    change = loss(params + step, Y[:, 0])[1] - loss(params - step, Y[:, 0])[1]
    assert 2 * slope @ step == pytest.approx(float(change), 1e-5)


@pytest.mark.slow
def test_traced_times_and_a_flat_start():
    walk = cj.RandomWalk(2.0)
    found = jax.jit(lambda t: cj.kalman_filter(walk, Y[:, 1], t=t))(T)
    order = T.argsort()
    np.testing.assert_allclose(found.innovations[order], np.diff(Y[order, 1], prepend=np.nan))
    np.testing.assert_allclose(found.variances[order], 2 * np.diff(T[order], prepend=np.nan))
    np.testing.assert_allclose(found.mean[:, 0], Y[:, 1])
