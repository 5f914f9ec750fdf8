"""Single fits, standard errors included on both sides."""

import warnings

import numpy as np
from statsmodels.tsa.arima.model import ARIMA

import carmajax as cj
from benchmarks.harness import Row, timed
from benchmarks.peers import BIVARIATE, StatsmodelsEchelon

OSCILLATOR = cj.CARMA([0.6, 2.0], [1.0, 0.5])


def ahead(own, peer_loglik):
    return f"our log-likelihood is {own.result.loglik - peer_loglik:+.4f} beside theirs"


def bivariate():
    y = np.asarray(cj.simulate(BIVARIATE, 2000, key=0))
    start = BIVARIATE.with_params(BIVARIATE.params * (1 + 0.15 * (-1) ** np.arange(10)))
    own = timed(lambda: cj.fit(y, model=start, starts=1), repeats=30)
    peer = timed(
        lambda: StatsmodelsEchelon(y).fit(np.array(start.params), maxiter=500, disp=False), 2
    )
    case = "single-start fit, bivariate (1, 2), n = 2000"
    return Row(
        case, own.best, "statsmodels", peer.best, 500, own.first, ahead(own, peer.result.llf)
    )


def long_series():
    y = np.asarray(cj.simulate(OSCILLATOR, 100_000, key=0))
    own = timed(lambda: cj.fit(y, order=(2, 1)))
    peer = timed(lambda: ARIMA(y, order=(2, 0, 1)).fit(), repeats=0)
    case = "default fit, CARMA(2, 1), n = 100,000"
    return Row(case, own.best, "statsmodels", peer.best, 50, own.first, ahead(own, peer.result.llf))


def cases():
    with warnings.catch_warnings(action="ignore"):
        yield bivariate()
        yield long_series()
