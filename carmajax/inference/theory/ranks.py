"""The laws of Johansen's (1991) likelihood ratios, simulated at the data's own times.

Under the rank r, both ratios depend only on the d - r common trends. So random walks are drawn at
these times, and regressed on their own levels, with each change weighted by its step.
"""

import numpy as np
from jaxtyping import Float

# Beyond so many steps the laws hardly change, and steps are joined.
_MOST_STEPS = 400
_CHUNK = 250


def trend_moments(
    times: Float[np.ndarray, " n"], size: int, draws: int, seed: int
) -> tuple[Float[np.ndarray, "draws m m"], int]:
    """Return the products of (changes, levels, time, one) over a unit span, and the steps."""
    times = np.unique(times)
    times = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_STEPS + 1)).astype(int)]
    times = (times - times[0]) / np.ptp(times)
    roots, rng, products = np.sqrt(np.diff(times))[None, None], np.random.default_rng(seed), []
    known = np.stack([times[:-1], np.ones(len(times) - 1)])[None] * roots
    for first in range(0, draws, _CHUNK):
        changes = rng.normal(size=(min(_CHUNK, draws - first), size, len(times) - 1))
        levels = (np.cumsum(changes * roots, axis=2) - changes * roots) * roots
        rows = np.concatenate([changes, levels, known.repeat(len(changes), axis=0)], axis=1)
        products.append(rows @ rows.mT)
    return np.concatenate(products), len(times) - 1


def null_ratios(
    moments: Float[np.ndarray, "draws m m"], steps: int, trends: int, drift: float | None
) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, " draws"]]:
    """Return draws of the ratios against the full rank, and against the next one.

    The first trend has this `drift`, in its deviations over the span. None is for a model whose
    constant stays within the relations.
    """
    size, unit = moments.shape[1] // 2 - 1, np.eye(moments.shape[1])
    rows = np.vstack([unit[:trends], unit[size : size + trends], unit[-1:]])
    rows[trends] += (drift or 0.0) * unit[-2]
    gram = rows @ moments @ rows.T
    if drift is not None:  # a free constant is taken out of both sides
        gram = (gram - gram[:, :, -1:] * gram[:, -1:] / gram[:, -1:, -1:])[:, :-1, :-1]
    changes, levels = slice(trends), slice(trends, None)
    cross = np.linalg.solve(np.linalg.cholesky(gram[:, changes, changes]), gram[:, changes, levels])
    squares = np.linalg.eigvalsh(cross @ np.linalg.solve(gram[:, levels, levels], cross.mT))
    ratios = -steps * np.log1p(-squares)
    return ratios.sum(axis=1), ratios[:, -1]
