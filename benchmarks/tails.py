"""Predictive laws beside simulated paths, and a first answer beside a Gaussian one."""

import tempfile
from pathlib import Path

import numpy as np

import carmajax as cj
from benchmarks.harness import Row, timed
from benchmarks.startup import OSCILLATOR, OURS, beside, process

NIG, PATHS = cj.levy.NIG(1.0, 0.3, 1.0), 100_000
FIRST = OURS + "cj.fit(d['y'], (2, 1), {}).forecast(10).quantile([0.001, 0.999])"


def cases():
    y = np.asarray(cj.simulate(OSCILLATOR, 2000, key=0, driver=NIG))
    fit = cj.fit(y, (2, 1), driver="nig")
    ours = timed(lambda: fit.forecast(10).quantile(0.99))
    drawn = timed(lambda: np.quantile(fit.forecast(10).sample(PATHS, key=0), 0.99, axis=0), 1)
    check = f"within {abs(ours.result - drawn.result).max():.2g}"
    yield Row("the laws of 10 steps", ours.best, "100,000 paths", drawn.best, ours.first, check)
    with tempfile.TemporaryDirectory() as name:
        np.savez(Path(name) / "data.npz", y=y)
        process(gaussian := FIRST.format(""), Path(name), name)  # for the byte code
        for options in ("driver='nig'", "driver='nig', method='non_gaussian'"):
            case, code = f"a fit and its quantiles, {options}", FIRST.format(options)
            yield from beside(case, code, gaussian, Path(name), "a Gaussian fit")
