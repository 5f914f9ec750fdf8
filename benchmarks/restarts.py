"""What a local optimiser needs to reach a known optimum from random starts.

EzTaoX's interpreter runs this file, which therefore imports only NumPy and SciPy at the top.
"""

import json
import sys
import time

import numpy as np
from scipy import optimize


def time_to_reach(loss, starts, limits, best):
    """The seconds of all L-BFGS-B runs over the number that come within 0.01 of `best`.

    `loss` gives minus the log-likelihood and its gradient. It is compiled before the clock starts.
    """

    def plain(x):
        value, slope = map(np.asarray, loss(x))
        return (float(value), slope) if np.isfinite(value) else (1e12, np.zeros(len(x)))

    plain(starts[0])
    begun = time.perf_counter()
    found = [-optimize.minimize(plain, x, jac=True, bounds=limits).fun for x in starts]
    seconds, hits = time.perf_counter() - begun, int(np.sum(np.array(found) > best - 0.01))
    check = f"{hits} of {len(starts)} starts reach ours; their best is {max(found) - best:+.3f}"
    return seconds / max(hits, 1), check


def _eztaox():
    import jax
    import numpyro

    jax.config.update("jax_enable_x64", True)
    from eztaox.fitter import random_search
    from eztaox.kernels.quasisep import Exp
    from eztaox.models import MultiVarModel

    data, best = json.load(sys.stdin)
    t, band, y, yerr, grid = map(np.array, data)
    model = MultiVarModel((t, band), y, yerr, Exp(1.0, 1.0), 2, zero_mean=False, has_lag=True)

    def named(x):
        return {"log_kernel_param": x[:2], "log_amp_scale": x[2], "lag": x[3], "mean": x[4:]}

    loss = jax.jit(jax.value_and_grad(lambda x: -model.log_prob(named(x))))
    usual = [np.log(50.0), np.log(y.std()), 0.0, 0.0, *(y[band == i].mean() for i in (0, 1))]
    starts = np.tile(usual, (300, 1))
    starts[:, 3] = np.linspace(-50, 100, len(starts))
    limits = [(-10, 10)] * 3 + [(-50, 100)] + [(None, None)] * 2
    rows = [
        (
            "EzTaoX and SciPy, for each start that succeeds",
            *time_to_reach(loss, starts, limits, best),
        )
    ]

    begun, heights = time.perf_counter(), []
    for lag in grid:
        held = [*limits[:3], (lag, lag), *limits[4:]]
        start = np.where(np.arange(6) == 3, lag, usual)
        heights.append(-optimize.minimize(loss, start, jac=True, bounds=held).fun)
    check = f"{len(grid)} lags; their best is {max(heights) - best:+.3f}"
    rows.append(("EzTaoX and SciPy, the same profile", time.perf_counter() - begun, check))

    def drawn():
        spread = np.array([2.0, 1.0, 0.5, 75.0, 0.1, 0.1])
        x = np.where(np.arange(6) == 3, 25.0, usual)
        return named(numpyro.sample("x", numpyro.distributions.Uniform(x - spread, x + spread)))

    for _ in range(2):  # the first call compiles
        begun = time.perf_counter()
        found = float(random_search(model, drawn, jax.random.PRNGKey(0), 1000, 5)[1])
    check = f"the best 5 of 1000 draws; their best is {found - best:+.3f}"
    return [*rows, ("EzTaoX's random_search", time.perf_counter() - begun, check)]


if __name__ == "__main__":
    print("\n" + json.dumps(_eztaox()))
