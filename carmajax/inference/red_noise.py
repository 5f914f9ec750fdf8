"""The best likelihood of one series under red noise, white noise and given narrow peaks.

Each part is a CAR(1), which for a peak modulates a cosine and a sine. Their precision is banded, so
one banded Cholesky factor gives the likelihood in linear time, with nothing to compile.
"""

import numpy as np
from jaxtyping import Complex, Float


def banded_loglik(
    steps: Float[np.ndarray, " m"],
    values: Float[np.ndarray, " n"],
    noise: Float[np.ndarray, " n"],
    rates: Float[np.ndarray, " s"],
    loadings: Float[np.ndarray, "n s"],
) -> float:
    """For Σ loadings × CAR(1)s of unit variance with these rates, noise, and the best mean."""
    from scipy.linalg.lapack import dpbtrf, dtbtrs

    rows, size = loadings.shape
    shares = np.maximum(-np.expm1(-2 * np.outer(steps, rates)), 1e-10)
    bands, weighted = np.zeros((size + 1, rows, size)), loadings / noise[:, None]
    for k in range(size):
        bands[k, :, : size - k] = weighted[:, k:] * loadings[:, : size - k]
    bands[0, 0] += 1
    bands[0, 1:] += 1 / shares
    bands[0, :-1] += 1 / shares - 1
    bands[size, :-1] = -np.sqrt(1 - shares) / shares
    root, failed = dpbtrf(bands.reshape(size + 1, -1), lower=True)
    if failed:
        return -np.inf
    both = np.column_stack([values, np.ones(rows)])
    right = (weighted[:, :, None] * both[:, None]).reshape(-1, 2)
    solved = dtbtrs(root, right, uplo="L")[0]
    forms = both.T @ (both / noise[:, None]) - solved.T @ solved
    determinant = 2 * np.log(root[0]).sum() + np.log(shares).sum() + np.log(2 * np.pi * noise).sum()
    return float(-0.5 * (determinant + forms[0, 0] - forms[0, 1] ** 2 / forms[1, 1]))


def best_loglik(
    times: Float[np.ndarray, " n"],
    values: Float[np.ndarray, " n"],
    noise: Float[np.ndarray, " n"],
    poles: Complex[np.ndarray, " k"],
) -> float:
    """Over the rate of the red noise and the variances of all parts. Each pole is a peak."""
    from scipy.optimize import minimize

    scale, steps, span = values.std() or 1.0, np.diff(times), times[-1] - times[0]
    values, noise = (values - values.mean()) / scale, noise / scale**2
    phases = np.outer(times - times[0], poles.imag)
    waves = np.column_stack([np.ones(len(times)), np.cos(phases), np.sin(phases)])

    def loss(x: np.ndarray) -> float:
        rates = np.append(np.exp(x[0]) / span, np.tile(-poles.real, 2))
        loadings = waves * np.exp(np.append(x[2], np.tile(x[3:], 2)))
        loglik = banded_loglik(steps, values, noise + np.exp(2 * x[1]), rates, loadings)
        return min(-loglik / len(values), 1e6)

    # The logarithms of the rate times the span, and of the standard deviations.
    fastest = np.log(30 * span / np.quantile(steps[steps > 0], 0.1))
    sizes = np.log(np.clip(abs(np.exp(1j * phases).T @ values) / len(values), 0.05, 1.0))
    starts = [
        np.concatenate([[rate, white, red], sizes])
        for rate in np.linspace(1.0, fastest - 3, 4)
        for white, red in [(-3.0, 0.0), (-0.7, -0.4), (-2.5, -2.0)][: 2 + bool(len(poles))]
    ]
    bounds = [(-3.0, fastest), (-8.0, 1.0)] + [(-8.0, 3.0)] * (1 + len(poles))
    searches = (
        minimize(
            loss,
            x,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 1e-3 / len(values), "eps": 1e-5},
        )
        for x in sorted(starts, key=loss)[:2]
    )
    return -len(values) * (min(x.fun for x in searches) + np.log(scale))
