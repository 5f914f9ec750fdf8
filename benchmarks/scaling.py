"""Time and memory as the series grows, each length in a process of its own."""

import json
import subprocess
import sys

from benchmarks.harness import Row

LONG_FIT = """
import json, sys, numpy as np, carmajax as cj
from benchmarks.harness import peak_memory, timed
y = np.asarray(cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), int(sys.argv[1]), key=0))
own = timed(lambda: cj.fit(y, order=(2, 1)), repeats=3 if len(y) > 10**6 else 10)
print(json.dumps([own.best, own.first, peak_memory() / 1e9, own.result.converged]))
"""


def cases():
    before = float("nan")
    for rows in (10**4, 10**5, 10**6, 10**7):
        output = subprocess.check_output([sys.executable, "-c", LONG_FIT, str(rows)])
        best, first, peak, converged = json.loads(output)
        note = f"peak memory {peak:.2f} GB" + ("" if converged else ", NOT converged")
        yield Row(f"default fit, n = {rows:,}", best, "10 x a tenth of n", 10 * before, first, note)
        before = best
