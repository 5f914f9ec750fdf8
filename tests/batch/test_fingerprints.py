"""Each kind of batch keeps the fingerprints by which its released checkpoints know it."""

import json
from pathlib import Path

import numpy as np
import pytest

import carmajax as cj
from carmajax.batch import engine

# Written by the release 001dcf4.
RELEASED = Path(__file__).parent / "fingerprints-v1.json"
MODEL = cj.CARMA([0.6, 2.0], [1.0, 0.5], 1.0)
T = np.arange(60) + 0.25 * (np.arange(60) % 3)
YS = (np.arange(120.0).reshape(2, 60) ** 2 % 17) / 4


def study(model, **keywords):
    return lambda path: cj.monte_carlo(model, replications=2, key=0, checkpoint=path, **keywords)


BATCHES = {
    "many": lambda path: cj.fit_many(YS, (2, 1), t=T, yerr=0.1, trend=True, checkpoint=path),
    "many from a model": lambda path: cj.fit_many(
        YS, model=MODEL, fixed={"b1": 0.5}, starts=2, checkpoint=path
    ),
    "study": study(MODEL, t=T, yerr=0.1),
    "comparison": study(MODEL, n=200, driver=cj.levy.Gamma(2.0), method=["qml", "whittle"]),
    "multivariate": study(cj.MCARMA((1, 1), [-1.0, 0.2, 0.1, -2.0], np.eye(2)), n=200),
    "state space": study(MODEL.state_space(), n=200),
    "structural": study(
        cj.SVARMA([[[0.5, 0.1], [0.0, 0.3]]], [], np.eye(2), [1.0, 2.0], "laplace"), n=200
    ),
}


class Started(Exception):
    pass


def fingerprints(name, path, monkeypatch):
    def stop(*arguments):
        raise Started

    monkeypatch.setattr(engine, "_compute", stop)
    with pytest.raises(Started):
        BATCHES[name](path)
    return json.loads((path / "manifest.json").read_text(encoding="utf-8"))["identity"]


@pytest.mark.parametrize("name", BATCHES)
def test_fingerprints_are_the_released_ones(name, tmp_path, monkeypatch):
    released = json.loads(RELEASED.read_text(encoding="utf-8"))
    assert fingerprints(name, tmp_path, monkeypatch) == released[name]
