"""Whole processes: the first fit, and time and memory as the series grows."""

import json
import os
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import Row

FIRST_FIT = """
import numpy as np, carmajax as cj
from importlib.resources import files
y = np.loadtxt(files(cj) / "files/examples/sunspots.csv", delimiter=",", skiprows=3)[:, 1]
print(cj.fit(y, order=(2, 1)).loglik)
"""
PEER_FIT = """
from statsmodels.datasets import sunspots
from statsmodels.tsa.statespace.sarimax import SARIMAX
y = sunspots.load().data["SUNACTIVITY"].to_numpy()
print(SARIMAX(y, order=(2, 0, 1), trend="c").fit(disp=False).llf)
"""
LONG_FIT = """
import json, sys, numpy as np, carmajax as cj
from benchmarks.harness import peak_memory, timed
y = np.asarray(cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), int(sys.argv[1]), key=0))
own = timed(lambda: cj.fit(y, order=(2, 1)), repeats=3 if len(y) > 10**6 else 10)
print(json.dumps([own.best, own.first, peak_memory() / 1e9, own.result.converged]))
"""


def _python(code, *arguments, **environment):
    start = time.perf_counter()
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout), time.perf_counter() - start


def _quickest(code, repeats, **environment):
    return min((_python(code, **environment) for _ in range(repeats)), key=lambda x: x[1])


def cases():
    with tempfile.TemporaryDirectory() as folder:
        # Both sides keep their bytecode, as installed packages do.
        plain = {"PYTHONPYCACHEPREFIX": f"{folder}/bytecode", "PYTHONDONTWRITEBYTECODE": ""}
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        peer, theirs = _quickest(PEER_FIT, 5, **plain)
        for name, repeats, settings in (("cache warm", 5, plain | cache), ("no cache", 2, plain)):
            loglik, seconds = _quickest(FIRST_FIT, repeats, **settings)
            check = f"our log-likelihood is {loglik - peer:+.4f} beside theirs"
            yield Row(
                f"a new process fits the sunspots, {name}",
                seconds,
                "SARIMAX",
                theirs,
                agreement=check,
            )
    before = float("nan")
    for rows in (10**4, 10**5, 10**6, 10**7):
        (best, first, peak, converged), _ = _python(LONG_FIT, rows)
        note = f"peak memory {peak:.2f} GB" + ("" if converged else ", NOT converged")
        yield Row(f"default fit, n = {rows:,}", best, "10 x a tenth of n", 10 * before, first, note)
        before = best
