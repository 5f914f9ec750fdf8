"""A survey of damped random walks, beside a loop of celerite2 and SciPy. One core each."""

import celerite2
import jax
import numpy as np
from scipy import optimize

import carmajax as cj
from benchmarks.harness import Row, in_turns, on_one_core

CURVES, POINTS, SAMPLE = 3000, 180, 150
MAPPED, LENGTHS = 256, (640, 2560)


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
    own, peer = in_turns(
        3,
        (lambda: cj.fit_many(y, (1, 0), t=t, yerr=yerr, workers=1), 2),
        (lambda: [celerite_fit(*x) for x in zip(t[:SAMPLE], y, yerr)], 1),
    )
    gain = (own.result.loglik[:SAMPLE] - peer.result).min()
    return own.best / CURVES, own.first, peer.best / SAMPLE, gain


def mapped(points):
    """The seconds for each curve of `vmap(estimate)`, of `fit_many`, and their greatest gap."""
    t = np.cumsum(np.random.default_rng(0).exponential(size=points))
    y = np.asarray(cj.simulate(cj.CARMA([0.2], [1.0]), t=t, yerr=0.1, key=0, paths=MAPPED))
    t, yerr = np.tile(t, (MAPPED, 1)), np.full(y.shape, 0.1)
    pure = jax.jit(jax.vmap(lambda y, t, yerr: cj.estimate(y, (1, 0), t=t, yerr=yerr).loglik))
    own, many = in_turns(
        2,
        (lambda: pure(y, t, yerr), 2),
        (lambda: cj.fit_many(y, (1, 0), t=t, yerr=yerr, workers=1).loglik, 2),
    )
    gap = float(abs(own.result - many.result).max())
    return own.best / MAPPED, own.first, many.best / MAPPED, gap


def all_mapped():
    return [mapped(points) for points in LENGTHS]


def cases():
    for points, (best, first, theirs, gap) in zip(LENGTHS, on_one_core(all_mapped)):
        case = f"vmap(estimate), CARMA(1, 0), {points} points, for each curve"
        yield Row(case, best, "fit_many", theirs, first, f"log-likelihoods within {gap:.0e}")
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
