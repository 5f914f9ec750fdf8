"""Each kind of batch keeps the fingerprints by which its released checkpoints know it."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import carmajax as cj
from carmajax.batch import engine
from carmajax.core.fingerprints import _FORMS, digest, fingerprinted

# Written by the releases 001dcf4 and c15aeaf.
RELEASED = [Path(__file__).parent / f"fingerprints-v{version}.json" for version in (1, 2)]
MODEL = cj.CARMA([0.6, 2.0], [1.0, 0.5], 1.0)
T = np.arange(60) + 0.25 * (np.arange(60) % 3)
YS = (np.arange(120.0).reshape(2, 60) ** 2 % 17) / 4
OU, JUMPS = cj.CARMA([0.5], [1.0]), cj.levy.NIG(1.5, 0.5, 0.8) + cj.levy.CompoundPoisson(0.3)
STRUCTURAL = cj.SVARMA([[[0.5, 0.1], [0.0, 0.3]]], [], np.eye(2), [1.0, 2.0], "laplace")


def relaxation(theta):
    return cj.CARMA([1 / theta[0]], [theta[1]])


def laplace(key, shape):
    return 5 * jax.random.laplace(key, shape)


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
    "structural": study(STRUCTURAL, n=200),
    "sum": study(cj.Sum({"walk": cj.RandomWalk(0.5), "cycle": cj.Cycle(1.0, 2.0)}), t=T, yerr=0.1),
    "integral": study(cj.Integrated(OU), n=200),
    "averages": study(MODEL, window=(T, T + 0.5)),
    "panel": study(OU, t=T, group=np.arange(60) % 12, random_mean=0.5),
    "lags": study(cj.Lagged(OU, [1.5]), t=T, yerr=0.1, lags=(-5, 5)),
    "diagonal": study(cj.DiagonalCARMA([[0.5], [0.2]], [[1.0], [3.0]], np.eye(2)), n=200),
    "discrete": study(cj.DiscreteStateSpace([[0.7]], [[1.0]], [[1.0]]), n=200),
    "parametric": study(cj.Parametric(relaxation, [2.0, 1.0]), n=200),
    "appended mean": lambda path: cj.fit_many(
        YS, model=cj.Parametric(relaxation, [2.0, 1.0])._with_mean(np.ones(1)), checkpoint=path
    ),
    "drivers": study(
        OU, n=200, driver=JUMPS + cj.levy.VarianceGamma(1.0, 0.2) + cj.levy.Brownian()
    ),
    "stable": study(OU, n=200, driver=cj.levy.Stable(1.5)),
    "outliers": study(OU, n=200, outliers=cj.Outliers(0.05, laplace), method="robust"),
    "options": lambda path: cj.fit_many(
        YS, (2, 1), t=T, initial="conditional", periods=(3, 20), cov_lags=1, checkpoint=path
    ),
    "restricted": study(STRUCTURAL, n=200, trend=True, fixed={"long_run[0,1]": 0.0}),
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
    first, second = (json.loads(x.read_text(encoding="utf-8")) for x in RELEASED)
    assert fingerprints(name, tmp_path, monkeypatch) == (first | second)[name]


def test_a_class_and_its_fields_may_be_renamed():
    @fingerprinted("Design", "rows")
    @dataclasses.dataclass
    class Design:
        rows: int

    @fingerprinted("Design", "rows=length", optional="members")
    @dataclasses.dataclass
    class Renamed:
        length: int
        members: int | None = None

    assert digest(Renamed(3)) == digest(Design(3))
    assert len({digest(x) for x in (Renamed(3), Renamed(4), Renamed(3, 2))}) == 3


def test_every_field_of_a_class_is_in_its_stored_form():
    """One that was left out would let a checkpoint serve another batch."""
    assert len(_FORMS) > 25
    for kind, form in _FORMS.items():
        if not hasattr(kind, "fingerprint_fields"):
            digested = {x.rpartition("=")[2] for x in form.fields + form.optional}
            # An SVARMA's flag counts only where it is not the default, which older digests had.
            digested = {"invertible" if x == "_two_sided" else x for x in digested}
            assert digested == {x.name for x in dataclasses.fields(kind)}, kind


def test_a_class_of_the_package_needs_a_stored_form():
    with pytest.raises(TypeError, match="Execution has no stored form"):
        digest(engine.Execution())
