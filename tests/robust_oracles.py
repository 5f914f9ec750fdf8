"""The GM recipe and the CAR bootstrap as plain NumPy loops, for the tests and the benchmarks."""

import numpy as np
from scipy import integrate, stats


def bisquare(u, corner=4.0):
    return np.maximum(1 - (u / corner) ** 2, 0.0) ** 2


def huber(u):
    return 1.345 / np.maximum(abs(u), 1.345)


def _moment(power):
    return integrate.quad(lambda z: z**power * bisquare(z) * np.exp(-z * z / 2), 0, 4)[0]


NORMAL = _moment(2) / _moment(0)
CUTOFFS = 2 * stats.chi2.ppf(0.995, np.arange(1, 20))


def _reweight(x, y, v, beta, weight, warm):
    def solve(w):
        return np.linalg.solve((x.T * w) @ x, (x.T * w) @ y)

    for step in range(warm + 1):
        sizes = abs(y - x @ beta)
        rank = np.argsort(sizes)
        scale = 1.4826 * sizes[rank][np.searchsorted(np.cumsum(v[rank]), v.sum() / 2)]
        beta = solve(v * huber(sizes / scale)) if step < warm else beta
    for _ in range(200):
        u = (y - x @ beta) / scale
        kept, last = v * bisquare(u), beta
        growth = np.sqrt(kept @ u**2 / (NORMAL * kept.sum()))
        beta, scale = solve(weight(u, v)), scale * growth
        if max(abs(growth - 1), abs(beta - last).max()) < 1e-9:
            break
    return beta, scale


def gm(y, order, form="mallows", psi="bisquare"):
    """The coefficients, scale and location."""
    own, ones = {"bisquare": bisquare, "huber": huber}[psi], np.ones(len(y))

    def weight(u, v):
        return v * own(u) if form == "mallows" else (v > 0) * own(u / np.maximum(v, 1e-30))

    start = np.median(y, keepdims=True)
    (location,), scale = _reweight(ones[:, None], y, ones, start, lambda u, v: bisquare(u), 0)
    y = y - location
    plus, minus = (np.median(abs(y[1:] + sign * y[:-1])) ** 2 for sign in (1, -1))
    beta, white = np.array([(plus - minus) / (plus + minus)]), [y / scale]
    for r in range(1, order + 1):
        x = np.column_stack([y[r - k : -k] for k in range(1, r + 1)])
        distance = sum(u[: len(x)] ** 2 for u in white)
        v = bisquare(np.sqrt(distance / CUTOFFS[r - 1]), 1.0)
        beta, scale = _reweight(x, y[r:], v, np.pad(beta, (0, r - len(beta))), weight, 6)
        white.append((y[r:] - x @ beta) / scale)
    return beta, scale, location


def autocorrelation(y):
    """At lag one, along the last axis."""
    y = y - y.mean(axis=-1, keepdims=True)
    return (y[..., 1:] * y[..., :-1]).sum(axis=-1) / (y * y).sum(axis=-1)


def car_paths(blocks, h, rng, count):
    """(count, n) bootstrap series of a CAR(2), from (n, 2) values h apart."""
    x = np.column_stack([blocks[:, 1], (blocks[:, 1] - blocks[:, 0]) / h])
    x = x - x.mean(axis=0)
    transition = x[1:].T @ x[:-1] @ np.linalg.inv(x.T @ x)
    residuals = x[1:] - x[:-1] @ transition.T
    shocks = (residuals - residuals.mean(axis=0))[
        rng.integers(len(x) - 1, size=(len(x) + 64, count))
    ]
    for t in range(1, len(shocks)):
        shocks[t] += shocks[t - 1] @ transition.T
    return shocks[64:, :, 0].T
