"""A robust Monte Carlo study and the CAR bootstrap, each beside a plain NumPy loop."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import optimize

import carmajax as cj
from benchmarks.harness import Row, in_turns, on_one_core, timed
from tests.robust_oracles import autocorrelation, car_paths, gm

OU, OUTLIERS = cj.CARMA([0.2], [0.2], 0.0), cj.Outliers(0.15, 5.0)
ROWS, REPLICATIONS, REPLICATES, H = 1000, 1000, 999, 0.01


def indirect_rate(y: np.ndarray) -> float:
    """For one lag the link function has the inverse -log π."""
    return -np.log(gm(y, 1)[0][0])


def flagged(y: np.ndarray, decay: float, scale: float, mean: float) -> np.ndarray:
    flags, state, variance = [], 0.0, scale**2 / (1 - decay**2)
    for value in (y - mean).tolist():
        flags.append((value - state) ** 2 > 9 * variance)
        state, variance = (state, variance) if flags[-1] else (value, 0.0)
        state, variance = decay * state, decay**2 * variance + scale**2
    return np.array(flags)


def profile(rate: float, y: np.ndarray, gaps: np.ndarray) -> tuple[float, float, float]:
    """-2 loglik for a row, with the mean and variance that are best at this rate."""
    decay = np.exp(-rate * gaps)
    shares, errors, slopes = 1 - decay**2, y - decay * np.roll(y, 1), 1 - decay
    mean = np.sum(errors * slopes / shares) / np.sum(slopes**2 / shares)
    variance = np.mean((errors - mean * slopes) ** 2 / shares)
    return np.log(variance) + np.log(shares).mean(), mean, variance


def refined_rate(y: np.ndarray) -> float:
    (decay,), scale, mean = gm(y, 1)
    seen = set()
    while (flags := flagged(y, decay, scale, mean)).tobytes() not in seen:
        seen.add(flags.tobytes())
        data = y[~flags], np.diff(np.flatnonzero(~flags), prepend=-np.inf)
        rate = optimize.minimize_scalar(lambda *x: profile(*x)[0], bounds=(1e-3, 5), args=data).x
        _, mean, variance = profile(rate, *data)
        decay, scale = float(np.exp(-rate)), float(np.sqrt(variance * -np.expm1(-2 * rate)))
    return rate


def both_studies() -> list:
    design = {"key": 0, "outliers": OUTLIERS}
    paths = np.asarray(cj.simulate(OU, ROWS, paths=REPLICATIONS, **design))
    batched = jax.jit(jax.vmap(lambda y: -jax.numpy.log(cj.robust_ar(y, 1).coefficients[0])))

    def study(method: str, **options: float) -> np.ndarray:
        return cj.monte_carlo(
            OU, n=ROWS, replications=REPLICATIONS, method=method, workers=1, **design, **options
        ).estimates[:, 0]

    found = []
    for name, ours, theirs in (
        ("robust_ar under vmap", lambda: batched(paths), indirect_rate),
        ("monte_carlo, indirect", lambda: study("indirect"), indirect_rate),
        ("monte_carlo, robust", lambda: study("robust", threshold=3.0), refined_rate),
    ):
        mine, loop = in_turns(2, (ours, 1), (lambda one=theirs: np.array([*map(one, paths)]), 0))
        gap = float(np.median(abs(mine.result - loop.result)))
        found.append((name, mine.best, loop.best, mine.first, gap))
    return found


def studies() -> Iterator[Row]:
    peer = "NumPy loop for this model alone, without standard errors"
    for name, ours, theirs, first, gap in on_one_core(both_studies):
        case = f"{REPLICATIONS} robust OU fits, n = {ROWS}, one core: {name}"
        yield Row(case, ours, peer, theirs, first, f"rates differ by {gap:.0e} (median)")


def bootstraps() -> Iterator[Row]:
    t = np.add.outer(np.arange(1.0, ROWS + 1), [-H, 0.0]).ravel()
    y = np.asarray(cj.simulate(cj.CARMA([1.0525, 1.5], [1.0]), t=t, key=0)).reshape(ROWS, 2)
    ours = timed(lambda: cj.bootstrap_car(y, "autocorrelation", h=H, key=0).replicates)
    for peer, size in (("NumPy loop over replicates", 1), ("NumPy loop over time", REPLICATES)):

        def loop(size: int = size) -> np.ndarray:
            rng, batches = np.random.default_rng(0), range(REPLICATES // size)
            return np.concatenate([autocorrelation(car_paths(y, H, rng, size)) for _ in batches])

        theirs = timed(loop, 1)
        agreement = f"standard errors {ours.result.std():.4f} and {theirs.result.std():.4f}"
        case = f"{REPLICATES} CAR(2) bootstrap replicates, n = {ROWS}"
        yield Row(case, ours.best, peer, theirs.best, ours.first, agreement)


def cases() -> Iterator[Row]:
    yield from studies()
    yield from bootstraps()
