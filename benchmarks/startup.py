"""Whole processes with an empty cache, beside one in which statsmodels fits an ARMA(2, 1)."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from statsmodels.datasets import co2

import carmajax as cj
from benchmarks.harness import Row

ROUNDS = 3
OSCILLATOR = cj.CARMA([0.6, 2.0], [1.0, 0.5], 1.0)
LENGTHS = (60, 120, 240, 450, 700, 1200, 2000, 3500)

PEER = """
import numpy as np
from statsmodels.tsa.arima.model import ARIMA
fit = ARIMA(np.load("data.npz")["y"][:300], order=(2, 0, 1)).fit()
fit.bse
"""
PEER_REPORT = PEER + "str(fit.summary()); fit.get_forecast(10).conf_int(); fit.plot_diagnostics()"
OURS = "import carmajax as cj, numpy as np, time\nd = dict(np.load('data.npz'))\n"
FIT = OURS + "fit = cj.fit(d['y'][:300], (2, 1)); fit.stderr\n"
REPORT = FIT + "str(fit.summary()); fit.forecast(10).conf_int(); fit.plot()"
OTHERS = {
    "select_order on a light curve": "cj.select_order(d['curve'], t=d['t'], yerr=d['yerr']).best",
    "a walk plus an oscillator": "cj.fit(d['walk'], components=['random_walk', 'oscillator'])",
    "co2 as a curve, a damped walk and a season": "cj.fit(d['co2'], dt=7 / 365.25, trend=2, "
    "components=['drw', cj.Seasonal(1.0, 3)])",
    "a panel": "cj.fit(d['panel'], (1, 0), t=d['visits'], group=d['group'], random_mean=True)",
    "an SVARMA(1, 1)": "cj.fit_svarma(d['pair'], (1, 1))",
    "a small study": "cj.monte_carlo(cj.CARMA([0.5], [1.0]), n=300, replications=20, key=0)",
}
EACH_LENGTH = f"""
seconds = []
for n in (300, *{LENGTHS}):
    start = time.perf_counter()
    cj.fit({{arguments}})
    seconds.append(time.perf_counter() - start)
print(seconds[0], sum(seconds[1:]))
"""


def write_data(folder):
    rng = np.random.default_rng(0)
    t = np.sort(365.25 * rng.integers(0, 10, 200) + rng.uniform(0, 180, 200))
    yerr, times = rng.uniform(0.01, 0.03, 200), np.cumsum(rng.exponential(size=3500))
    design = {"t": rng.uniform(0, 10, 500), "group": np.repeat(np.arange(100), 5)}
    walk = cj.Sum({"level": cj.RandomWalk(0.1), "swing": cj.CARMA([0.2, 1.0], [0.6])})
    ar, ma = [[0.5, 0.1], [0.0, 0.3]], [[0.3, 0.0], [0.2, 0.4]]
    np.savez(
        folder / "data.npz",
        y=cj.simulate(OSCILLATOR, 3500, key=0),
        times=times,
        uneven=cj.simulate(OSCILLATOR, t=times, yerr=0.1, key=0),
        co2=co2.load_pandas().data["co2"],
        t=t,
        yerr=yerr,
        curve=cj.simulate(cj.CARMA([0.005], [0.015], 20.0), t=t, yerr=yerr, key=0),
        walk=cj.simulate(walk, 300, key=0),
        visits=design["t"],
        group=design["group"],
        panel=cj.simulate(cj.CARMA([0.5], [1.0]), **design, random_mean=0.5, key=0),
        pair=cj.simulate(cj.SVARMA(ar, ma, [[1, 0.5], [-0.3, 1]], [1, 2], "t"), 300, key=0),
    )


def process(code, folder, home):
    """Return its seconds and its output. It has none of JAX's variables, and this home."""
    removed = ("JAX", "XLA", "XDG", "PYTHONDONTWRITE")
    variables = {k: x for k, x in os.environ.items() if not any(word in k for word in removed)}
    # Matplotlib's list of fonts is no part of either side's work.
    variables |= {"HOME": home, "MPLBACKEND": "agg", "MPLCONFIGDIR": str(folder / "matplotlib")}
    start = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", code]
    output = subprocess.check_output(command, env=variables, cwd=folder, text=True)
    return time.perf_counter() - start, output


def beside(case, code, peer, folder, name="statsmodels"):
    """Yield a first and a second run, each at the median of its ratios to the peer beside it."""
    turns = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as other, tempfile.TemporaryDirectory() as home:
            sides = 2 * ((peer, other), (code, home))
            before, first, between, second = (process(x, folder, y)[0] for x, y in sides)
        cold = (before + between) / 2 if name == "statsmodels" else before  # ours has a cache
        turns.append([(first, cold), (second, between)])
    for run, times in zip(("first", "second"), zip(*turns)):
        ours, theirs = sorted(times, key=lambda x: x[0] / x[1])[ROUNDS // 2]
        check = f"{ours / theirs:.2g} times as long"
        yield Row(f"{case}, {run} run", ours, name, theirs, agreement=check)


def lengths(case, arguments, folder):
    with tempfile.TemporaryDirectory() as home:
        output = process(OURS + EACH_LENGTH.format(arguments=arguments), folder, home)[1]
    first, others = map(float, output.split())
    check = f"{others / first:.2g} times as long"
    return Row(f"eight more lengths, {case}", others, "the first fit", first, agreement=check)


def cases():
    with tempfile.TemporaryDirectory() as name:
        write_data(folder := Path(name))
        for code in (PEER_REPORT, OURS + "cj.fit; import carmajax.results.views.figures"):
            process(code, folder, name)  # for the byte code and the fonts
        yield from beside("import, and a CARMA(2, 1) fit", FIT, PEER, folder)
        yield from beside("with a summary, a forecast and a plot", REPORT, PEER_REPORT, folder)
        for case, call in OTHERS.items():
            yield from beside(case, f"{OURS}str({call}.summary())", PEER, folder)
        yield lengths("regular", "d['y'][:n], (2, 1)", folder)
        yield lengths("irregular", "d['uneven'][:n], (2, 1), t=d['times'][:n], yerr=0.1", folder)
