"""Responses to inputs against sums of impulse, step and ramp responses."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carmajax as cj
from tests.components import dense
from tests.oracles import BIVARIATE, finite_difference

RNG = np.random.default_rng(0)
ROWS = 40
TIMES = np.cumsum(RNG.uniform(0.2, 1.5, ROWS))
CAUSES = pd.DataFrame(RNG.normal(size=(60, 3)), np.sort(RNG.uniform(-9, 50, 60)), list("abc"))
HOLD = {"a": "step", "b": "linear", "c": "impulse"}
DRW, OSCILLATOR = cj.CARMA([0.3], [0.8], 1.0), cj.CARMA([0.6, 2.0], [1.0, -0.5])
CASES = {
    "an oscillator": (OSCILLATOR, None),
    "its own response": (DRW, [1.0, 0.2]),
    "a walk": (cj.Sum({"x": cj.RandomWalk(0.3), "y": OSCILLATOR}), None),
    "two series": (BIVARIATE, None),
    "two responses": (BIVARIATE, [[0.5], [2.0]]),
    "cointegration": (cj.Cointegrated([-0.5, 0.2], [1.0, -0.8], np.eye(2), [0.3]), None),
}
DESIGNS = {
    "windows": {"window": (TIMES - RNG.uniform(0.0, 2.0, ROWS) * (np.arange(ROWS) % 2), TIMES)},
    "points": {"t": TIMES[::-1]},
    "a panel": {"t": TIMES, "group": np.arange(ROWS) % 3},
}


def effect(model, inputs, **placing):
    """The same key gives the same noise, which cancels."""
    return cj.simulate(model, key=0, inputs=inputs, **placing) - cj.simulate(
        model, key=0, **placing
    )


@pytest.mark.parametrize(
    ("name", "design"),
    [
        pytest.param(x, y, marks=[] if (x, y) == ("an oscillator", "windows") else pytest.mark.slow)
        for x in CASES
        for y in DESIGNS
    ],
)
def test_paths_and_likelihoods_have_the_exact_response(name, design):
    (model, ar), placing = CASES[name], DESIGNS[design]
    size = dense.series(model)
    gain, y = RNG.normal(size=(3, size)), RNG.normal(size=(ROWS, size))
    y[[3, 9, 10], 0] = np.nan
    inputs = cj.Inputs(CAUSES, response=ar, hold=HOLD, gain=gain)
    expected = dense.response(model, dense.entries(size, **placing), CAUSES, gain, ar, HOLD)
    np.testing.assert_allclose(np.ravel(effect(model, inputs, **placing)), expected, atol=1e-8)
    rest = y - expected.reshape(y.shape)
    found = cj.loglik(model, y, yerr=0.2, inputs=inputs, **placing)
    assert found == pytest.approx(dense.loglik(model, rest, 0.2, **placing), rel=1e-7)


@given(st.integers(0, 10**6), st.sampled_from(["step", "linear", "impulse"]))
def test_any_inputs_give_the_exact_response(seed, hold):
    """Some knots fall on the times of the data."""
    rng = np.random.default_rng(seed)
    knots = np.unique(np.r_[-1.0, rng.choice(TIMES, 5), rng.uniform(-5, 60, 50), 60.0])
    frame, gain = pd.DataFrame({"u": rng.normal(size=len(knots))}, knots), 10 ** rng.uniform(-3, 3)
    model = cj.CARMA([10 ** rng.uniform(-2, 2)], [1e-6])
    expected = dense.response(model, dense.entries(1, t=TIMES), frame, gain, hold=hold)
    found = effect(
        model, cj.Inputs(frame.sample(frac=1, random_state=0), hold=hold, gain=gain), t=TIMES
    )
    np.testing.assert_allclose(found, expected, atol=1e-8 * max(gain, abs(expected).max()))


def test_rounding_does_not_move_a_dose_before_the_value_at_its_time():
    dose = cj.Inputs(pd.Series([1.0], [0.3]), hold="impulse", gain=1.0)
    assert 0.1 * 3 > 0.3
    found = effect(cj.CARMA([2.0], [1e-6]), dose, n=6, dt=0.1)
    np.testing.assert_allclose(found, [0, 0, 0, 0, 2 * np.exp(-0.2), 2 * np.exp(-0.4)], atol=1e-12)


def test_each_member_has_its_own_inputs():
    group = np.array(["b", "a", "placebo"])[np.arange(ROWS) % 3]
    own = {"a": CAUSES.iloc[::2, :1], "b": CAUSES.iloc[1::3, :1], "absent": CAUSES.iloc[:, :1]}
    inputs = cj.Inputs(pd.concat(own, names=["id", "time"]), hold="impulse", gain=2.0)
    found, at = effect(DRW, inputs, t=TIMES, group=group), dense.entries(1, t=TIMES)
    for name in "ab":
        expected = dense.response(DRW, at, own[name], 2.0, hold="impulse")
        np.testing.assert_allclose(found[group == name], expected[group == name], atol=1e-10)
    assert not found[group == "placebo"].any()


@pytest.mark.slow
def test_the_gradient_in_the_model_and_the_gain():
    y, at = RNG.normal(size=ROWS), dense.entries(1, t=TIMES)

    def ours(x):
        inputs = cj.Inputs(CAUSES, hold=HOLD, gain=x[4:])
        return cj.loglik(
            OSCILLATOR.with_params(x[:4]), jax.numpy.asarray(y), t=TIMES, inputs=inputs
        )

    def theirs(x):
        model = OSCILLATOR.with_params(x[:4])
        return dense.loglik(model, y - dense.response(model, at, CAUSES, x[4:], hold=HOLD), t=TIMES)

    x = np.append(OSCILLATOR.params, [0.5, -1.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(x), finite_difference(theirs, x), rtol=1e-4)
