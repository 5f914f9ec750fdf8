"""Sums, averages and lags beside their peers, and the cost of a million points.

EzTaoX pins an old JAX: name the Python of its own environment in CARMAJAX_EZTAOX_PYTHON.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import celerite2.jax
import jax
import jax.numpy as jnp
import numpy as np

import carmajax as cj
from benchmarks.harness import Row, in_turns, peak_memory, timed
from benchmarks.restarts import time_to_reach

PARTS = ["drw", "oscillator", "oscillator"]
# The logarithms of (sd, time scale), and twice (sd, period, quality).
TRUTH = np.log([1.0, 30.0, 0.6, 23.0, 6.0, 0.4, 9.0, 15.0])
ECHO = cj.Lagged(cj.CARMA([0.02], [0.2]), [20.0], [0.7], mean=0.0)


def oscillator(sd, period, quality):
    omega = 2 * np.pi / period
    return cj.CARMA([omega / quality, omega**2], [sd * np.sqrt(2 * omega**3 / quality)])


def three_terms():
    x = np.exp(TRUTH)
    walk = cj.CARMA([1 / x[1]], [x[0] * np.sqrt(2 / x[1])])
    return cj.Sum({"red": walk, "slow": oscillator(*x[2:5]), "fast": oscillator(*x[5:])}, 0.0)


def celerite(logs, t, y, yerr, library=celerite2.jax):
    """The mean follows the logarithms."""
    terms, plain = library.terms, library is celerite2
    x, swing = (np.exp(logs), terms.SHOTerm) if plain else (jnp.exp(logs), terms.UnderdampedSHOTerm)
    parts = [swing(sigma=x[i], rho=x[i + 1], Q=x[i + 2]) for i in (2, 5)]
    kernel = terms.TermSum(terms.RealTerm(a=x[0] ** 2, c=1 / x[1]), *parts)
    process = library.GaussianProcess(kernel, mean=logs[8])
    process.compute(t, yerr=yerr, quiet=True)
    return process.log_likelihood(y)


def curve(model, rows, **placing):
    rng = np.random.default_rng(0)
    t, yerr = np.cumsum(rng.exponential(size=rows)), rng.uniform(0.1, 0.3, rows)
    return t, np.asarray(cj.simulate(model, key=0, yerr=yerr, **placing or {"t": t})), yerr


def gradient(function, *arguments):
    compiled = jax.jit(jax.value_and_grad(function))
    return lambda: compiled(*arguments)


def beside(case, name, ours, theirs):
    own, peer = in_turns(20, (ours, 5), (theirs, 5))
    check = f"values differ by {abs(own.result[0] / peer.result[0] - 1):.0e}"
    return Row(case, own.best, name, peer.best, own.first, check)


def sums():
    model = three_terms()
    data = jax.device_put(curve(model, 10_000))
    ours = gradient(lambda m, t, y, yerr: cj.loglik(m, y, t=t, yerr=yerr), model, *data)
    theirs = gradient(celerite, jnp.append(TRUTH, 0.0), *data)
    yield beside("value and gradient, three terms, n = 10,000", "celerite2", ours, theirs)

    t, y, yerr = curve(model, 1000)
    own = timed(lambda: cj.fit(y, components=PARTS, t=t, yerr=yerr), 3)
    sd = y.std()

    def peer(x):
        """By differences, as in celerite2's tutorial; its JAX gradient disagreed with them here."""
        values = np.array([-celerite(x + h, t, y, yerr, celerite2) for h in 1e-7 * np.eye(10, 9)])
        return values[-1], (values[:-1] - values[-1]) / 1e-7

    low = np.append(np.log([0.1 * sd, 2, 0.1 * sd, 2, 0.6, 0.1 * sd, 2, 0.6]), y.mean())
    high = np.append(np.log([sd, 500, sd, 500, 50, sd, 500, 50]), y.mean())
    starts = np.random.default_rng(0).uniform(low, high, (100, 9))
    seconds, check = time_to_reach(peer, starts, [(-8, 8)] * 9, own.result.loglik)
    case = "default fit, three terms, n = 1000"
    yield Row(case, own.best, "celerite2 and SciPy", seconds, own.first, check)


