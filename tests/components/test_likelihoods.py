"""Sums, unit roots, starts, windows, lags and panels against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carmajax as cj
from tests.components import dense
from tests.oracles import BIVARIATE, M, finite_difference

RNG, ROWS = np.random.default_rng(0), 24
T = np.sort(RNG.uniform(0, 20, ROWS))
WIDTHS = RNG.uniform(0.2, 3, (ROWS, 2)) * (RNG.random((ROWS, 2)) > 0.25)
Y, ERRORS = RNG.normal(size=(ROWS, 2)), RNG.uniform(0.1, 0.4, (ROWS, 2))
Y[[3, 11], 0] = Y[[11, 17], 1] = np.nan
# The last two members have one row each.
GROUP = np.append(RNG.integers(0, 5, ROWS - 2), [7, 9])
DRW, WALK = cj.CARMA([0.3], [0.8]), cj.RandomWalk(0.7)
STATIONARY = cj.Sum({"red": DRW, "swing": M}, mean=0.3)
TRENDED = cj.Sum({"cycle": cj.Cycle(1.3, 0.6), "trend": cj.Integrated(WALK), "red": DRW})
LAGGED = cj.Lagged(M, [1.7], [0.6], mean=[0.2, -0.4])
POINTS, ONE, BOTH = {"t": T}, {"window": (T, T + WIDTHS[:, 0])}, (T[:, None] - WIDTHS, T)
PANEL = {"t": T, "group": GROUP}
CASES = {
    "sum": (STATIONARY, POINTS),
    "walk": (WALK, POINTS),
    "integrated": (cj.Integrated(M), POINTS),
    "trend and cycle": (TRENDED, POINTS),
    "conditional": (BIVARIATE, POINTS | {"initial": "conditional"}),
    "free": (M, POINTS | {"initial": "free"}),
    "overlapping windows": (STATIONARY, ONE),
    "windows of a trend": (TRENDED, ONE),
    "windows by series": (BIVARIATE, {"window": BOTH}),
    "lags": (LAGGED, POINTS),
    "lags of windows": (LAGGED, {"window": BOTH}),
    "panel": (BIVARIATE, PANEL | {"random_mean": np.array([[0.5, 0.2], [0.2, 0.3]])}),
    "conditional panel": (M, PANEL | {"initial": "conditional", "random_mean": 0.4}),
    "panel of walks in windows": (WALK, ONE | {"group": GROUP}),
}


def sample(model):
    own = slice(None) if model is BIVARIATE or model is LAGGED else 0
    return {"y": Y[:, own], "yerr": ERRORS[:, own]}


@pytest.mark.parametrize("name", CASES)
def test_likelihoods_match_dense_algebra(name):
    model, keywords = CASES[name]
    ours, theirs = (f(model, **sample(model), **keywords) for f in (cj.loglik, dense.loglik))
    assert float(ours) == pytest.approx(theirs, abs=1e-9)


QUICK = ("walk", "lags", "conditional panel")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in CASES]
)
def test_gradients_match_differences_of_dense_algebra(name):
    model, keywords = CASES[name]

    def at(function, params):
        return function(model.with_params(params), **sample(model), **keywords)

    ours = jax.jit(jax.grad(lambda x: at(cj.loglik, x)))(model.params)
    theirs = finite_difference(lambda x: at(dense.loglik, x), model.params)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


@given(st.integers(0, 2**32 - 1))
def test_any_order_of_rows_and_any_windows_serve(seed):
    rng = np.random.default_rng(seed)
    starts = rng.permutation(10) * rng.uniform(0.5, 2)
    window = (starts, starts + rng.choice([0.0, 0.3, 0.5], 10))
    keywords = {"y": rng.normal(size=10), "window": window, "group": rng.integers(0, 3, 10)}
    assert float(cj.loglik(DRW, **keywords)) == pytest.approx(dense.loglik(DRW, **keywords))


def test_a_window_of_no_width_is_a_point():
    point = float(cj.loglik(M, Y[:, 0], t=T))
    assert float(cj.loglik(M, Y[:, 0], window=(T, T))) == pytest.approx(point, abs=1e-11)
    assert float(cj.loglik(M, Y[:, 0], window=(T, T + 1e-9))) == pytest.approx(point, rel=1e-6)


def test_a_walk_has_the_likelihood_of_its_differences_at_any_level():
    changes, steps = np.diff(Y[:3, 0]), 0.7 * np.diff(T[:3])
    expected = -0.5 * np.sum(np.log(2 * np.pi * steps) + changes**2 / steps)
    assert float(cj.loglik(WALK, 1e6 + Y[:3, 0], t=T[:3])) == pytest.approx(expected, abs=1e-7)


def test_a_multiindex_is_a_panel_and_traced_values_serve():
    y = pd.Series(Y[:, 0], pd.MultiIndex.from_arrays([GROUP.astype(str), T], names=["id", "t"]))
    expected = dense.loglik(M, Y[:, 0], **PANEL)
    assert float(cj.loglik(M, y)) == pytest.approx(expected)
    assert float(jax.jit(lambda y: cj.loglik(M, y, **PANEL))(Y[:, 0])) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["windows by series", "lags", "panel"])
def test_paths_have_the_dense_covariance(name):
    model, keywords = CASES[name]
    paths = np.asarray(cj.simulate(model, key=0, paths=4000, **keywords)).reshape(4000, -1)
    placing = {k: x for k, x in keywords.items() if k != "random_mean"}
    at = dense.entries(2, **placing)
    cov = dense.covariance(model, at, at, keywords.get("random_mean"))
    errors = np.sqrt((np.outer(cov.diagonal(), cov.diagonal()) + cov**2) / 4000)
    assert abs((np.cov(paths.T) - cov) / errors).max() < 4.5
    assert abs(paths.mean(axis=0) - dense.means(model, at)).max() < 4 * (cov.max() / 4000) ** 0.5


def test_the_information_of_a_panel_matches_dense_algebra():
    model, at = cj.CARMA([0.3], [0.8], mean=1.0), dense.entries(1, group=GROUP, **ONE)

    def cov(x):
        return dense.covariance(cj.CARMA(x[:1], x[1:2]), at, at, x[2]) + 0.04 * np.eye(ROWS)

    inverse, slopes = np.linalg.inv(cov([0.3, 0.8, 0.5])), finite_difference(cov, [0.3, 0.8, 0.5])
    own = 0.5 * np.einsum("ab,bci,cd,daj->ij", inverse, slopes, inverse, slopes, optimize=True)
    found = cj.fisher_information(model, group=GROUP, random_mean=0.5, yerr=0.2, **ONE)
    np.testing.assert_allclose(found[:3, :3], own, rtol=1e-6)
    np.testing.assert_allclose(found[3], [0, 0, 0, inverse.sum()], atol=1e-9)


LOOP = (np.array([0.0, 1, 0]), np.array([1.0, 2, 2]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cj.Sum({"a": WALK}, mean=1.0), "not identified"),
        (lambda: cj.Sum({"a": STATIONARY}), "has a mean"),
        (lambda: cj.Sum({"a": M, "b": BIVARIATE}), "same series"),
        (lambda: cj.RandomWalk(-1.0), "negative"),
        (lambda: cj.loglik(M, Y[:, 0], window=(T, T - 1)), "ends before"),
        (lambda: cj.loglik(M, Y[:, 0], t=T, **ONE), "place of t"),
        (lambda: cj.loglik(M, [1.0, 2.0, 1.5], window=LOOP), "follow from others"),
        (lambda: cj.loglik(M, Y[:, 0], t=T, random_mean=1.0), "needs group"),
        (lambda: cj.loglik(M, Y[:, 0], t=T, group=GROUP[1:]), "one label for each"),
        (lambda: cj.loglik(WALK, Y[:, 0], initial="free"), "diffuse start"),
        (lambda: cj.loglik(M, Y[:, 0], steady_state=True, **ONE), "no window"),
        (lambda: WALK.autocovariance(1.0), "no stationary"),
        (lambda: cj.fit(Y[:, 0], (1, 0), method="whittle", **ONE), "no window"),
        (lambda: cj.fit(Y[:, 0], (1, 0), method="robust", **PANEL), "no group"),
        (lambda: cj.fit(Y[:, 0], components=["random_walk"], mean=True), "not identified"),
        (lambda: cj.fit(Y[:, 0], components=["integrated"], trend=True), "trend is not"),
        (lambda: cj.fit(Y[:, 0], components=["sho"]), "'oscillator'"),
        (lambda: cj.fit(Y, (1, 0), t=T, lags=(-1, 1)), "yerr or jitter"),
        (lambda: cj.fit(Y, (1, 0), t=T, yerr=0.1, lags=(1, -1)), "least, greatest"),
        (lambda: cj.fit(Y, (1, 0), yerr=0.1, lags=(-1, 1), **PANEL), "with group"),
        (lambda: cj.fit(Y, model=LAGGED, t=T, yerr=0.1), "range to search"),
        (lambda: cj.fit(Y[:, 0], (1, 0), t=T, random_mean=True), "needs group"),
        (lambda: cj.fit(Y[:, 0], (1, 0), t=T, group=np.arange(ROWS)), "no member"),
        (lambda: cj.select_order(Y[:, 0], 2, initial="free"), "do not compare"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()
