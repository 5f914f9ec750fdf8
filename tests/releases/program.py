"""A user's program, written against the public names of the first release.

    python program.py FOLDER [STORED]

It stores its fits and checkpoints in FOLDER, and its figures in FOLDER/figures.json. The figures
under "stored" come from opening the files in STORED, which is by default FOLDER itself.
"""

import contextlib
import io
import json
import re
import shutil
import sys
from pathlib import Path

import carmajax as cj  # isort: skip (before JAX, as the README asks)
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from carmajax.cli import main

M = cj.CARMA([0.6, 2.0], [1.0, 0.5], mean=3.0)
OU = cj.CARMA([0.5], [1.0])
PAIR = cj.MCARMA((1, 1), [-1.0, 0.2, 0.3, -1.1], [[1.0, 0.3], [0.3, 2.0]])
BANDS = cj.DiagonalCARMA([[0.5], [0.2]], [[1.0], [3.0]], [[1, 0.6], [0.6, 1]])
SPACE = cj.StateSpace([[-0.5]], [[1.0]], [[1.0]], [[2.0]])
DISCRETE = cj.DiscreteStateSpace([[0.7]], [[1.0]], [[1.0]], S=[[0.5]])
STRUCTURAL = cj.SVARMA([[0.6, 0], [0.2, 0.4]], None, [[1, 0.5], [-0.3, 1]], [1, 2], "t", [1, -2])
T = np.cumsum(np.random.default_rng(0).exponential(size=200))
ERRORS = np.random.default_rng(1).uniform(0.05, 0.2, 200)
JUMPS = cj.levy.NIG(1.5, 0.5, 0.8) + 0.5 * cj.levy.CompoundPoisson(0.3)


def relaxation(theta):
    return cj.CARMA([1 / theta[0]], [theta[1]])


def logistic(x):
    scale = np.sqrt(3) / np.pi
    return -2 * jnp.logaddexp(x / (2 * scale), -x / (2 * scale)) - np.log(scale)


OWN = cj.Parametric(relaxation, [2.0, 1.0], ["time", "scale"])
BUILDS = {"parametric": relaxation, "own density": [logistic]}


def paths():
    return {
        "regular": cj.simulate(M, 500, key=0),
        "irregular": cj.simulate(M, t=T, yerr=ERRORS, key=1),
        "long": cj.simulate(M, 20_000, key=2),
        "jumps": cj.simulate(OU, 500, dt=0.1, key=3, driver=JUMPS),
        "outliers": cj.simulate(OU, 500, key=4, outliers=cj.Outliers(0.05, 8.0)),
        "several": cj.simulate(OU, 500, key=5, paths=3),
        "pair": cj.simulate(PAIR, 500, key=6),
        "bands": cj.simulate(BANDS, 500, key=7),
        "discrete": cj.simulate(DISCRETE, 500, key=8),
        "structural": cj.simulate(STRUCTURAL, 400, key=9),
    }


def fits(y):
    monthly = pd.Series(y["regular"], pd.period_range("1980-01", periods=500, freq="M"), name="y")
    ou = y["several"][0]
    return {
        "qml": cj.fit(monthly, order=(2, 1)),
        "irregular": cj.fit(y["irregular"], order=(2, 1), t=T, yerr=ERRORS),
        "long": cj.fit(y["long"], order=(2, 1)),
        "fixed": cj.fit(y["regular"], order=(2, 1), fixed={"a1": 0.6}),
        "trend": cj.fit(ou + 0.01 * np.arange(500), order=(1, 0), trend=True, jitter=True),
        "whittle": cj.fit(y["regular"], order=(2, 1), method="whittle", taper=0.1),
        "adjusted": cj.fit(ou, order=(1, 0), method="adjusted_whittle"),
        "indirect": cj.fit(y["outliers"], order=(1, 0), method="indirect"),
        "robust": cj.fit(y["outliers"], order=(1, 0), method="robust"),
        "optax": cj.fit(ou, order=(1, 0), optimizer=optax.lbfgs()),
        "mcarma": cj.fit(y["pair"], indices=(1, 1)),
        "diagonal": cj.fit(y["bands"], order=(1, 0), diagonal=True),
        "state space": cj.fit(ou, model=SPACE, fixed={"B[0,0]": 1.0, "C[0,0]": 1.0}),
        "discrete": cj.fit(y["discrete"], model=DISCRETE, fixed={"H[0,0]": 1.0}),
        "parametric": cj.fit(ou, model=OWN, mean=True),
        "svarma": cj.fit_svarma(y["structural"], (1, 0)),
        "own density": cj.fit_svarma(y["structural"], (1, 0), logistic, fixed="recursive"),
    }


def describe(fit):
    forecast = fit.forecast(5)
    names = ("param_names", "params", "stderr", "loglik", "aicc", "converged", "warnings")
    return {
        **{name: getattr(fit, name) for name in names},
        "model": [type(fit.model).__name__, fit.model.params],
        "summary": released(fit.summary()),
        "residuals": fit.residuals[-20:],
        "forecast": [str(forecast.t[0]), forecast.mean, forecast.std],
    }


