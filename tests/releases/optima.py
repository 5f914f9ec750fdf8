"""A corpus of problems, fitted by default under whichever carmajax is on the path.

    python -m tests.releases.optima OUTPUT.json [PATTERN]

It writes the log-likelihood of each problem whose name matches the regular expression, and skips
those that OUTPUT.json holds already. Real data that are not at hand are left out.
"""

import json
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from tests import stars
from tests.shared_data import bond_yields, light_curve, shared

ORDERS = [(1, 0), (2, 0), (2, 1), (2, 1), (3, 0), (3, 1), (3, 2)]
KINDS = ["regular", "irregular", "quasar"]


def random_model(rng, order, slowest, fastest):
    def roots(count):
        pairs = rng.binomial(count // 2, 0.5)
        sizes = np.exp(rng.uniform(np.log(slowest), np.log(fastest), count - pairs))
        upper = sizes[:pairs] * (1j - 10 ** rng.uniform(-1.7, 0, pairs))
        return np.concatenate([upper, upper.conj(), -sizes[pairs:]])

    ma = np.atleast_1d(np.poly(roots(order[1])).real)[::-1]
    shape = cj.CARMA(np.poly(roots(order[0])).real[1:], ma)
    return cj.CARMA(shape.ar, ma / float(shape.autocovariance(0.0)) ** 0.5, 3.0)


def carma(seed):
    """The keywords of a fit. A third of the data come from another order than the one fitted."""
    rng = np.random.default_rng(seed)
    order, kind = ORDERS[seed % len(ORDERS)], KINDS[seed % len(KINDS)]
    true = order if rng.random() < 2 / 3 else ORDERS[rng.integers(len(ORDERS))]
    # Few padded lengths, so that few programs are compiled.
    rows = (
        rng.integers(100, 257)
        if kind == "quasar" or rng.random() < 0.7
        else rng.integers(1600, 2001)
    )
    if kind == "regular":
        y = cj.simulate(random_model(rng, true, 0.02, 2.5), 2000, key=seed)
        return {"y": np.asarray(y)[:rows], "order": order}
    if kind == "irregular":
        model, t = random_model(rng, true, 0.02, 2.5), np.cumsum(0.02 + rng.exponential(size=2000))
        yerr = 10 ** rng.uniform(-2, -0.5) * rng.uniform(0.5, 1.5, 2000)
    else:
        slow, fast, zero = 1 / (np.array([300.0, 15.0, 6.0]) * 3 ** rng.uniform(-1, 1, 3))
        shape = cj.CARMA([slow + fast, slow * fast], [1.0, 1 / zero])
        model = cj.CARMA(shape.ar, shape.ma * 0.15 / shape.autocovariance(0.0) ** 0.5, 20.0)
        t = 365.25 * rng.integers(0, 10, 2000) + rng.uniform(0, 180, 2000)
        yerr = rng.uniform(0.01, 0.03, 2000)
    y = np.asarray(cj.simulate(model, t=t, yerr=yerr, key=seed))
    return {"y": y[:rows], "order": order, "t": t[:rows], "yerr": yerr[:rows]}


def uneven_times(rng, rows=240):
    return np.cumsum(0.05 + rng.exponential(size=rows))


def oscillator(rng):
    frequency, quality = rng.uniform(0.3, 2.5), 10 ** rng.uniform(0.2, 1.5)
    return cj.CARMA([frequency / quality, frequency**2], [np.sqrt(2 * frequency**3 / quality)])


def damped_walk(rng):
    rate = 10 ** rng.uniform(-1.7, -0.3)
    return cj.CARMA([rate], [np.sqrt(2 * rate)])


TERMS = {
    "drw": damped_walk,
    "oscillator": oscillator,
    "cycle": lambda rng: cj.Cycle(rng.uniform(0.3, 2.5), 1.0),
    "random_walk": lambda rng: cj.RandomWalk(10 ** rng.uniform(-2, -0.5)),
    "integrated": lambda rng: cj.Integrated(cj.RandomWalk(10 ** rng.uniform(-5, -3))),
}


def summed(components, irregular, seed):
    rng = np.random.default_rng(seed)
    model = cj.Sum({f"part{i}": TERMS[name](rng) for i, name in enumerate(components)})
    if irregular:
        return stars.observed(model, uneven_times(rng), 0.2, seed) | {"components": components}
    y = cj.simulate(model, 240, yerr=0.3, key=seed)
    return {"y": y, "components": components, "jitter": True}


def estimator(method, seed):
    model = random_model(np.random.default_rng(seed), (2, 1), 0.1, 2.0)
    outliers = cj.Outliers(0.04, 8.0) if method == "robust" else None
    y = cj.simulate(model, 500, key=seed, outliers=outliers)
    return {"y": y, "order": (2, 1), "method": method}


def held(seed):
    model = random_model(np.random.default_rng(seed), (2, 1), 0.1, 2.0)
    y = cj.simulate(model, 240, key=seed)
    return {"y": y, "order": (2, 1), "fixed": {"a1": float(model.ar[0])}}


def gapped(seed):
    rng = np.random.default_rng(seed)
    y = np.array(cj.simulate(random_model(rng, (2, 1), 0.05, 2.0), 240, yerr=0.2, key=seed))
    y[rng.random(240) < 0.2] = np.nan
    return {"y": y + 0.01 * np.arange(240), "order": (2, 1), "trend": True, "jitter": True}


def several(family, seed):
    rng = np.random.default_rng(seed)
    first, second = (cj.simulate(oscillator(rng), 400, key=2 * seed + i) for i in range(2))
    return {"y": np.column_stack([first, second + 0.5 * first]), **family}


def averaged(seed):
    window = np.arange(200.0), np.arange(200.0) + 1
    model = random_model(np.random.default_rng(seed), (2, 1), 0.1, 2.0)
    return {"y": cj.simulate(model, window=window, key=seed), "order": (2, 1), "window": window}


def panel(seed):
    rng = np.random.default_rng(seed)
    design = {"t": rng.uniform(0, 20, 240), "group": np.repeat(np.arange(40), 6)}
    y = cj.simulate(damped_walk(rng), **design, random_mean=0.5, yerr=0.3, key=seed)
    return {"y": y, "order": (1, 0), **design, "random_mean": True, "jitter": True}


def lagged(seed):
    rng = np.random.default_rng(seed)
    model = cj.Lagged(damped_walk(rng), [rng.uniform(-10, 20)], [1.5])
    data = stars.observed(model, uneven_times(rng, 120), 0.2, seed)
    return data | {"order": (1, 0), "lags": (-30, 30)}


def pulsating(seed):
    period = np.random.default_rng(seed).uniform(0.2, 0.9)
    data = stars.observed(stars.pulsator(period), stars.nights(seed), 0.02, seed)
    return data | {"order": (2, 1)}


def with_harmonic(seed):
    return stars.with_harmonic(seed) | {"order": (4, 2)}


def structural(seed):
    ar, ma = np.random.default_rng(seed).uniform(-0.45, 0.45, (2, 2, 2))
    model = cj.SVARMA(ar, ma, [[1, 0.5], [-0.3, 1]], [1, 2], "t")
    return {"y": cj.simulate(model, 400, key=seed), "order": (1, 1), "call": cj.fit_svarma}


# Each kind of simulated problem, with its number of seeds.
SIMULATED = {
    "carma": (carma, 300),
    "drw + oscillator": (partial(summed, ["drw", "oscillator"], True), 12),
    "drw + 2 oscillators": (partial(summed, ["drw", "oscillator", "oscillator"], True), 12),
    "walk + oscillator": (partial(summed, ["random_walk", "oscillator"], False), 8),
    "integrated + cycle": (partial(summed, ["integrated", "cycle"], False), 6),
    "reml": (partial(estimator, "reml"), 6),
    "whittle": (partial(estimator, "whittle"), 8),
    "robust": (partial(estimator, "robust"), 6),
    "fixed": (held, 6),
    "gaps": (gapped, 10),
    "mcarma": (partial(several, {"indices": (2, 1)}), 6),
    "diagonal": (partial(several, {"order": (2, 0), "diagonal": True}), 6),
    "averages": (averaged, 6),
    "panel": (panel, 6),
    "lags": (lagged, 4),
    "pulsator": (pulsating, 12),
    "harmonic": (with_harmonic, 4),
    "svarma": (structural, 8),
}


def table(name):
    return pd.read_csv(shared(name))


def sunspots(rows=slice(None)):
    return {"y": np.asarray(cj.example("sunspots").data["y"])[rows]}


def averages(name):
    rows = table(f"averages/{name}.csv")
    return {"y": rows.y, "window": (rows.start, rows.end)}


def gdp():
    y = 100 * np.log(table("averages/us_gdp_cons.csv").realgdp)
    return {"y": y, "window": (np.arange(len(y)), np.arange(len(y)) + 1)}


def ngc_5548(end):
    rows = table("lightcurves/ngc5548.csv").query(f"t < {end}")
    return {"y": rows.y, "t": rows.t, "yerr": rows.yerr, "band": rows.band, "lags": (-50, 100)}


def follicles():
    rows = table("panels/ovary.csv")
    waves = np.column_stack([f(2 * np.pi * rows.time) for f in (np.sin, np.cos)])
    return {"y": rows.follicles, "t": rows.time, "group": rows.id, "regressors": waves}


def attitudes():
    return {"y": table("panels/anomauth.csv").set_index(["id", "time"])}


def column(name, place=-1):
    return {"y": table(name).iloc[:, place].to_numpy()}


def bonds():
    return {"y": bond_yields(), "mean": False}


def macro():
    return {"y": table("macro/USA.csv").iloc[:, -3:].to_numpy(), "call": cj.fit_svarma}


quasar, galaxy, giant = (
    partial(light_curve, name)
    for name in ("S82_2570941.csv", "Zw229-015_V.csv", "OGLE-LMC-LPV-00007.dat")
)
# Each set of real data, with the models that are fitted to it.
REAL = {
    "sunspots": (sunspots, [{"order": (2, 1)}, {"order": (3, 1)}]),
    "sunspots from 1749": (partial(sunspots, slice(49, 225)), [{"order": (2, 1)}]),
    "quasar": (quasar, [{"order": (1, 0)}, {"order": (2, 1)}]),
    "galaxy": (galaxy, [{"order": (1, 0)}, {"order": (2, 1)}]),
    "giant": (
        giant,
        [
            {"order": (6, 0)},
            {"components": ["drw", "oscillator"]},
            {"components": ["drw", "oscillator", "oscillator"]},
            {"components": ["drw", "oscillator", "oscillator"], "periods": (5, 500)},
        ],
    ),
    "bonds": (bonds, [{"indices": x} for x in [(1, 1), (1, 2), (2, 1), (2, 2)]]),
    "nile": (
        partial(column, "trends/nile.csv"),
        [{"components": ["random_walk"], "jitter": True}],
    ),
    "vix": (partial(column, "risk/logvix.csv"), [{"order": (2, 1)}]),
    "gdp": (gdp, [{"components": ["random_walk"], "trend": True}]),
    "annual means": (partial(averages, "sunspot_annual_means"), [{"order": (2, 1)}]),
    "mixed means": (partial(averages, "sunspot_mixed"), [{"order": (2, 0), "jitter": True}]),
    "ngc 5548, first year": (partial(ngc_5548, 47810), [{"order": (1, 0)}]),
    "ngc 5548": (partial(ngc_5548, 1e9), [{"order": (1, 0)}]),
    "follicles": (
        follicles,
        [{"order": (1, 0)}, {"order": (1, 0), "random_mean": True, "jitter": True}],
    ),
    "attitudes": (
        attitudes,
        [{"indices": (1, 1), "initial": "free"}, {"indices": (1, 1), "random_mean": True}],
    ),
    "macro": (macro, [{"order": (6, 0)}]),
}


def with_model(data, model):
    return data() | model


# From each problem's name to a function that gives the keywords of its fit.
PROBLEMS = {
    f"{kind}, seed {seed}": partial(make, seed)
    for kind, (make, count) in SIMULATED.items()
    for seed in range(count)
} | {
    f"{name}, model {i}": partial(with_model, data, model)
    for name, (data, models) in REAL.items()
    for i, model in enumerate(models)
}


def optimum(name):
    keywords = PROBLEMS[name]()
    return float(keywords.pop("call", cj.fit)(**keywords).loglik)


def main(output, pattern=""):
    path = Path(output)
    logliks = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    for name in PROBLEMS:
        if re.search(pattern, name) and name not in logliks:
            try:
                logliks[name] = round(optimum(name), 4)
            except pytest.skip.Exception:
                continue
            path.write_text(json.dumps(logliks, indent=0) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
