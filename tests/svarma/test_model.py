"""The structural VARMA model: its likelihood, responses, labelling and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import carmajax as cj
from carmajax.linalg import lags
from carmajax.svarma.labelling import matched
from tests.svarma.examples import LOG_DENSITIES, bivariate, loop_loglik, trivariate

SEEDS = st.integers(0, 10**6)


def logistic(x):
    scale = np.sqrt(3) / np.pi
    return -x / scale - 2 * jnp.logaddexp(0, -x / scale) - np.log(scale)


def mixed(p=2, q=2):
    rng = np.random.default_rng(0)
    shocks = ["t", "laplace", "skewed_t", "gaussian", logistic]
    ar, ma = (0.15 * rng.normal(size=(k, 5, 5)) for k in (p, q))
    mixing = np.eye(5) + 0.2 * rng.normal(size=(5, 5))
    return cj.SVARMA(ar, ma, mixing, np.arange(1.0, 6), shocks, 0.5, shape=[6.0, 7.0, -0.4])


@pytest.mark.parametrize("model", [bivariate(), mixed(), mixed(0, 1), mixed(2, 0)])
def test_likelihood_equals_a_plain_loop(model):
    y = np.random.default_rng(1).normal(size=(60, len(model.B)))
    assert cj.loglik(model, y) == pytest.approx(loop_loglik(model, y), rel=1e-9)


def test_likelihood_under_transformations():
    model, y = bivariate(), np.random.default_rng(1).normal(size=(60, 2))
    score = jax.jit(jax.value_and_grad(lambda x, y: cj.loglik(model.with_params(x), y)))
    params = np.asarray(model.params)
    steps = [
        [loop_loglik(model.with_params(params + s * e), y) for s in (1e-6, -1e-6)]
        for e in np.eye(len(params))
    ]
    np.testing.assert_allclose(score(params, y)[1], -np.diff(steps)[:, 0] / 2e-6, atol=1e-5)
    for name, value in {"ar1[0,0]": 1.2, "ma1[0,0]": -1.1, "sigma[0]": -1, "df[1]": 1.5}.items():
        wrong = np.where(np.array(model.param_names) == name, value, params)
        assert score(wrong, y)[0] == -np.inf


def test_responses_equal_statsmodels():
    varmax = pytest.importorskip("statsmodels.tsa.statespace.varmax")
    model, y = mixed(), np.random.default_rng(0).normal(size=(40, 5))
    with pytest.warns(Warning, match="VARMA"):
        peer = varmax.VARMAX(y, order=(2, 2), trend="n")
    root = np.linalg.cholesky(model.impact @ model.impact.T)[np.tril_indices(5)]
    params = np.concatenate([np.hstack(model.ar).ravel(), np.hstack(model.ma).ravel(), root])
    theirs = np.stack([peer.impulse_responses(params, 12, impulse=j) for j in range(5)], axis=-1)
    np.testing.assert_allclose(model.irf(12, reduced_form=True), theirs, atol=1e-12)
    np.testing.assert_allclose(model.irf(12), theirs @ np.asarray(model.impact), atol=1e-12)
    np.testing.assert_allclose(model.irf(12, cumulative=True), np.cumsum(model.irf(12), axis=0))


def test_state_space_has_the_autocovariances_of_the_responses():
    model = bivariate()
    psi = np.asarray(model.irf(100))
    expected = [(psi[h:] @ psi[: 101 - h].mT).sum(axis=0) for h in (0, 1, 3)]
    np.testing.assert_allclose(model.autocovariance([0, 1, 3]), expected, atol=1e-10)
    np.testing.assert_allclose(model.poles, [0.6, 0.4])
    np.testing.assert_allclose(model.zeros, [-0.4, -0.3])


def test_variance_shares():
    model = trivariate()
    shares, psi = np.asarray(model.fevd(10)), np.asarray(model.irf(10))
    np.testing.assert_allclose(shares.sum(axis=-1), 1, atol=1e-14)
    assert shares[2, 0, 1] == pytest.approx((psi[:3, 0, 1] ** 2).sum() / (psi[:3, 0] ** 2).sum())


@given(SEEDS, st.sampled_from("ABC"))
def test_a_scheme_picks_one_member_of_each_class(seed, scheme):
    rng = np.random.default_rng(seed)
    impact, order, signs = rng.normal(size=(3, 3)), rng.permutation(3), rng.choice([-1, 1], 3)
    shape = np.column_stack([rng.uniform(3, 9, 3), rng.uniform(-0.5, 0.5, 3)])
    other = (shape[order] * np.column_stack([np.ones(3), signs])).ravel()
    one, two = (
        cj.SVARMA([], [], matrix, np.ones(3), "skewed_t", shape=own).identified(scheme)
        for matrix, own in ((impact, shape), (impact[:, order] * signs, other))
    )
    np.testing.assert_allclose(one.params, two.params, atol=1e-10)
    matrix, found = np.asarray(one.B), np.asarray(one.impact)
    np.testing.assert_allclose(found @ found.T, impact @ impact.T, atol=1e-10)
    unit = matrix / np.linalg.norm(matrix, axis=0)
    np.testing.assert_allclose(matrix, unit / unit.diagonal() if scheme == "A" else unit)
    if scheme == "C":
        assert np.all(np.diff(unit[0]) > 0) and np.all(unit.max(axis=0) > -unit.min(axis=0))
    else:
        assert all(unit[i, i] > abs(unit[i, j]) for i in range(3) for j in range(i + 1, 3))


@given(SEEDS)
def test_matching_undoes_a_signed_permutation(seed):
    rng, model = np.random.default_rng(seed), trivariate()
    near = np.asarray(model.impact) @ (np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3)))
    shuffled = near[:, rng.permutation(3)] * rng.choice([-1, 1], 3)
    labels = matched(shuffled, np.asarray(model.impact), model.shocks)
    np.testing.assert_array_equal(labels.impact(shuffled), near)


@given(SEEDS)
def test_mirroring_reflects_only_the_unstable_roots(seed):
    matrices = 0.6 * np.random.default_rng(seed).normal(size=(2, 3, 3))
    before, after = abs(lags.roots(matrices)), abs(lags.roots(lags.mirrored(matrices, 1.0)))
    np.testing.assert_allclose(np.sort(after), np.sort(np.minimum(before, 1 / before)), atol=1e-6)


def test_simulated_shocks_follow_their_densities():
    model = mixed(0, 0)
    y = np.asarray(cj.simulate(model, 20000, key=0))
    shocks, grid = np.linalg.solve(model.impact, (y - 0.5).T), np.linspace(-40, 40, 40001)
    for density, shape, draws in zip(model.shocks, [[6.0], [], [7.0, -0.4], [], []], shocks):
        values = np.exp(LOG_DENSITIES[density.name](grid, *shape))
        cdf = integrate.cumulative_trapezoid(values, grid, initial=0)
        assert stats.kstest(draws, lambda x, cdf=cdf: np.interp(x, grid, cdf)).pvalue > 1e-3
    assert abs(np.corrcoef(abs(shocks)) - np.eye(5)).max() < 4 / np.sqrt(20000)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"ar": np.eye(2)}, "unstable"),
        ({"ma": 1.5 * np.eye(2)}, "not invertible"),
        ({"ar": np.zeros((1, 3, 3))}, "ar must have shape"),
        ({"B": [[1, 2], [0.5, 1]]}, "B must be invertible"),
        ({"sigma": [1, 0]}, "sigma must be positive"),
        ({"shape": 2.0}, "df in shape"),
        ({"shocks": "cauchy"}, "shocks must be"),
        ({"shocks": ["t"]}, "2 of them"),
        ({"shocks": lambda x: -abs(x) - np.log(2)}, "variance 1"),
        ({"scheme": "D"}, "scheme"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        bivariate(**changes)


def test_what_the_model_cannot_honour_is_refused():
    model, y = bivariate(), np.ones((9, 2))
    for call, message in [
        (lambda: cj.simulate(model, 9, key=0, driver=cj.levy.Gamma(1.0)), "no driver"),
        (lambda: cj.simulate(model, 9, key=0, dt=2), "consecutive"),
        (lambda: cj.loglik(model, y, yerr=0.1), "takes no"),
        (lambda: cj.loglik(model, y, t=np.arange(9) ** 2), "evenly spaced"),
        (lambda: cj.loglik(model, np.where(np.eye(9, 2, -3), np.nan, y)), "missing in row 3"),
        (lambda: cj.loglik(model, y[:1]), "conditioned on"),
        (lambda: cj.loglik(model, y[:, 0]), "2 series"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
