"""Periodograms and autocorrelations of data at any times."""

import numpy as np
from jaxtyping import Float


def lomb_scargle(
    times: Float[np.ndarray, " n"], values: Float[np.ndarray, "n s"], omega: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "m s"]:
    """The periodograms of s centred series, scaled as a spectral density on the real line.

    SciPy's function takes one series at a time; a plot needs dozens at the same times.
    """
    phase = np.outer(omega, times - times[0])
    phase -= 0.5 * np.angle(np.exp(2j * phase).sum(axis=1))[:, None]
    waves = (np.cos(phase), np.sin(phase))
    power = sum((w @ values) ** 2 / np.maximum((w**2).sum(axis=1), 1e-9)[:, None] for w in waves)
    return power * (times[-1] - times[0]) / (len(times) - 1) / (4 * np.pi)


def binned_autocorrelation(
    times: Float[np.ndarray, " n"], values: Float[np.ndarray, " n"], width: float, bins: int
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Mean lags and correlations of the pairs in bins of lag `width` wide.

    This is the discrete correlation function of Edelson and Krolik (1988), with each bin scaled by
    its own values, so that it stays within ±1. Bins with few pairs are left out.
    """
    white, totals = values - values.mean(), np.zeros((5, bins + 1))
    for offset in range(1, min(len(times), 2000)):
        lags = times[offset:] - times[:-offset]
        cells = np.minimum(np.round(lags / width), bins + 1).astype(int)
        if cells.min() > bins:
            break
        late, early = white[offset:], white[:-offset]
        for total, weights in zip(totals, (None, lags, late * early, late**2, early**2)):
            total += np.bincount(cells, weights, bins + 2)[:-1]
    counts, lags, products, *squares = totals[:, totals[0] >= 5]
    return lags / counts, products / np.sqrt(np.prod(squares, axis=0) + 1e-300)