def twins():
    """A unit root needs the general filter, while its stationary twin takes a fast path."""
    swing, rows = oscillator(1.0, 9.0, 3.0), 100_000
    levels = (cj.RandomWalk(1.0), cj.CARMA([0.01], [1.0]))
    walk, twin = (cj.Sum({"level": x, "swing": swing}) for x in levels)
    data = jax.device_put(curve(twin, rows))

    def side(model):
        return gradient(lambda m, t, y, yerr: cj.loglik(m, y, t=t, yerr=yerr), model, *data), 2

    own, peer = in_turns(5, side(walk), side(twin))
    case = f"value and gradient, a random walk plus an oscillator, n = {rows:,}"
    check = f"{own.best / peer.best:.2g} times as long"
    yield Row(case, own.best, "its stationary twin", peer.best, own.first, check)


def windows(rows):
    starts = np.cumsum(1 + np.random.default_rng(0).exponential(size=rows))
    return starts, starts + np.random.default_rng(1).uniform(0.5, 1.0, rows)


def averages():
    import smolgp

    model, window = oscillator(1.0, 9.0, 3.0), windows(10_000)
    _, y, yerr = curve(model, 10_000, window=window)

    def peer(x):
        kernel = smolgp.kernels.IntegratedSHO(omega=x[0], quality=x[1], sigma=x[2])
        places = (np.mean(window, axis=0), window[1] - window[0], np.zeros(len(y), dtype=int))
        return smolgp.GaussianProcess(kernel, places, noise=yerr**2).log_probability(y)

    ours = gradient(lambda m: cj.loglik(m, y, window=window, yerr=yerr), model)
    theirs = gradient(peer, jnp.array([2 * np.pi / 9, 3.0, 1.0]))
    yield beside("value and gradient, averaged oscillator, n = 10,000", "smolgp", ours, theirs)


def lags():
    t, both, yerr = curve(ECHO, 500)
    band = np.random.default_rng(0).integers(0, 2, 500)
    y = both[np.arange(500), band]
    own = timed(lambda: cj.fit(y, (1, 0), t=t, yerr=yerr, band=band, lags=(-50, 100)), 3)
    peers = [("EzTaoX", np.nan, "")]
    if python := os.environ.get("CARMAJAX_EZTAOX_PYTHON"):
        arrays = [np.asarray(x).tolist() for x in (t, band, y, yerr, own.result.lag_profile().lag)]
        request = json.dumps([arrays, own.result.loglik])
        program = Path(__file__).with_name("restarts.py")
        reply = subprocess.check_output([python, "-I", program], input=request, text=True)
        peers = json.loads(reply.splitlines()[-1])
    for name, seconds, check in peers:
        case = "default fit of a lag, with its profile, n = 500"
        yield Row(case, own.best, name, seconds, own.first, check)


def long_case(name, rows):
    """The seconds for a value and gradient, and the memory of the process."""
    rng = np.random.default_rng(0)
    walk = cj.Sum({"level": cj.RandomWalk(1.0), "swing": oscillator(1.0, 9.0, 3.0)})
    model = {"sum": three_terms(), "unit root": walk, "averages": walk, "lags": ECHO}[name]
    window = windows(rows)
    y = rng.normal(size=(rows, 2) if name == "lags" else rows)

    def loglik(model, y, t):
        placing = {"window": window} if name == "averages" else {"t": t}
        return cj.loglik(model, y, yerr=0.3, **placing)

    found = timed(gradient(loglik, model, y, window[0]), 2)
    return found.best, found.first, peak_memory()


def growth():
    for name in ("sum", "unit root", "averages", "lags"):
        for rows in (100_000, 1_000_000):
            command = [sys.executable, "-m", "benchmarks.components", name, str(rows)]
            best, first, peak = json.loads(subprocess.check_output(command))
            case = f"value and gradient, {name}, n = {rows:,}"
            yield Row(case, best, "", np.nan, first, f"peak memory {peak / 1e9:.2f} GB")


def cases():
    for part in (sums, twins, averages, lags, growth):
        yield from part()


if __name__ == "__main__":
    print(json.dumps(long_case(sys.argv[1], int(sys.argv[2]))))
