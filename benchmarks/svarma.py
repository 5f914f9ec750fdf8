"""A Gaussian VARMA fit beside statsmodels, and the application of Funovits (2019).

Set CARMAJAX_MACRO to a folder with FRED's UNRATE.csv, NROU.csv, GDPDEF.csv and FEDFUNDS.csv for
the paper's series. Without it the application runs on `cj.example("macro")`.
"""

import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import carmajax as cj
from benchmarks.harness import Row, timed

TRUTH = cj.SVARMA(
    ar=[
        [[0.5, 0.1, 0.0], [0.2, 0.4, -0.1], [0.0, 0.2, 0.5]],
        [[-0.4, 0.0, 0.1], [0.0, -0.3, 0.0], [0.1, 0.0, -0.5]],
    ],
    ma=[
        [[0.6, 0.0, 0.1], [0.0, 0.5, 0.0], [-0.2, 0.1, 0.4]],
        [[0.4, 0.1, 0.0], [0.0, 0.5, 0.1], [0.0, 0.0, 0.3]],
    ],
    B=[[1.0, 0.0, 0.0], [-0.3, 1.0, 0.0], [0.2, -0.4, 1.0]],
    sigma=[1.0, 2.0, 0.5],
    shocks="gaussian",
    mean=[1.0, -2.0, 0.0],
)


def paper_data(folder):
    """The unemployment gap, annualised inflation and the federal funds rate, 1954Q3 to 2019Q1."""
    rate, natural, prices, funds = (
        pd.read_csv(Path(folder) / f"{name}.csv", index_col=0, parse_dates=True)[name]
        .resample("QS")
        .mean()
        for name in ("UNRATE", "NROU", "GDPDEF", "FEDFUNDS")
    )
    series = {"gap": rate - natural, "inflation": 400 * np.log(prices).diff(), "interest": funds}
    return pd.DataFrame(series).loc["1954-07":"2019-01"]


def against_varmax(label, y):
    ours = timed(lambda: cj.fit_svarma(y, (2, 2), "gaussian"))
    exact = float(cj.loglik(ours.result.model.state_space(), y))
    case = f"Gaussian VARMA(2,2), 3 series, {label}"
    try:
        from statsmodels.tsa.statespace.varmax import VARMAX
    except ImportError:
        return Row(case, ours.best, "statsmodels VARMAX", np.nan, ours.first)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        theirs = VARMAX(y, order=(2, 2)).fit(disp=False, maxiter=1000)
        seconds = time.perf_counter() - start
    state = "converged" if theirs.mle_retvals["converged"] else "not converged"
    agreement = (
        f"exact log-likelihood {exact:.2f} at our conditional maximum; "
        f"theirs {theirs.llf:.2f} ({state})"
    )
    return Row(case, ours.best, "statsmodels VARMAX", seconds, ours.first, agreement)


def application(label, y):
    def whole():
        fit = cj.fit_svarma(y, (2, 2), "laplace")
        return fit, fit.bootstrap(1000, key=0, progress=False)

    ours = timed(whole, repeats=0)
    fit, bands = ours.result
    errors = bands.stderr[36:45]
    estimates = (
        f"log-likelihood {fit.loglik:.2f}; B {np.asarray(fit.model.B).round(3).tolist()}; "
        f"sigma {np.asarray(fit.model.sigma).round(3).tolist()}; their bootstrap errors "
        f"{errors.round(3).tolist()}; {'; '.join(bands.warnings)}"
    )
    case = f"SVARMA(2,2), Laplace shocks, 1000 bootstrap replications, {label}"
    return Row(case, ours.best, "one minute", 60.0, ours.first, estimates)


def cases() -> Iterator[Row]:
    folder = os.environ.get("CARMAJAX_MACRO")
    label = "the paper's series" if folder else "the macro example"
    y = np.asarray(paper_data(folder) if folder else cj.example("macro").data["y"])
    yield application(label, y)
    yield against_varmax(label, y)
    yield against_varmax("simulated, n = 500", np.asarray(cj.simulate(TRUTH, 500, key=0)))


if __name__ == "__main__":
    for row in cases():
        print(row, flush=True)
