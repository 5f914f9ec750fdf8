"""Regular CARMA(2, 1) fits beside the quickest ARMA(2, 1) fits, which reach the same likelihood.

Each peer runs one local search, and gives standard errors. R is used if Rscript is on the path.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX

import carmajax as cj
from benchmarks.harness import Row, on_one_core, timed

OSCILLATOR = cj.CARMA([0.6, 2.0], [1.0, 0.5])
REPLICATIONS = 512

R_PROGRAM = """
given <- commandArgs(TRUE)
ys <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2]))
seconds <- Inf
for (turn in seq_len(as.integer(given[3]))) {
  start <- Sys.time()
  for (j in rev(seq_len(ncol(ys)))) fit <- arima(ys[, j], order = c(2, 0, 1))
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.17g %.17g", seconds / ncol(ys), fit$loglik))
"""


def r_arima(paths, repeats):
    """The least seconds for each path, timed inside R, and the first path's log-likelihood."""
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as folder:
        program, data = Path(folder, "fit.R"), Path(folder, "paths")
        program.write_text(R_PROGRAM)
        np.asarray(paths).tofile(data)
        command = ["Rscript", program, data, str(np.shape(paths)[-1]), str(repeats)]
        return map(float, subprocess.check_output(command).split())


def statsforecast(y, repeats):
    try:
        from statsforecast.models import ARIMA
    except ImportError:
        return np.nan, np.nan
    found = timed(lambda: ARIMA(order=(2, 0, 1)).fit(y).model_["loglik"], repeats)
    return found.best, found.result


def sarimax(y, repeats):
    model = SARIMAX(y, order=(2, 0, 1), trend="c")
    found = timed(lambda: model.fit(disp=False).llf, repeats // 10)
    return found.best, found.result


def study():
    def run():
        return cj.monte_carlo(
            OSCILLATOR, n=2000, replications=REPLICATIONS, key=0, mean=True, workers=1
        )

    # In turns with the peer, for the machine's speed changes.
    paths = cj.simulate(OSCILLATOR, 2000, key=0, paths=50)
    own, peer = zip(*((timed(run, 1), tuple(r_arima(paths, 1))) for _ in range(4)))
    best = min(x.best for x in own) / REPLICATIONS
    return best, own[0].first, float(own[0].result.loglik[0]), *min(peer)


def cases():
    for rows, repeats in ((300, 50), (2000, 30), (100_000, 5)):
        y = np.asarray(cj.simulate(OSCILLATOR, rows, key=0))
        # In turns with the fastest peer, for the machine's speed changes.
        turns = [
            (timed(lambda y=y: cj.fit(y, order=(2, 1)), repeats), tuple(r_arima(y, repeats)))
            for _ in range(3)
        ]
        own = turns[0][0]._replace(best=min(x.best for x, _ in turns))
        with warnings.catch_warnings(action="ignore"):
            peers = {
                "R's arima": min(x for _, x in turns),
                "statsforecast": statsforecast(y, repeats),
                "SARIMAX": sarimax(y, repeats),
            }
        for name, (seconds, loglik) in peers.items():
            check = f"our log-likelihood is {own.result.loglik - loglik:+.4f} beside theirs"
            yield Row(
                f"default fit, CARMA(2, 1), n = {rows:,}", own.best, name, seconds, own.first, check
            )

    best, first, ours, seconds, loglik = on_one_core(study)
    case = "monte_carlo, CARMA(2, 1), n = 2000, one core, for each replication"
    yield Row(
        case, best, "a loop of R's arima", seconds, first, f"first path: {ours - loglik:+.4f}"
    )
