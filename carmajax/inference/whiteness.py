"""Tests that residuals are what the model says: uncorrelated, and perhaps independent and normal.

The innovations of a sampled Lévy-driven model are uncorrelated but dependent, so their sample
autocorrelations do not have the textbook variances. The tests of correlation therefore take their
null distribution from the data, by giving random signs to blocks of the lagged products (Shao
2011). Each block is first freed of what a scoring step in the parameters would change, which
allows for any root-n consistent estimate.
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.arrays import is_tracing, iterated, namespace
from carmajax.core.types import Array, Count, Scalar, Truth
from carmajax.inference.rank import pseudo_inverse
from carmajax.inference.scores import Residuals

_DRAWS = 1999
_MOST_BLOCKS = 256
# Lags in the integrated periodogram. Those beyond carry under 0.5% of its variance.
_SPECTRAL_LAGS = 128


class Verdict(NamedTuple):
    """The outcome of a test. `df` is None where the null distribution is not chi-square."""

    statistic: float
    pvalue: float
    df: int | None = None

    def __repr__(self) -> str:
        return f"Verdict(statistic={self.statistic:.6g}, pvalue={self.pvalue:.4g}, df={self.df})"


def chi_square(statistic: Scalar, df: int) -> Verdict:
    from scipy.special import chdtrc

    return Verdict(float(statistic), float(chdtrc(df, statistic)), int(df))


def _pairs(seen: Bool[Array, "n d"], lag: int) -> Float[Array, "d d"]:
    """How many products at this lag have both factors."""
    return (1.0 * seen[lag:]).T @ (1.0 * seen[:-lag])


def correlation_draws(
    residuals: Residuals, seen: Bool[np.ndarray, "n d"], lags: int, seed: int
) -> Float[np.ndarray, "copies h d d"]:
    """Autocorrelations times the root of their counts, followed by draws of them under the null.

    There are at least `lags`, and enough for the integrated periodogram.
    """
    white, (rows, columns) = residuals.white, seen.shape
    length = max(round(rows ** (1 / 3)), -(-rows // _MOST_BLOCKS))
    count = -(-rows // length)

    def in_blocks(values: Array, delay: int = 0) -> np.ndarray:
        padding = ((delay, count * length - rows), (0, 0))
        return np.pad(values[: rows - delay], padding).reshape(count, length, -1)

    steps = in_blocks(residuals.scores()).sum(axis=1) @ pseudo_inverse(residuals.information())
    spread = np.sqrt((white**2).sum(axis=0) / seen.sum(axis=0))
    present, blocks = in_blocks(white).mT, []
    for lag in range(1, max(lags, min(_SPECTRAL_LAGS, rows // 2)) + 1):
        slopes = residuals.error[:, lag:].mT @ white[:-lag]
        products = present @ in_blocks(white, lag) - np.tensordot(steps, slopes, 1)
        unit = np.outer(spread, spread) * np.sqrt(np.maximum(_pairs(seen, lag), 1))
        blocks.append(products / unit)
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (1 + _DRAWS, count))
    signs[0] = 1
    return np.tensordot(signs, np.stack(blocks, axis=1), 1).reshape(
        len(signs), -1, columns, columns
    )


def _ranked(statistics: Float[np.ndarray, " copies"]) -> Verdict:
    return Verdict(float(statistics[0]), float(np.mean(statistics >= statistics[0] * (1 - 1e-12))))


def portmanteau(draws: np.ndarray, lags: int) -> Verdict:
    """The sum of squares of Ljung and Box, or of Hosking for several series."""
    return _ranked((draws[:, :lags] ** 2).sum(axis=(1, 2, 3)))


def cramer_von_mises(draws: np.ndarray) -> Verdict:
    """The mean square of the integrated periodogram's departure from a straight line."""
    return _ranked((draws**2).sum(axis=(2, 3)) @ (np.pi * np.arange(1, draws.shape[1] + 1)) ** -2)


def grenander_rosenblatt(draws: np.ndarray) -> Verdict:
    """The largest departure; for several series, in the Frobenius norm of the cross-periodogram."""
    lags = np.arange(1, draws.shape[1] + 1)[:, None]
    angles, weights = lags * np.linspace(0, np.pi, 2 * len(lags) + 1), np.sqrt(0.5) / (np.pi * lags)
    sines, cosines = np.sin(angles) * weights, (1 - np.cos(angles)) * weights
    squares = np.zeros((len(draws), angles.shape[1]))
    for a, b in np.ndindex(draws.shape[2:]):
        squares += ((draws[:, :, a, b] + draws[:, :, b, a]) @ sines) ** 2
        if a != b:
            squares += ((draws[:, :, a, b] - draws[:, :, b, a]) @ cosines) ** 2
    return _ranked(np.sqrt(squares.max(axis=1)))


def _standardised(values: Array, seen: Array) -> Array:
    counts = seen.sum(axis=0)
    centred = (values - values.sum(axis=0) / counts) * seen
    return centred / np.sqrt((centred**2).sum(axis=0) / counts)


def squares_portmanteau(white: Array, seen: Array, lags: int) -> Verdict:
    """McLeod and Li's (1983) test of independence, from the autocorrelations of the squares."""
    squares = _standardised(white**2, seen)
    # Jumps make the squares of one row correlated, which would spoil the degrees of freedom.
    if seen.all():
        sizes, vectors = np.linalg.eigh(squares.T @ squares / len(squares))
        squares = squares @ vectors / np.sqrt(np.maximum(sizes, 1e-12))
    total, df = 0.0, 0
    for lag in range(1, lags + 1):
        pairs = _pairs(seen, lag)
        total += float(((squares[lag:].T @ squares[:-lag]) ** 2 / np.maximum(pairs, 1)).sum())
        df += int(np.count_nonzero(pairs))
    return chi_square(total, df)


def normality(white: Array, seen: Array) -> Verdict:
    """Jarque and Bera's test of skewness and kurtosis, summed over the series."""
    values, counts = _standardised(white, seen), seen.sum(axis=0)
    skewness, kurtosis = ((values**power).sum(axis=0) / counts for power in (3, 4))
    return chi_square(counts @ (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24), 2 * len(counts))


def ljung_box(values: Float[np.ndarray, " n"], lags: int, fitted: int = 0) -> Verdict:
    """n (n + 2) Σ r[h]² / (n - h), with `fitted` degrees of freedom spent on parameters."""
    x, rows, steps = values - values.mean(), len(values), np.arange(1, lags + 1)
    correlations = np.array([x[h:] @ x[:-h] for h in steps]) / (x @ x)
    return chi_square(rows * (rows + 2) * np.sum(correlations**2 / (rows - steps)), lags - fitted)


def is_correlated(white: Float[Array, "n d"], seen: Array, lags: int = 12) -> Truth:
    """Whether Box and Pierce's statistic is in the top 1% or so of its law."""
    xp, weights, df = namespace(), 1.0 * seen, lags * white.shape[1] ** 2
    white = white / xp.sqrt(xp.sum(white**2, axis=0) / weights.sum(axis=0))[None]
    both = xp.pad(xp.stack([white, weights]), ((0, 0), (lags, 0), (0, 0)))

    def add(shift: Count, total: Scalar) -> Scalar:
        if is_tracing():
            earlier = lax.dynamic_slice_in_dim(both, shift, len(white), axis=1)
        else:
            earlier = both[:, shift : shift + len(white)]
        return total + xp.sum((white.T @ earlier[0]) ** 2 / xp.maximum(weights.T @ earlier[1], 1))

    return ~(iterated(add, lags, np.zeros(())) < df + 3 * np.sqrt(2 * df))
