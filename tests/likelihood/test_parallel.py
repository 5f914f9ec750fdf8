"""The filters for a GPU, run on the CPU beside the sequential one and the dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import carmajax as cj
from carmajax.core import devices
from carmajax.data.observations import observe
from carmajax.likelihood import streamed
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.likelihood.general import filter as sequential
from carmajax.likelihood.general import parallel
from carmajax.linalg.scalars import in_forward_mode
from tests.likelihood.test_general import SMOOTH, drawn
from tests.oracles import BIVARIATE, M, T, dense_loglik, finite_difference, from_poles

slow = pytest.mark.slow


@pytest.mark.parametrize("constant", [False, pytest.param(True, marks=slow)])
def test_the_tape_and_the_adjoint_are_the_sequential_ones(constant):
    model = jax.tree.map(jnp.asarray, drawn(5, constant, steps=5 * parallel.BLOCK))
    model = model._replace(restarts=model.restarts.at[np.array([32, 53])].set(True))
    rng, seen = np.random.default_rng(6), np.asarray(model.seen)
    d_errors = rng.normal(size=model.values.shape) * seen[..., None]
    d_variances = rng.normal(size=seen.shape) * seen

    def everything(kind):
        met = kind.run_filter(model)
        return met, kind.pull_back(model, *met, d_errors, d_variances, SMOOTH)

    found, expected = (jax.jit(everything, static_argnums=0)(x) for x in (parallel, sequential))
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), found, expected)


def in_parallel(model, y, t, yerr=None):
    series = observe(y, t=t, yerr=yerr).series()
    return planned_loglik(model._system(), series, parallel=True)


@slow
@pytest.mark.parametrize("yerr", [None, 0.1])
@pytest.mark.parametrize(
    "model", [M, from_poles([-0.1, -0.3 + 1j, -0.3 - 1j], [1.0]), BIVARIATE], ids=str
)
def test_a_long_series_has_the_sequential_likelihood_and_gradient(model, yerr):
    rng = np.random.default_rng(0)
    t = np.cumsum(0.01 + rng.exponential(size=9000) * np.where(rng.random(9000) < 0.01, 300, 1))
    y = np.array(cj.simulate(model, t=t, yerr=yerr, key=0))
    y[rng.random(y.shape) < 0.1] = np.nan
    found, expected = (
        jax.jit(jax.value_and_grad(lambda x, f=f: f(model.with_params(x), y, t=t, yerr=yerr)))(
            model.params
        )
        for f in (in_parallel, cj.loglik)
    )
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-10)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6)


@slow
def test_an_exact_value_at_the_time_at_which_a_block_begins():
    t = np.repeat(T[:100], 2)[1:]
    y = np.array(cj.simulate(BIVARIATE, t=T[:100], key=0)).repeat(2, axis=0)[1:]
    y[::2, 0] = y[1::2, 1] = np.nan
    expected = float(cj.loglik(BIVARIATE, y, t=t))
    assert jax.jit(lambda: in_parallel(BIVARIATE, y, t))() == pytest.approx(expected, abs=1e-5)


@slow
def test_a_long_fit_on_an_accelerator_is_the_one_on_the_cpu(monkeypatch):
    t = np.cumsum(np.random.default_rng(1).exponential(size=2**16))
    y = cj.simulate(M, t=t, yerr=0.1, key=1)
    expected, used = cj.fit(y, (2, 1), t=t, yerr=0.1), []
    monkeypatch.setattr(devices, "_is_accelerator", lambda _: True)
    real = parallel.run_filter
    monkeypatch.setattr(parallel, "run_filter", lambda x: used.append(1) or real(x))
    found = cj.fit(y, (2, 1), t=t, yerr=0.1)
    assert used and found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert np.all(abs(found.params - expected.params) < 1e-3 * expected.stderr)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-4)

    used.clear()
    cj.fit(y[:20_000], (2, 1), t=t[:20_000], yerr=0.1)
    assert not used


@pytest.mark.parametrize("model", [cj.CARMA([0.5], [1.0], 2.0), M], ids=["walk", "oscillator"])
def test_the_filter_without_a_tape_has_the_dense_likelihood_and_gradient(model):
    y = np.array(cj.simulate(model, t=T[:40], yerr=0.2, key=0))
    y[7] = np.nan
    series = observe(y, t=T[:40], yerr=0.2).series()

    def loglik(params):
        return in_forward_mode(
            lambda x: streamed.evaluate(model.with_params(x)._system(), series), params
        )[0]

    def dense(params):
        return dense_loglik(model.with_params(params), y, T[:40], 0.2)

    value, gradient = jax.jit(jax.value_and_grad(loglik))(jnp.asarray(model.params))
    assert value == pytest.approx(dense(model.params), rel=1e-11)
    np.testing.assert_allclose(gradient, finite_difference(dense, model.params), rtol=1e-5)
