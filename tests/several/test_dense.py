"""Correlated parts, factors, cointegration and shared noise against dense algebra."""

import jax
import numpy as np
import pytest

import carmajax as cj
from tests.components import dense
from tests.oracles import finite_difference

RNG = np.random.default_rng(0)
ROWS = 30
TIMES = np.cumsum(RNG.uniform(0.2, 1.5, ROWS))
COV = np.array([[1.0, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]])
NOISE = np.array([[0.2, 0.1, 0.0], [0.1, 0.3, -0.1], [0.0, -0.1, 0.25]])
WALK, DRW = cj.RandomWalk(0.5), cj.CARMA([0.7], [1.2])
RELATION = cj.Cointegrated([-0.5, 0.2, 0.1], [1.0, -0.8, 0.5], COV, [0.3], [0.11, 0.2, 0.1])
MODELS = {
    "a drifting relation": RELATION,
    "walks and a swing": cj.Sum(
        {"a": cj.Correlated(WALK, COV), "b": cj.Correlated(cj.CARMA([0.5, 2.0], [2.0, 1.0]), NOISE)}
    ),
    "a shared trend": cj.Factors(cj.Sum({"a": WALK, "b": DRW}), [0.7, -1.5], [1.0, 2.0]),
    "splines": cj.Correlated(cj.Integrated(WALK), COV),
    "cycles": cj.Correlated(cj.Cycle(1.3, 2.0), COV, [1.0, 2.0, 3.0]),
    "two factors": cj.Factors(cj.Correlated(WALK, COV[:2, :2]), [[0.7, -1.5]], [1.0]),
    "a shared spline": cj.Factors(cj.Integrated(WALK), [0.7, -1.5], [1.0, 2.0]),
    "a stationary factor": cj.Factors(DRW, [0.7, -1.5], mean=[1.0, 2.0, 3.0]),
    "no relation": cj.Cointegrated(np.zeros((3, 0)), np.zeros((3, 0)), COV),
    "two relations and a short run": cj.Sum(
        {
            "a": cj.Cointegrated([[-0.5, 0.6], [-0.7, -0.3], [0.1, 0.0]], COV[:, :2], COV, [1, 2]),
            "b": cj.Correlated(DRW, NOISE),
        }
    ),
}
QUICK = ["a drifting relation", "a shared trend"]
DESIGNS = {
    "points": {"t": TIMES, "jitter": NOISE},
    "windows": {"window": (TIMES - RNG.uniform(0.0, 0.2, ROWS), TIMES)},
    "a panel": {"t": TIMES, "group": np.arange(ROWS) // 10, "jitter": NOISE},
}
Y = RNG.normal(size=(ROWS, 3)).cumsum(axis=0)
Y[RNG.random(Y.shape) < 0.2] = Y[0, 0] = Y[1, :2] = np.nan


def cases(quick):
    return [
        pytest.param(x, y, marks=[] if x in QUICK and y in quick else pytest.mark.slow)
        for x in MODELS
        for y in DESIGNS
        if not (y == "a panel" and "spline" in x)
    ]


@pytest.mark.parametrize(("name", "design"), cases(["points"]))
def test_the_likelihood(name, design):
    keywords = DESIGNS[design] | {"yerr": 0.1}
    expected = dense.loglik(MODELS[name], Y, **keywords)
    assert cj.loglik(MODELS[name], Y, **keywords) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_its_gradient(name):
    """Entries are missing while the start is still diffuse, and must add nothing to it."""
    model, keywords = MODELS[name], DESIGNS["points"]
    expected = finite_difference(
        lambda x: dense.loglik(model.with_params(x), Y, **keywords), np.asarray(model.params)
    )
    found = jax.jit(jax.grad(lambda x: cj.loglik(model.with_params(x), Y, **keywords)))(
        model.params
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_in_odd_units_with_its_predictions(name, tmp_path):
    """The first rows are incomplete, so the diffuse start takes up other series than the first."""
    model, times = MODELS[name], np.cumsum(np.random.default_rng(1).uniform(0.2, 1.5, 120))
    y = np.array(cj.simulate(model, t=times, jitter=NOISE, key=1)) * [100.0, 1.0, 0.01]
    y[:ROWS][np.isnan(Y)] = np.nan
    times = 7 * times
    keywords = {"t": times, "yerr": [1.0, 0.01, 1e-4]}
    fit = cj.fit(y, model=model, jitter="full", starts=2, **keywords)
    keywords |= {"jitter": fit._fitted.jitter, "yerr": np.tile(keywords["yerr"], (120, 1))}
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y, **keywords), abs=2e-3)

    asked = np.array([times[0] + 0.1, times[50], times[-1] + 9])
    mean, variance = dense.predict(fit.model, y, dense.entries(3, t=asked), **keywords)
    fit.save(tmp_path / "fit.npz")
    for own in (fit, cj.load(tmp_path / "fit.npz")):
        found = own.predict(asked)
        assert abs((found.mean.ravel() - mean) / np.sqrt(variance)).max() < 1e-3
        np.testing.assert_allclose(found.std.ravel(), np.sqrt(variance), rtol=1e-3)
    added = fit.predict(asked, noise=True).cov - found.cov
    np.testing.assert_allclose(added[1], keywords["jitter"], rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_coordinates_give_the_model_in_any_units(name):
    from carmajax.models.cadence import Rates, Units

    model = MODELS[name]._with_mean(None)
    units = Units(np.array(7.0), np.array([5.0, -3.0, 100.0]), np.array([2.0, 0.1, 30.0]))
    coordinates = model._coordinates(Rates(1e-6, 1e6, 1e3))
    z = coordinates.locate(np.asarray(model.params), units)
    np.testing.assert_allclose(coordinates.params(z, units), model.params, rtol=1e-7, atol=1e-9)
