"""The coverage of 95% intervals on short series. Run with -s for the manual's figures."""

import itertools

import numpy as np
import pytest
from scipy import stats

import carmajax as cj
from tests.intervals.designs import DESIGNS, MEAN, SD, seasons, walk
from tests.oracles import M

pytestmark = pytest.mark.slow
PATHS = 400


def fits(design, seeds=(3,)):
    for seed, i in itertools.product(seeds, range(PATHS)):
        data, scale, far = walk(design, [seed, DESIGNS.index(design), i])
        yield i, cj.fit(**data, order=(1, 0)), scale, far


def covered(title, ends, truths):
    """For ends of shape (paths, quantities, 2)."""
    ends, truths = np.array(ends), np.array(truths)
    shares = ((ends[..., 0] <= truths) & (truths <= ends[..., 1])).mean(axis=0)
    with np.errstate(all="ignore"):
        spans = np.where(truths == MEAN, np.diff(ends)[..., 0], ends[..., 1] / ends[..., 0])
    print(f"\n{title}: cover {shares}, unbounded {np.isinf(spans).mean(axis=0)}", end=", ")
    print(f"median upper / lower, or width {np.median(spans, axis=0).round(2)}", end=", ")
    print(f"median lower / truth {np.median(ends[..., 0] / truths, axis=0).round(2)}")
    return shares


@pytest.mark.parametrize("design", DESIGNS)
def test_features(design):
    ends, truths = [], []
    for _, fit, scale, _ in fits(design, (3, 4)):
        wald = fit.conf_int()
        own = fit.features()[["lower", "upper"]].to_numpy()
        mean = fit.conf_int(kind="likelihood")[2]
        ends.append([*own, mean, 1 / np.maximum(wald[0, ::-1], 1e-300), wald[2]])
        truths.append([SD, scale, MEAN, scale, MEAN])
    shares = covered(f"{design}: amplitude, time scale, mean; Wald a1, mean", ends, truths)
    assert np.all((shares[:2] >= 0.93) & (shares[:2] <= 0.98))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_posterior(design):
    ends, truths = [], []
    for i, fit, scale, (far, value) in fits(design):
        found = fit.posterior(key=i, draws=500, chains=2)
        forecast = found.predict([far]).conf_int()[0] - value + MEAN
        ends.append(
            [found.conf_int()[2], forecast, *found.features()[["lower", "upper"]].to_numpy()]
        )
        truths.append([MEAN, MEAN, SD, scale])
    shares = covered(f"{design}: posterior mean, forecast, amplitude, time scale", ends, truths)
    assert np.all((shares[:2] >= 0.92) & (shares[:2] <= 0.98))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_calibrated_bootstrap(design):
    ends, truths = [], []
    for i, fit, scale, _ in fits(design):
        found = fit.bootstrap(39, key=i, workers=1)
        rates = np.array([found.conf_int(kind=x)[0] for x in ("likelihood", "percentile")])
        with np.errstate(divide="ignore"):
            ends.append(1 / np.maximum(rates[:, ::-1], 0))
        truths.append([scale, scale])
    assert (
        covered(f"{design}: bootstrap time scale, likelihood and percentile", ends, truths)[0]
        >= 0.9
    )


TIMES = seasons(np.random.default_rng(0))
SLOW, FAST = 1 / 300, 1 / 15
CASES = {
    "a cycle": (M, {"n": 200}),
    "overdamped": (
        cj.CARMA([SLOW + FAST, SLOW * FAST], [8e-4, 5e-3]),
        {"t": TIMES, "yerr": np.full(200, 0.02)},
    ),
    "rare jumps": (M, {"n": 250, "driver": cj.levy.CompoundPoisson(0.05)}),
}


@pytest.mark.parametrize("case", CASES)
def test_second_order_features_cover_or_the_fit_warns(case):
    model, design = CASES[case]
    study = cj.monte_carlo(model, replications=PATHS, key=2, mean=True, workers=1, **design)
    found = study.features()
    study.warnings  # noqa: B018, they are put into words on first use
    warned = len(study._warned) / PATHS
    print(f"\n{case}: Wald {study.coverage}, warned {warned}\n{found.to_string()}")
    assert found["coverage"].min() >= 0.9 or warned >= 0.9


def drawn(prior, rng):
    return float(np.exp(rng.uniform(*np.log([prior.low, prior.high]))))


@pytest.mark.parametrize(("order", "count"), [((1, 0), 300), ((2, 1), 150)])
def test_simulation_based_calibration(order, count):
    """A truth from the prior has a uniform rank among the draws (Talts et al. 2018)."""
    law, rng, ranks = cj.priors.LogUniform, np.random.default_rng(order), []
    priors = {"amplitude": law(0.5, 2), "time_scale": law(3, 60 if order == (1, 0) else 15)}
    priors |= {"period": law(4, 12)} if order == (2, 1) else {}
    for i in range(count):
        sd, scale, *period = (drawn(x, rng) for x in priors.values())
        model = cj.CARMA([1 / scale], [sd * np.sqrt(2 / scale)], 5.0)
        if period:
            a, b = 2 / scale, scale**-2 + (2 * np.pi / period[0]) ** 2
            angle = rng.uniform(0, np.pi / 2)  # the shares of the variance are its cos² and sin²
            ma = sd * np.sqrt(2 * a) * np.array([np.sqrt(b) * np.cos(angle), np.sin(angle)])
            model = cj.CARMA([a, b], ma, 5.0)
        fit = cj.fit(cj.simulate(model, 100, key=i), order)
        if period and "period" not in fit.features().index:
            continue
        found = fit.posterior(key=i, draws=250, chains=2, priors=priors)
        ranks.append(np.mean(found.draws < np.asarray(model.params)[None], axis=0))
    chances = [stats.kstest(x, "uniform").pvalue for x in np.transpose(ranks)]
    print(f"\n{order}: {len(ranks)} ranks, p-values {np.round(chances, 3)}")
    assert min(chances) > 0.01 / len(chances) and len(ranks) > 0.95 * count
