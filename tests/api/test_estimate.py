"""The fit as a pure function, against `fit` and against finite differences of refits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import carmajax as cj
from tests.oracles import BIVARIATE, M, T, dense_loglik

slow = pytest.mark.slow
WALK = cj.CARMA([0.5], [1.0], 2.0)
ERRORS = 0.1 + 0.1 * np.sin(T) ** 2


def oscillator(theta):
    return cj.CARMA([theta[0] / theta[1], theta[0] ** 2], [theta[2]])


def walk_fit(y, t, yerr):
    return cj.estimate(y, order=(1, 0), t=t, yerr=yerr)


walk_fits = jax.jit(jax.vmap(walk_fit))


def curves():
    """Six, to keep to one compiled program."""
    y = np.array(cj.simulate(WALK, t=T, yerr=ERRORS, key=0, paths=6))
    return y, np.tile(T, (6, 1)), np.tile(ERRORS, (6, 1))


def assert_is_fit(found, member, fit):
    assert found.status[member] == 0 and found.converged[member] and not fit.warnings
    np.testing.assert_allclose(found.loglik[member], fit.loglik, atol=1e-4, rtol=0)
    assert np.all(abs(found.params[member] - fit.params) < 1e-3 * fit.stderr)
    np.testing.assert_allclose(found.stderr[member], fit.stderr, rtol=1e-3)
    model = jax.tree.map(lambda x: x[member], found.model)
    np.testing.assert_allclose(model.params, found.params[member][: len(model.params)], rtol=1e-12)


@slow
def test_padding_gaps_and_order_change_nothing():
    y, t, yerr = curves()
    y[1, 150:], t[1, 150:], yerr[1, 150:] = np.nan, np.nan, np.nan
    y[2, 120:], t[2, 120:], yerr[2, 120:] = np.nan, 0.0, 0.0
    y[3, ::7] = np.nan
    shuffled = np.random.default_rng(0).permutation(len(T))
    y[4], t[4], yerr[4] = y[4, shuffled], t[4, shuffled], yerr[4, shuffled]
    y[5], t[5], yerr[5] = 1e-9 * y[5], 1e7 * t[5] + 1e9, 1e-9 * yerr[5]
    found = walk_fits(y, t, yerr)
    for i, rows in enumerate([200, 150, 120, 200, 200, 200]):
        assert_is_fit(found, i, cj.fit(y[i, :rows], (1, 0), t=t[i, :rows], yerr=yerr[i, :rows]))
    model = jax.tree.map(lambda x: x[0], found.model)
    assert found.loglik[0] == pytest.approx(dense_loglik(model, y[0], T, ERRORS), rel=1e-10)


@slow
def test_invalid_members_get_a_status_and_spare_the_others():
    y, t, yerr = curves()
    clean = walk_fits(y, t, yerr)
    y[1], y[2, 4:], y[3, 9], t[4, 9], yerr[5, 9] = 3.0, np.nan, np.inf, np.nan, -1.0
    found = walk_fits(y, t, yerr)
    assert (found.status & 1).tolist() == [0, 1, 1, 1, 1, 1] and not found.converged[1:].any()
    assert all(np.isnan(x[1:]).all() for x in (found.params, found.stderr, found.loglik))
    np.testing.assert_array_equal(found.params[0], clean.params[0])


@slow
def test_the_flags_are_the_warnings_of_fit():
    y, t, yerr = curves()
    y[0] = np.cumsum(y[0] - 2)
    y[1, 100] += 15
    y[2, 20:] = np.nan
    found = walk_fits(y, t, yerr)
    for i, (flag, words) in enumerate(
        [(32, "non-stationary"), (256, "isolated"), (128, "too few")]
    ):
        rows = ~np.isnan(y[i])
        fit = cj.fit(y[i, rows], (1, 0), t=T[rows], yerr=ERRORS[rows])
        assert found.status[i] & flag and any(words in x for x in fit.warnings)


@slow
def test_gradients_match_finite_differences_of_refits():
    y, t, yerr = (x[0] for x in curves())
    y[[17, 198, 199]], t[199], yerr[199] = np.nan, np.nan, np.nan

    def results(*data):
        found = walk_fit(*data)
        return jnp.concatenate([found.params, found.loglik[None], found.stderr[:1]])

    gradients = jax.jit(jax.jacrev(results, (0, 1, 2)))(y, t, yerr)
    moves = 1e-3 * np.random.default_rng(1).normal(size=(3, len(T))) * [[1], [1], [0.3]]
    # Members 2 i and 2 i + 1 move the input i up and down.
    signs = np.kron(np.eye(3), [1, -1])
    refits = walk_fits(*(x + np.outer(s, d) for x, s, d in zip((y, t, yerr), signs, moves)))
    refits = np.column_stack([refits.params, refits.loglik])
    for i, (gradient, move) in enumerate(zip(gradients, moves)):
        expected = (refits[2 * i] - refits[2 * i + 1]) / 2
        np.testing.assert_allclose(gradient[:4] @ move, expected, rtol=5e-3, atol=2e-7)
        assert np.isnan(gradient[4] @ move)


def assert_exports(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = re.findall(r"custom_call @([\w.]+)", text)
    assert targets and not [x for x in targets if "callback" in x or "lapack" in x]


@slow
def test_it_exports_for_cuda():
    assert_exports(lambda *data: walk_fits(*data)[1:], *curves())


@pytest.mark.parametrize(
    ("y", "keywords", "error", "message"),
    [
        (np.ones(50), {}, ValueError, "constant"),
        (np.r_[np.arange(4.0), np.full(50, np.nan)], {}, ValueError, "too few"),
        (np.sin(T), {"method": "robust"}, ValueError, "no method='robust'; use fit"),
        (np.sin(T), {"method": "whittle", "t": T}, ValueError, "irregular"),
        (np.where(T // 1 == 7, np.nan, np.sin(T)), {"method": "whittle"}, ValueError, "missing"),
        (np.sin(T), {"yerr": -1.0}, ValueError, "yerr"),
        (np.sin(T), {"trend": True}, TypeError, "trend"),
    ],
)
def test_concrete_faults_raise(y, keywords, error, message):
    with pytest.raises(error, match=message):
        cj.estimate(y, (1, 0), **keywords)


START = cj.Parametric(oscillator, [1.0, 2.0, 1.5], ["omega", "quality", "scale"])
PAIR = cj.DiagonalCARMA([[0.5], [1.0]], [[1.0], [3.0]], [[1, 0.6], [0.6, 1]])
DISCRETE = cj.DiscreteStateSpace([[0.7]], [[1.0]], [[1.0]])
CUBIC = cj.CARMA([1.4, 4.4, 1.2], [1.0, 0.4])
FAMILIES = {
    "regular": (M, {"order": (2, 1), "dt": 0.7}),
    "irregular": (M, {"order": (2, 1), "t": np.cumsum(0.1 + np.sin(np.arange(1000)) ** 2)}),
    "third order": (CUBIC, {"order": (3, 1), "dt": 0.5}),
    "whittle": (M, {"order": (2, 1), "method": "whittle"}),
    "jitter": (WALK, {"order": (1, 0), "dt": 0.3, "jitter": True, "cov_type": "hessian"}),
    "mcarma": (BIVARIATE, {"indices": (1, 2), "mean": False}),
    "mcarma by whittle": (BIVARIATE, {"indices": (1, 2), "method": "whittle", "starts": 1}),
    "diagonal": (PAIR, {"order": (1, 0), "diagonal": True, "cov_type": "opg"}),
    "parametric": (START.with_params([1.4, 3.0, 1.0]), {"model": START, "mean": True}),
    "a model": (M, {"model": cj.CARMA([1.0, 1.0], [1.0, 1.0]), "starts": 1}),
}


@slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_equals_fit_under_vmap_and_exports(name):
    model, keywords = FAMILIES[name]
    design = {x: keywords[x] for x in ("dt", "t") if x in keywords}
    noise = 0.5 if "jitter" in keywords else None
    ys = np.array(cj.simulate(model, 1000, key=2, paths=3, yerr=noise, **design))
    ys[2, 900:] = np.nan
    each = jax.jit(jax.vmap(lambda y: cj.estimate(y, **keywords)))
    found = each(ys)
    for i, rows in enumerate([1000, 1000, 900]):
        own = {"t": keywords["t"][:rows]} if "t" in keywords else {}
        assert_is_fit(found, i, cj.fit(ys[i, :rows], **keywords | own))
    assert_exports(lambda ys: each(ys)[1:], ys)


@slow
@pytest.mark.parametrize("model", [DISCRETE, WALK.state_space()], ids=["discrete", "continuous"])
def test_a_state_space_model_has_the_likelihood_of_fit_and_says_what_is_not_identified(model):
    y = cj.simulate(model, 200, key=0)
    found = jax.jit(lambda y, start: cj.estimate(y, model=start))(y, model)
    fit = cj.fit(y, model=model)
    assert found.status & 8 and found.loglik == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_array_equal(np.isnan(found.stderr), np.isnan(fit.stderr))


@slow
def test_a_long_regular_series_is_fit_with_or_without_gaps_and_much_padding():
    ys = np.array(cj.simulate(M, 1500, key=0, paths=4))
    ys[1, 700], ys[2, 1100:], ys[3, 14:] = np.nan, np.nan, np.nan
    found = jax.vmap(lambda y: cj.estimate(y, (2, 1)))(ys)
    for i, rows in enumerate([1500, 1500, 1100]):
        assert_is_fit(found, i, cj.fit(ys[i, :rows], (2, 1)))
    shortest = jax.tree.map(lambda x: x[3], found.model)
    assert found.loglik[3] == pytest.approx(float(cj.loglik(shortest, ys[3, :14])), abs=1e-6)


@slow
def test_it_runs_under_shard_map_and_on_concrete_data():
    y, t, yerr = curves()
    mesh, along = Mesh(np.array(jax.local_devices()[:1]), ("members",)), PartitionSpec("members")
    sharded = jax.shard_map(walk_fits, mesh=mesh, in_specs=along, out_specs=along)
    expected = walk_fits(y, t, yerr).params
    np.testing.assert_allclose(jax.jit(sharded)(y, t, yerr).params, expected, rtol=1e-7)
    np.testing.assert_allclose(sharded(y, t, yerr).params, expected, rtol=1e-7)
    padded = (np.append(x[0], [np.nan] * 9) for x in (y, t, yerr))
    np.testing.assert_allclose(walk_fit(*padded).params, expected[0], rtol=1e-6)


@slow
@pytest.mark.parametrize("method", ["qml", "whittle"])
def test_the_gradient_of_an_oscillators_fit_in_the_values_and_the_step(method):
    y = np.asarray(cj.simulate(M, 250, key=0))
    move = 1e-3 * np.random.default_rng(0).normal(size=250)

    @jax.jit
    def results(y, dt):
        found = cj.estimate(y, (2, 1), dt=dt, method=method)
        return jnp.append(found.params, found.loglik)

    slope = jax.jit(lambda dy, ddt: jax.jvp(results, (y, 1.0), (dy, ddt))[1])
    for dy, ddt in ((move, 0.0), (0 * move, 1e-3)):
        expected = (results(y + dy, 1 + ddt) - results(y - dy, 1 - ddt)) / 2
        np.testing.assert_allclose(slope(dy, ddt), expected, rtol=5e-3, atol=1e-6)
