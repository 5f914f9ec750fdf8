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

    jax.config.update("jax_enable_x64", True)
    from eztaox.kernels.quasisep import Exp
    from eztaox.models import MultiVarModel

    data, best = json.load(sys.stdin)
    t, band, y, yerr = map(np.array, data)
    model = MultiVarModel((t, band), y, yerr, Exp(1.0, 1.0), 2, zero_mean=False, has_lag=True)

    def loss(x):
        own = {"log_kernel_param": x[:2], "log_amp_scale": x[2], "lag": x[3], "mean": x[4:]}
        return -model.log_prob(own)

    usual = [np.log(50.0), np.log(y.std()), 0.0, 0.0, *(y[band == i].mean() for i in (0, 1))]
    starts = np.tile(usual, (300, 1))
    starts[:, 3] = np.linspace(-50, 100, len(starts))
    limits = [(-10, 10)] * 3 + [(-50, 100)] + [(None, None)] * 2
    return time_to_reach(jax.jit(jax.value_and_grad(loss)), starts, limits, best)


if __name__ == "__main__":
    print("\n" + json.dumps(_eztaox()))
