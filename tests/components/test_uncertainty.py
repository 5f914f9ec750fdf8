"""Errors, intervals and checks of fits with lags, windows and members."""

import numpy as np
import pytest

import carmajax as cj
from carmajax.data.beyond.queries import Query
from carmajax.data.observations import observe
from carmajax.inference.smoothing import smoother
from tests.components import dense

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 40, 30))
GROUP, VISITS = np.arange(400).repeat(5), np.tile(np.arange(5.0), 400)
PANEL = {"t": VISITS, "group": GROUP}
OU = cj.CARMA([0.8], [1.0], 2.0)


def test_series_with_lags_have_their_covariance():
    model = cj.Lagged(cj.CARMA([0.4, 0.3], [1.0]), [6.3, -2.0], [0.6, 2.0])
    y, asked = RNG.normal(size=(30, 3)), np.array([-3.0, 17.2, 17.3, 41.0, 60.0])
    data = observe(y, t=T, yerr=1.0)
    found = smoother(model._system(), "stationary", data, Query(asked, asked), np.ones(3)).moments()
    at, _, cov = dense.seen_part(model, y, 1.0, None, t=T)
    for time, ours in zip(asked, found[1]):
        new = dense.entries(3, t=[time])
        cross = dense.covariance(model, new, at)
        expected = dense.covariance(model, new, new) - cross @ np.linalg.solve(cov, cross.T)
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.slow
def test_a_start_off_the_mean_is_not_read_as_the_members_levels():
    y = np.asarray(cj.simulate(OU, random_mean=1.0, key=0, **PANEL))
    keywords = PANEL | {"random_mean": True, "initial": "conditional"}
    assert cj.fit(y, (1, 0), **keywords).param_names == ["a1", "b0", "between", "mean"]
    fit = cj.fit(y + 3 * np.exp(-0.8 * VISITS), (1, 0), **keywords)
    assert abs(fit.params[-1] - 2) < 2.5 * fit.stderr[-1] < 0.3
    assert 'initial="free"' in fit.warnings[0]

    # A new member starts at the panel's first time, whatever else is asked.
    (rate, *_), start = fit.params, fit.params[fit.param_names.index("start_offset")]
    alone, among = (fit.predict(t, group="new") for t in ([5.0], [-1.0, 0.0, 5.0]))
    np.testing.assert_allclose(among.mean, fit.params[-1] + start * np.exp([0, 0, -5 * rate]))
    np.testing.assert_allclose([alone.mean[0], alone.std[0]], [among.mean[2], among.std[2]])


@pytest.mark.slow
def test_a_panels_likelihood_intervals_allow_for_members_that_differ():
    y = np.asarray(cj.simulate(OU, key=0, **PANEL)) - 2
    y *= np.exp(0.5 * np.random.default_rng(0).normal(size=400))[GROUP]
    fit = cj.fit(y, (1, 0), **PANEL)
    ratios = np.diff(fit.conf_int(kind="likelihood")) / np.diff(fit.conf_int())
    assert ratios.min() > 0.9 and ratios.max() < 1.4


TIMES = np.arange(150.0)
OPTIONS = {
    "window": {"window": (TIMES, TIMES + 1)},
    "group": {"t": TIMES % 50, "group": TIMES // 50},
    "lags": {"t": TIMES},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_peaks_are_weighed_with_every_option(name):
    def fitted(model, key):
        placing, more = OPTIONS[name], {"lags": (-2, 2)} if name == "lags" else {}
        model = cj.Lagged(model, [0.7]) if more else model
        y = cj.simulate(model, yerr=0.5, key=key, **placing)
        return cj.fit(y, (2, 0), yerr=0.5, **placing, **more)

    (peak,) = fitted(cj.CARMA([0.02, 1.0], [0.3]), 0).peaks
    assert peak.period == pytest.approx(2 * np.pi, rel=0.03) and peak.false_alarm < 1e-6
    noise = [fit for key in range(15) if (fit := fitted(cj.CARMA([1.0], [0.01]), key)).peaks]
    warned = [any("due to chance" in x for x in fit.warnings) for fit in noise]
    assert len(noise) > 2 and sum(warned) >= len(noise) - 1
