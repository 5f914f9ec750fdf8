"""Single fits, standard errors included on both sides."""

import warnings
from pathlib import Path

import numpy as np

import carmajax as cj
from benchmarks.external import eztao_fits
from benchmarks.harness import Row, in_turns, timed
from benchmarks.peers import BIVARIATE, StatsmodelsEchelon


def ahead(own, peer_loglik):
    return f"our log-likelihood is {own.result.loglik - peer_loglik:+.4f} beside theirs"


def bivariate():
    y = np.asarray(cj.simulate(BIVARIATE, 2000, key=0))
    start = BIVARIATE.with_params(BIVARIATE.params * (1 + 0.15 * (-1) ** np.arange(10)))
    own, peer = in_turns(
        5,
        (lambda: cj.fit(y, model=start, starts=1), 30),
        (lambda: StatsmodelsEchelon(y).fit(np.array(start.params), maxiter=500, disp=False), 0),
    )
    case = "single-start fit, bivariate (1, 2), n = 2000"
    return Row(case, own.best, "statsmodels", peer.best, own.first, ahead(own, peer.result.llf))


def _light_curve():
    """The SDSS Stripe 82 quasar 2570941 if it is at hand, and otherwise a curve like it."""
    path = Path(__file__).parents[2] / "shared/data/lightcurves/S82_2570941.csv"
    if path.exists():
        return "228-point quasar", *np.loadtxt(path, delimiter=",", skiprows=1).T
    t, yerr = np.sort(np.random.default_rng(0).uniform(0, 3000, 228)), np.full(228, 0.02)
    model = cj.CARMA([0.075, 0.00028], [0.00073, 0.0056], 20.0)
    return "228 simulated points", t, np.asarray(cj.simulate(model, key=0, t=t, yerr=yerr)), yerr


def quasar():
    name, t, y, yerr = _light_curve()
    own = timed(lambda: cj.fit(y, order=(2, 1), t=t, yerr=yerr), repeats=10)
    case, peer = f"default fit, CARMA(2, 1), {name}", eztao_fits([(t, y, yerr)] * 3)
    check = ""
    if np.isfinite(peer.params).all():
        models = (cj.CARMA(x[:2], x[2:], np.median(y)) for x in peer.params)
        check = ahead(own, max(float(cj.loglik(model, y, t=t, yerr=yerr)) for model in models))
    yield Row(case, own.best, "EzTao", peer.seconds.min(), own.first, check)
    try:
        import mcarma
    except ImportError:
        yield Row(case, own.best, "mcarma", np.nan, own.first)
        return
    data = mcarma.ObservationData(t, y, np.zeros(len(t), dtype=int), yerr**2, 1)
    slow = timed(lambda: mcarma.fit(data, 2, 1), repeats=1)
    yield Row(case, own.best, "mcarma", slow.best, own.first, ahead(own, slow.result["loglik"]))


def cases():
    with warnings.catch_warnings(action="ignore"):
        yield bivariate()
        yield from quasar()
