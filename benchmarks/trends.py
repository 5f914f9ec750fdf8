"""Inputs beside pastas, and a shared trend beside statsmodels' DynamicFactor."""

import importlib.util
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import carmajax as cj
from benchmarks.harness import Row, in_turns, on_one_core, peak_memory, timed
from benchmarks.startup import OURS, PEER, beside, process

RELATION = cj.Cointegrated([-0.3, -0.1, 0.1, 0.1], [1.0, -0.9, 0.5, -0.5], np.eye(4))
FIRST = {
    "inputs": "cj.fit(d['head'], (1, 0), t=d['visits'], jitter=True, inputs=cj.Inputs("
    "pd.DataFrame(d['weather'], np.arange(len(d['weather'])) * 1.0), response=1))",
    "a shared trend": "cj.fit(d['pair'], components=['random_walk'], factors=1, jitter='full')",
    "cointegration of four series": "cj.fit(d['four'], cointegration=1)",
}


def groundwater():
    """Thirty years of daily weather, and 500 heads in the last 24."""
    rng, days = np.random.default_rng(0), pd.date_range("1980-01-01", periods=11_000)
    summer = 1 - np.cos(2 * np.pi * np.arange(len(days)) / 365.25)
    columns = {"rain": rng.gamma(0.3, 7e-3, len(days)), "evap": 1.5e-3 * summer}
    weather = pd.DataFrame(columns, days) * rng.uniform(0.5, 1.5, (len(days), 2))
    visits = days[np.sort(rng.choice(np.arange(2200, len(days)), 500, replace=False))]
    inputs = cj.Inputs(weather, response=[1 / 160], gain=[700.0, -900.0])
    model, placing = cj.CARMA([0.015], [0.02], 28.0), {"t": visits, "time_unit": "day"}
    return pd.Series(
        cj.simulate(model, inputs=inputs, yerr=0.03, key=0, **placing), visits
    ), weather


def by_pastas(head, weather):
    import pastas

    pastas.set_log_level("ERROR")
    # Its daily values hold over the day before their dates.
    rain, evaporation = (x.shift(1, freq="D") for _, x in weather.items())
    model = pastas.Model(head.rename("head"))
    pastas.RechargeModel(model=model, prec=rain, evap=evaporation, rfunc=pastas.Exponential())
    pastas.ArNoiseModel(model=model)
    model.solve(report=False)
    return model.parameters["optimal"].iloc[0]


def inputs_row(head, weather):
    def ours():
        return cj.fit(head, (1, 0), inputs=cj.Inputs(weather, response=1), jitter=True).params[3]

    case = f"two inputs of {len(weather):,} days, {len(head)} rows"
    if importlib.util.find_spec("pastas") is None:
        return Row(case, timed(ours).best, "pastas", np.nan)
    own, theirs = in_turns(3, (ours, 3), (lambda: by_pastas(head, weather), 3))
    check = f"gains {own.result:.0f} and {theirs.result:.0f}"
    return Row(case, own.best, "pastas", theirs.best, own.first, check)


def factor_row(y):
    from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

    def ours():
        return cj.fit(y, (1, 0), factors=1, jitter="full", mean=False).loglik

    def peer():
        model = DynamicFactor(y, k_factors=1, factor_order=1, error_cov_type="unstructured")
        with warnings.catch_warnings(action="ignore"):
            return model.fit(disp=False, maxiter=500).llf

    own, theirs = in_turns(3, (ours, 3), (peer, 1))
    check = f"ours {own.result - theirs.result:+.3f} in log-likelihood"
    case = f"one factor in {y.shape[1]} series, n = {len(y)}"
    return Row(case, own.best, "DynamicFactor", theirs.best, own.first, check)


def _gradient(rows):
    """Its seconds, and the peak of memory, for so many rows and as many times of inputs."""
    import jax

    rng = np.random.default_rng(0)
    t, knots = (np.sort(rng.uniform(0, rows, rows)) for _ in range(2))
    u = pd.Series(rng.normal(size=rows + 2), np.concatenate([[-1.0], knots, [rows]]))
    model, y = cj.CARMA([0.3], [1.0]), rng.normal(size=rows)
    gradient = jax.grad(
        lambda x: cj.loglik(
            model.with_params(x[:2]), y, t=t, yerr=0.1, inputs=cj.Inputs(u, gain=x[2])
        )
    )
    return timed(lambda: gradient(np.array([0.3, 1.0, 2.0])), 2).best, peak_memory()


def tenth_of_a_million():
    return _gradient(100_000)


def million():
    return _gradient(1_000_000)


def cases():
    head, weather = groundwater()
    yield inputs_row(head, weather)
    model = cj.Factors(cj.CARMA([0.05], [0.3]), [0.8])
    pairs = [np.asarray(cj.simulate(model, n, jitter=0.2, key=0)) for n in (108, 2000)]
    yield from map(factor_row, pairs)
    (few, low), (many, high) = map(on_one_core, (tenth_of_a_million, million))
    check = f"{high / 1e9:.2f} and {low / 1e9:.2f} GB"
    yield Row(
        "a gradient, a million rows and inputs", many, "ten of a tenth", 10 * few, agreement=check
    )
    with tempfile.TemporaryDirectory() as name:
        data = {"head": head, "visits": (head.index - weather.index[0]).days, "weather": weather}
        data |= {"pair": pairs[0], "four": cj.simulate(RELATION, 55, key=0), "y": pairs[1][:, 0]}
        np.savez(Path(name) / "data.npz", **data)
        process(PEER, Path(name), name)  # for the byte code
        for case, call in FIRST.items():
            yield from beside(case, f"{OURS}import pandas as pd\n{call}.stderr", PEER, Path(name))
