"""The search for a sum stops early only where the thorough one would find nothing better."""

import numpy as np
import pytest

import carmajax as cj
from carmajax.models.sums import starts
from tests import stars
from tests.releases.optima import damped_walk, oscillator, uneven_times

pytestmark = pytest.mark.slow
PARTS = ["drw", "oscillator"]


def fitted(data, monkeypatch, greedy=starts._greedy):
    """Return the log-likelihood, and whether the greedy search was enough."""
    sites = []

    def watched(*arguments):
        sites.append((yield from greedy(*arguments)))
        return sites[-1]

    monkeypatch.setattr(starts, "_greedy", watched)
    return cj.fit(**data, components=PARTS).loglik, sites[0] is not None


def test_an_early_stop_loses_nothing(monkeypatch):
    early = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        model = cj.Sum({"red": damped_walk(rng), "swing": oscillator(rng)})
        data = stars.observed(model, uneven_times(rng, 500), 0.2, seed)
        loglik, was_enough = fitted(data, monkeypatch)
        if was_enough:
            early += 1
            assert loglik > fitted(data, monkeypatch, lambda *_: iter(()))[0] - 0.01
    assert early >= 10


def test_a_chance_peak_is_searched_for_thoroughly(monkeypatch):
    rng = np.random.default_rng(0)
    data = stars.observed(damped_walk(rng), uneven_times(rng, 500), 0.2, 0)
    assert not fitted(data, monkeypatch)[1]
