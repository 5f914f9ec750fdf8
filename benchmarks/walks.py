"""A survey of damped random walks, beside a loop of celerite2 and SciPy. One core each."""

import celerite2
import numpy as np
from scipy import optimize

import carmajax as cj
from benchmarks.harness import Row, on_one_core, timed

CURVES, POINTS, SAMPLE = 3000, 180, 150


def curves():
    """t, y and yerr in ten seasons, with time scales of 30 to 300 days."""
    rng, shape = np.random.default_rng(0), (CURVES, POINTS)
    t = np.sort(365.25 * rng.integers(0, 10, shape) + rng.uniform(0, 180, shape))
    decays = np.exp(-np.diff(t) / (30 * 10 ** rng.random((CURVES, 1))))
    y, yerr = rng.normal(size=shape), rng.uniform(0.01, 0.03, shape)
    for i, decay in enumerate(decays.T):
        y[:, i + 1] = decay * y[:, i] + np.sqrt(1 - decay**2) * y[:, i + 1]
    return t, 20 + 0.2 * y + yerr * rng.normal(size=shape), yerr


def celerite_fit(t, y, yerr):
    """From one start, and without standard errors."""
    process = celerite2.GaussianProcess(celerite2.terms.RealTerm(a=1.0, c=1.0))

    def loss(x):
        process.kernel, process.mean = (
            celerite2.terms.RealTerm(a=np.exp(x[0]), c=np.exp(x[1])),
            x[2],
        )
        process.compute(t, yerr=yerr, quiet=True)
        return -process.log_likelihood(y)

    start = [np.log(y.var()), -np.log(100.0), y.mean()]
    return -optimize.minimize(loss, start, method="L-BFGS-B").fun


def both():
    t, y, yerr = curves()
    own = timed(lambda: cj.fit_many(y, (1, 0), t=t, yerr=yerr, workers=1), 3)
    peer = timed(lambda: [celerite_fit(*x) for x in zip(t[:SAMPLE], y, yerr)], 1)
    gain = (own.result.loglik[:SAMPLE] - peer.result).min()
    return own.best / CURVES, own.first, peer.best / SAMPLE, gain


def cases():
    best, first, theirs, gain = on_one_core(both)
    case = f"fit_many, {CURVES} CARMA(1, 0) curves of {POINTS} points, for each curve"
    yield Row(
        case,
        best,
        "celerite2 and SciPy",
        theirs,
        first,
        f"least gain in log-likelihood {gain:+.1e}",
    )
