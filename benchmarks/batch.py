"""A paper's simulation study, a survey's light curves, and how both scale.

The peers run as plain loops, on a sample of the members. CARMAJAX_PEER_CURVES sets the number of
light curves that EzTao fits (100; it takes about a second for each).
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import carmajax as cj
from benchmarks.external import eztao_fits
from benchmarks.harness import Row, on_one_core, peak_memory, timed
from benchmarks.peers import BIVARIATE, StatsmodelsEchelon
from carmajax.batch import bulk

NIG = cj.levy.NIG(3.0, [1.0, 1.0], 1.0, [[1.25, -0.5], [-0.5, 1.0]])
REPLICATIONS, CURVES, RELEASE = 350, 1000, "c15aeaf"


def study(replications=REPLICATIONS, **keywords):
    """The size of the study of Schlemm and Stelzer (2012), with sandwich errors."""
    return cj.monte_carlo(
        BIVARIATE, n=2000, replications=replications, key=0, driver=NIG, **keywords
    )


def statsmodels_loop(count):
    """Seconds for each fit, and the log-likelihoods. It is given its paths, and a start 15% off."""
    paths = np.asarray(cj.simulate(BIVARIATE, 2000, key=0, driver=NIG, paths=count))
    guess, logliks = 1.15 * np.asarray(BIVARIATE.params), []
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for y in paths:
            fit = StatsmodelsEchelon(y).fit(guess, disp=False, maxiter=500, cov_type="robust")
            logliks.append(fit.llf)
    return (time.perf_counter() - start) / count, np.array(logliks)


def light_curves(count=CURVES):
    """Quasar-like (t, y, yerr): 100 to 300 nights in ten seasons, each with its own model."""
    rng, curves = np.random.default_rng(0), []
    for key in range(count):
        t = 365.25 * rng.integers(0, 10, 300) + rng.uniform(0, 180, 300)
        slow, fast, zero = 1 / (np.array([300.0, 15.0, 6.0]) * 2 ** rng.uniform(-1, 1, 3))
        shape = cj.CARMA([slow + fast, slow * fast], [1.0, 1 / zero])
        model = cj.CARMA(shape.ar, shape.ma * 0.15 / shape.autocovariance(0.0) ** 0.5, 20.0)
        errors = rng.uniform(0.01, 0.03, 300)
        y = np.asarray(cj.simulate(model, t=t, yerr=errors, key=key))
        kept = np.argsort(t[: rng.integers(100, 301)])
        curves.append((t[kept], y[kept], errors[kept]))
    return curves


def survey() -> Row:
    curves = light_curves()
    ts, ys, errors = map(list, zip(*curves))
    ours = timed(lambda: cj.fit_many(ys, order=(2, 1), t=ts, yerr=errors), repeats=1)
    theirs = eztao_fits(curves[: int(os.environ.get("CARMAJAX_PEER_CURVES", "100"))])
    agreement = f"{ours.result.converged.sum()} of {CURVES} converged"
    gains = [
        own - cj.loglik(cj.CARMA(x[:2], x[2:], np.median(y)), y, t=t, yerr=yerr)
        for own, x, (t, y, yerr) in zip(ours.result.loglik, theirs.params, curves)
        if np.isfinite(x).all()
    ]
    if gains:
        share = np.mean(np.array(gains) > -0.01)
        agreement += f"; log-likelihood no worse (by 0.01) on {share:.1%} of {len(gains)}"
    name = f"{CURVES} ragged light curves, CARMA(2,1), for each curve"
    return Row(name, ours.best / CURVES, "EzTao", theirs.seconds.mean(), ours.first, agreement)


def in_new_process(replications, **environment):
    """Seconds for a study from a cold start, and the peak megabytes of its process."""
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.batch", str(replications)],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


def _measure(replications):
    start = time.perf_counter()
    study(replications)
    print(json.dumps([time.perf_counter() - start, peak_memory() / 2**20]))


def paper() -> Iterator[Row]:
    cold = in_new_process(REPLICATIONS, CARMAJAX_CACHE="0")[0]
    ours = timed(study, repeats=2)
    seconds, logliks = statsmodels_loop(8)
    gains = ours.result.loglik[: len(logliks)] - logliks
    agreement = (
        f"{len(ours.result.failures)} failed; log-likelihoods {gains.min():+.1e} to "
        f"{gains.max():+.1e} against the peer's"
    )
    name = f"study of {REPLICATIONS} NIG paths, n = 2000, for each replication"
    yield Row(name, ours.best / REPLICATIONS, "statsmodels", seconds, cold, agreement)

    two = timed(lambda: study(workers=2), repeats=2)
    one = timed(lambda: study(workers=1), repeats=2)
    agreement = f"estimates differ by {abs(one.result.estimates - two.result.estimates).max():.1g}"
    yield Row("the study on two cores", two.best, "one core", one.best, agreement=agreement)


def memory() -> Row:
    short, long = in_new_process(1000), in_new_process(10_000)
    agreement = f"peak MB from 1,000 to 10,000 replications: {short[1]:.0f} to {long[1]:.0f}"
    return Row("study of 10,000 paths", long[0], "none", np.nan, agreement=agreement)


def study_alone():
    """Also the share of a warm study's time that is not spent waiting for its compiled chunks."""
    found = timed(lambda: study(workers=1), repeats=2)
    real, waits = bulk.dispatch, []

    def dispatch(*arguments):
        own = timed(lambda: real(*arguments), 0)
        waits.append(own.best)
        return own.result

    bulk.dispatch = dispatch
    last = timed(lambda: study(workers=1), 0).best
    note = f"; {1 - sum(waits) / last:.1%} of the time is outside its {len(waits)} dispatches"
    return min(found.best, last) / REPLICATIONS, found.first, found.result.loglik.tolist(), note


def survey_alone():
    ts, ys, errors = map(list, zip(*light_curves()))
    found = timed(lambda: cj.fit_many(ys, order=(2, 1), t=ts, yerr=errors, workers=1), repeats=1)
    return found.best / CURVES, found.first, found.result.loglik.tolist(), ""


def beside_the_release() -> Iterator[Row]:
    for name, function in (
        ("the bivariate study", study_alone),
        ("the ragged light curves", survey_alone),
    ):
        (best, first, logliks, note), before = on_one_core(function), on_one_core(function, RELEASE)
        if before is not None:
            check = f"least gain in log-likelihood {np.subtract(logliks, before[2]).min():+.1e}"
            yield Row(
                f"{name}, one core, for each",
                best,
                f"carmajax at {RELEASE}",
                before[0],
                first,
                check + note,
            )


def cases() -> Iterator[Row]:
    yield from paper()
    yield survey()
    yield from beside_the_release()
    yield memory()


if __name__ == "__main__":
    _measure(int(sys.argv[1]))
