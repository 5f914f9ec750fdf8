"""How well Markov chains have mixed (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

These are ArviZ's figures. They are computed here, so that a saved posterior opens without it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Chains = Float[np.ndarray, "chains draws"]


class Mixing(NamedTuple):
    """Each is NaN for a variable that does not vary."""

    r_hat: Float[np.ndarray, " k"]  # the greater of those of the ranks and the folded ranks
    bulk: Float[np.ndarray, " k"]  # the effective size of the ranks
    tail: Float[np.ndarray, " k"]  # the lesser of those of the 5% and 95% quantiles


def _halves(x: Chains) -> Float[np.ndarray, "halves length"]:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: Chains) -> Chains:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    return ndtri((rankdata(x) - 0.375) / (x.size + 0.25)).reshape(x.shape)


def _variances(x: Chains) -> tuple[float, float]:
    """Return the variance within the chains, and the estimate of the whole that allows for all."""
    within = x.var(axis=1, ddof=1).mean() + 1e-300
    return within, x.var(axis=1).mean() + x.mean(axis=1).var(ddof=1) + 1e-300


def _r_hat(x: Chains) -> float:
    within, total = _variances(_normal_scores(x))
    return np.sqrt(total / within)


def _effective_size(x: Chains) -> float:
    length, (within, total) = x.shape[1], _variances(x)
    spectra = abs(np.fft.rfft(x - x.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectra.mean(axis=0))[:length] / length) / total
    correlations[0] = 1.0
    # Geyer's (1992) initial monotone sequence of pairs, and the even lag after it.
    pairs = correlations[: max(length - 1, 2) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = int(np.argmin(np.append(pairs[:-1] > 0, False)))
    after = correlations[2 * count]
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1
    time += after if pairs[count] >= 0 else max(after, 0.0)
    return x.size / max(time, 1 / np.log10(x.size))


def mixing(draws: Float[np.ndarray, "chains draws k"]) -> Mixing:
    """Return the diagnostics of each variable, from chains that are cut in half."""
    figures = np.full((3, draws.shape[2]), np.nan)
    for j, chains in enumerate(np.moveaxis(draws, 2, 0)):
        if np.isfinite(chains).all() and np.ptp(chains) > 0:
            x, ends = _halves(chains), np.quantile(chains, [0.05, 0.95])
            r_hat = max(_r_hat(x), _r_hat(abs(x - np.median(x))))
            tail = min(_effective_size(1.0 * (x <= end)) for end in ends)
            figures[:, j] = r_hat, _effective_size(_normal_scores(x)), tail
    return Mixing(*figures)
