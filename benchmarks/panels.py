"""Panels beside R's nlme, which is used if Rscript is on the path."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import carmajax as cj
from benchmarks.harness import Row, timed

R_PROGRAM = """
rows <- read.csv(commandArgs(TRUE)[1])
seconds <- Inf
for (turn in 1:3) {
  start <- Sys.time()
  fit <- nlme::lme(y ~ TERMS, rows, ~ TERMS | id, nlme::corCAR1(form = ~ t | id), method = "ML")
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.17g %.17g", seconds, logLik(fit)))
"""


def nlme(rows, terms="1"):
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as folder:
        program, data = Path(folder, "fit.R"), Path(folder, "rows.csv")
        program.write_text(R_PROGRAM.replace("TERMS", terms))
        rows.to_csv(data, index=False)
        return map(float, subprocess.check_output(["Rscript", program, data]).split())


def with_slopes(members=1000):
    t = np.sort(np.random.default_rng(1).uniform(0, 8, (members, 5))).ravel()
    design = {"t": t, "group": np.repeat(np.arange(members), 5), "random_slopes": ["trend"]}
    between = [[0.5, 0.05], [0.05, 0.1]]
    y = np.asarray(cj.simulate(cj.CARMA([0.8], [1.0], 2.0), random_mean=between, key=0, **design))
    own = timed(lambda: cj.fit(y, (1, 0), random_mean=True, **design))
    seconds, loglik = nlme(pd.DataFrame({"id": design["group"], "t": t, "y": y}), "t")
    check = f"our log-likelihood is {own.result.loglik - loglik:+.4f} beside theirs"
    case = f"CAR(1) with random means and slopes, {members:,} members of 5 visits"
    return Row(case, own.best, "nlme", seconds, own.first, check)


def cases():
    yield with_slopes()
    rng = np.random.default_rng(0)
    for members in (1000, 10_000, 100_000):
        t, ids = np.sort(rng.uniform(0, 8, (members, 5))).ravel(), np.repeat(np.arange(members), 5)
        y = np.asarray(
            cj.simulate(cj.CARMA([0.8], [1.0], 2.0), t=t, group=ids, random_mean=0.5, key=0)
        )
        own = timed(lambda y=y, t=t, ids=ids: cj.fit(y, (1, 0), t=t, group=ids, random_mean=True))
        rows = pd.DataFrame({"id": ids, "t": t, "y": y})
        seconds, loglik = nlme(rows) if members <= 10_000 else (np.nan, np.nan)
        check = f"our log-likelihood is {own.result.loglik - loglik:+.4f} beside theirs"
        case = f"CAR(1) with random means, {members:,} members of 5 visits"
        yield Row(case, own.best, "nlme", seconds, own.first, check)

    model, sizes = (
        cj.MCARMA((1, 1), [-0.45, 0.23, 0.04, -0.12], np.eye(2)),
        rng.integers(1, 6, 2722),
    )
    t, ids = np.concatenate([np.arange(x) for x in sizes]), np.repeat(np.arange(2722), sizes)
    y = np.asarray(cj.simulate(model, t=t, group=ids, key=0))
    own = timed(lambda: cj.fit(y, indices=(1, 1), t=t, group=ids, initial="free"))
    yield Row("bivariate OU, free start, 2722 members", own.best, "", np.nan, own.first)
