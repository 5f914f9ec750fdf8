"""What cannot be done is refused at once, in one line."""

from pathlib import Path

import jax
import numpy as np
import pytest

import carmajax as cj
from carmajax.cli import main
from tests.oracles import M

Y = np.random.default_rng(0).normal(size=4000)
SAVED = Path(__file__).parents[1] / "results" / "samples" / "fit-v1.npz"
BANDS = {"t": np.arange(4000.0), "band": np.arange(4000) % 40}


@pytest.mark.parametrize(
    "call",
    [
        lambda: cj.fit(Y, (1, 0), diagonal=True, **BANDS),
        lambda: cj.fit(Y.reshape(-1, 20), indices=(1,) * 20),
        lambda: cj.fit(Y, (10**6, 0)),
        lambda: cj.estimate(Y, order=(50, 49)),
        lambda: cj.select_order(Y, max_order=10**4),
        lambda: cj.select_order(Y.reshape(-1, 10)),
        lambda: cj.fit_svarma(Y.reshape(-1, 2), (50, 49)),
        lambda: cj.simulate(M, 10**6, paths=10**6, key=0),
        lambda: cj.monte_carlo(M, n=100, replications=10**12, key=0),
        lambda: cj.load(SAVED).forecast(10**12),
    ],
)
def test_huge_requests(call):
    with pytest.raises(ValueError, match="over .*limit of"):
        call()


@pytest.mark.parametrize(
    "command", ["fit --example sunspots --order 50 49", "simulate --ar 1 -n 100000000000"]
)
def test_huge_commands(command, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "limit of" in line


def test_a_prediction_under_a_transformation():
    fit = cj.load(SAVED).apply(Y[:200])
    with pytest.raises(TypeError, match="predict needs concrete values"):
        jax.grad(lambda t: fit.predict(t).mean.sum())(np.ones(2))
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda dt: fit.forecast(2, dt=dt).mean)(1.0)