def uses(y, found):
    fit, structural = found["qml"], found["svarma"]
    between = found["irregular"].predict([3.3, 50.0, 400.0])
    increments = cj.levy.recover(OU, y["jumps"], dt=0.1)
    return {
        "predict": [between.mean, between.std, between.sample(2, key=0)],
        "append": found["robust"].append([0.1, 9.0, 0.3]).loglik,
        "diagnostics": fit.diagnostics().to_frame()["statistic"],
        "profile": fit.profile_interval("a1"),
        "wald": fit.wald_test({"a1": 0.6}).statistic,
        "delta": fit.delta_method(lambda model: 2 / model.ar[0]).stderr,
        "orders": cj.select_order(y["regular"], 2).table["aicc"],
        "indices": cj.select_order(y["pair"], (1, 2), starts=2).table["aicc"],
        "lags": cj.fit_svarma(y["structural"], max_order=(1, 0)).selection.table["bic"],
        "responses": [structural.irf(3), structural.historical_decomposition().baseline[:3]],
        "likelihood ratio": structural.lr_test("recursive").statistic,
        "increments": [increments.values[:20], cj.levy.fit_driver(increments, "gamma").params],
    }


def functions(y):
    return {
        "loglik": cj.loglik(M, y["irregular"], t=T, yerr=ERRORS),
        "conditional": cj.loglik(STRUCTURAL, y["structural"]),
        "whittle": cj.whittle_objective(M, y["regular"]),
        "periodogram": cj.periodogram(y["regular"]).power[:20],
        "information": [cj.fisher_information(OU), cj.fisher_information(OU, t=T, yerr=0.1)],
        "limit": cj.asymptotic_covariance(OU, driver=JUMPS),
        "bartlett": cj.acf_covariance(OU, [1, 2], driver=JUMPS),
        "causes": cj.identifiability(cj.CARMA([3.0, 2.0], [1.0, 1.0])).problems,
        "robust_ar": cj.robust_ar(y["outliers"], 2).coefficients,
        "car": cj.bootstrap_car(y["several"][0], "autocorrelation", key=0).conf_int(),
    }


def batches(y, found, folder):
    """Each kind of checkpoint. A folder that holds them already is resumed."""

    def study(name, model, **keywords):
        keywords = {"n": 500, "replications": 3, "key": 0, "workers": 1} | keywords
        table = cj.monte_carlo(model, checkpoint=folder / name, **keywords).to_frame()
        return table.iloc[:, :8]  # later releases add columns after these

    many = cj.fit_many(y["several"], order=(1, 0), checkpoint=folder / "many")
    return {
        "many": [many.params, many.stderr, many[1].forecast(2).mean],
        "study": study("study", M, driver=cj.levy.Gamma(2.0)),
        "methods": study("methods", OU, method=["qml", "robust"], outliers=cj.Outliers(0.05, 8.0)),
        "mcarma": study("mcarma", PAIR),
        "parametric": study("parametric", OWN),
        "svarma": study("svarma", STRUCTURAL, n=400),
        "bootstrap": found["qml"].bootstrap(3, key=0, checkpoint=folder / "refits").replicates,
        "bands": found["svarma"].bootstrap(3, key=0, checkpoint=folder / "bands").replicates,
    }


def released(summary):
    """Without the section on periods and rivals, which 001dcf4 did not print."""
    return re.sub(r"-+\n(feature, by|Periods searched|Rival optimum)(.|\n)*?(?=={9})", "", summary)


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(x) for x in arguments]) == 0, arguments
    return json.loads(printed.getvalue()) if "--json" in arguments else printed.getvalue()


def commands(folder):
    sunspots = ("--example", "sunspots", "--order", 2, 1)
    structural = command("svarma", "--example", "macro", "--order", 1, 0, "--horizon", 2, "--json")
    # 001dcf4 did not warn of near ties.
    structural["warnings"] = [x for x in structural["warnings"] if "near tie" not in x]
    return {
        "fit": command("fit", *sunspots, "--save", folder / "command.npz", "--json"),
        "text": released(command("fit", *sunspots, "--plot", folder / "fit.png")),
        "simulate": command("simulate", "--ar", 0.5, "-n", 20, "--key", 3),
        "study": command("study", "--ar", 0.5, "-n", 500, "--replications", 3, "--json"),
        "svarma": structural,
    }


def stored(y, names, source, folder):
    """What the files in `source` hold. `source` itself is left as it is."""
    loaded = {name: cj.load(source / f"{name}.npz", build=BUILDS.get(name)) for name in names}
    shutil.copytree(source / "checkpoints", folder / "resumed")
    return {
        "fits": {name: describe(fit) for name, fit in loaded.items()},
        "without its function": describe(cj.load(source / "parametric.npz")),
        "checkpoints": batches(y, loaded, folder / "resumed"),
        "forecast": command("forecast", source / "command.npz", "--json"),
    }


def run(folder, source=None):
    y = {name: np.asarray(path) for name, path in paths().items()}
    found = fits(y)
    for name, fit in found.items():
        fit.save(folder / f"{name}.npz")
    figures = {
        "package": cj.__file__,
        "paths": {name: path[..., -500:] for name, path in y.items()},
        "functions": functions(y),
        "fits": {name: describe(fit) for name, fit in found.items()},
        "uses": uses(y, found),
        "batches": batches(y, found, folder / "checkpoints"),
        "commands": commands(folder),
        "stored": stored(y, found, source or folder, folder),
    }
    text = json.dumps(figures, default=lambda x: np.asarray(x).tolist())
    (folder / "figures.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    run(*map(Path, sys.argv[1:]))
