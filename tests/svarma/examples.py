"""Structural VARMA models for tests, and their likelihood as a plain loop."""

import numpy as np
from scipy import stats

import carmajax as cj


def bivariate(shocks="t", **changes):
    fields = {
        "ar": [[0.6, 0.0], [0.2, 0.4]],
        "ma": [[0.4, 0.0], [0.0, 0.3]],
        "B": [[1.0, 0.5], [-0.3, 1.0]],
        "sigma": [1.0, 2.0],
        "mean": [1.0, -2.0],
    }
    return cj.SVARMA(shocks=shocks, **fields | changes)


def trivariate(shocks="t"):
    ar = [[0.6, 0.1, 0.0], [0.2, 0.4, -0.1], [0.0, 0.2, 0.5]]
    ma = [[0.4, 0.0, 0.1], [0.0, 0.3, 0.0], [-0.2, 0.1, 0.4]]
    mixing = [[1.0, 0.4, -0.2], [-0.3, 1.0, 0.3], [0.2, -0.4, 1.0]]
    return cj.SVARMA(ar, ma, mixing, [1.0, 2.0, 0.5], shocks, [1.0, -2.0, 0.0])


def log_t(x, df):
    return stats.t.logpdf(x, df, scale=np.sqrt(1 - 2 / df))


def log_skewed_t(x, df, skew):
    """Two halves of a t, standardised by numerical integration."""

    def raw(w):
        return log_t(w / np.where(w < 0, 1 - skew, 1 + skew), df)

    first, second = (
        stats.t.expect(lambda w, k=k: w**k, (df,), scale=np.sqrt(1 - 2 / df), lb=0) for k in (1, 2)
    )
    mean = first * ((1 + skew) ** 2 - (1 - skew) ** 2)
    deviation = np.sqrt(second * ((1 + skew) ** 3 + (1 - skew) ** 3) - mean**2)
    return np.log(deviation) + raw(mean + deviation * x)


LOG_DENSITIES = {
    "t": log_t,
    "skewed_t": log_skewed_t,
    "gaussian": stats.norm.logpdf,
    "laplace": lambda x: stats.laplace.logpdf(x, scale=np.sqrt(0.5)),
    "logistic": lambda x: stats.logistic.logpdf(x, scale=np.sqrt(3) / np.pi),
}


def loop_shocks(model, y):
    ar, ma, impact = (np.asarray(x) for x in (model.ar, model.ma, model.impact))
    x = np.asarray(y) - (0 if model.mean is None else np.asarray(model.mean))
    u = np.zeros_like(x)
    for t in range(len(ar), len(x)):
        u[t] = x[t] - sum(a @ x[t - j] for j, a in enumerate(ar, 1))
        u[t] -= sum(b @ u[t - j] for j, b in enumerate(ma, 1) if t >= j)
    return np.linalg.solve(impact, u[len(ar) :].T).T


def loop_loglik(model, y):
    shocks, shape = loop_shocks(model, y), iter(np.asarray(model.shape))
    total = -len(shocks) * np.log(abs(np.linalg.det(model.impact)))
    for density, column in zip(model.shocks, shocks.T):
        total += LOG_DENSITIES[density.name](column, *(next(shape) for _ in density.shapes)).sum()
    return total
