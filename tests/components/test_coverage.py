"""On simulated data the estimates are centred, and their 95% intervals cover."""

import numpy as np
import pytest
from scipy import stats

import carmajax as cj

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
T, STARTS = np.sort(RNG.uniform(0, 2000, 2000)), np.arange(2000.0)
DRW, SWING = cj.CARMA([0.2], [0.6]), cj.CARMA([0.1, 1.0], [0.4])
PANEL = {"t": RNG.uniform(0, 8, 500), "group": np.repeat(np.arange(100), 5)}
DESIGNS = {
    "sum": (cj.Sum({"red": DRW, "swing": SWING}, mean=1.0), {"t": T, "yerr": 0.1}),
    "walk": (cj.RandomWalk(0.5), {"t": T, "yerr": 0.3, "trend": True}),
    "averages": (cj.CARMA([0.6, 2.0], [1.0], 0.0), {"window": (STARTS, STARTS + 1)}),
    "conditional": (DRW, {"t": T, "initial": "conditional"}),
    "panel": (cj.CARMA([0.8], [1.0], 2.0), PANEL | {"random_mean": 0.5}),
    "free panel": (
        cj.MCARMA((1, 1), [-0.6, 0.3, 0.1, -0.4], np.eye(2)),
        PANEL | {"initial": "free"},
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_estimates_are_centred_and_intervals_cover(name):
    model, keywords = DESIGNS[name]
    count = 400 if name in ("sum", "averages") else 1000
    study = cj.monte_carlo(model, replications=count, key=1, engine="threads", **keywords)
    print(name, study.summary(), sep="\n")
    # With 12 parameters for 100 members, the clustered errors' factor G / (G - k) is cautious.
    most = 0.99 if name == "free panel" else 0.98
    assert not study.failures and np.all((study.coverage >= 0.92) & (study.coverage <= most))
    # A rate's bias is of the order of its variance, which the median does not share in full.
    medians = np.median(study.estimates, axis=0)
    # A start's variance is that of 100 first values about their mean: chi-square(99) / 100.
    shrunk = [x.startswith("start_cov") for x in study.param_names]
    centres = study.truth * np.where(shrunk, stats.chi2.median(99) / 100, 1.0)
    assert np.all(abs(medians - centres) < 4 * 1.25 * study.std / np.sqrt(count))


def test_a_lags_interval_covers():
    model, t = cj.Lagged(cj.CARMA([0.05], [0.3]), [12.0], [0.7], mean=0.0), T[:150] * 2
    batch = cj.fit_many(
        np.asarray(cj.simulate(model, t=t, yerr=0.15, key=1, paths=400)),
        (1, 0),
        t=t,
        yerr=0.15,
        lags=(-20, 50),
        engine="threads",
    )
    ends, lags = np.array([fit.conf_int()[2] for fit in batch]), batch.params[:, 2]
    covered = np.mean((ends[:, 0] <= 12) & (ends[:, 1] >= 12))
    print(f"lag: mean {lags.mean():.3f}, sd {lags.std():.3f}, coverage {covered}")
    assert covered >= 0.92 and abs(lags.mean() - 12) < 3 * lags.std() / 20
