"""Signs of outliers that need no robust fit: values far from their neighbours."""

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array
from carmajax.data.sample import Sample

MAD_TO_SD = 1.482602218505602

_ROUGH = 3.5


def neighbours(
    values: Float[np.ndarray, " n"], reach: int, rows: np.ndarray | slice = slice(None)
) -> Float[np.ndarray, "m 2*{reach}"]:
    """The values on both sides of each of these rows, mirrored at the ends."""
    padded = np.pad(values, reach, mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1)
    return np.delete(windows[rows], reach, 1)


def rough_flags(residuals: Float[np.ndarray, " n"], scale: float) -> Bool[np.ndarray, " n"]:
    """Residuals far from zero, for their robust `scale`, or from the median of their neighbours."""
    flags = abs(residuals) > _ROUGH * scale
    rest = np.flatnonzero(~flags)
    if len(rest) > 6:
        gaps = abs(residuals[rest] - np.median(neighbours(residuals[rest], 3), axis=1))
        spread = MAD_TO_SD * np.median(gaps)
        flags[rest] = gaps > (_ROUGH * spread or np.inf)
    return flags


# Spikes matter once they make up this share of the squared innovations.
_HARMFUL = 0.05
# A spike is this many times further from its neighbours' median than any of them is.
_ISOLATED = 5.0


def _spikes(values: Float[np.ndarray, " n"], white: Float[np.ndarray, " n"]) -> np.ndarray:
    """The rows with a gross innovation that the process does not follow, as it would a jump."""
    sizes = abs(white - np.median(white[:: 1 + len(white) // 4096]))
    scale = MAD_TO_SD * np.median(sizes[:: 1 + len(white) // 4096])
    rows = np.flatnonzero(sizes > 4.2 * (1 + 3 / np.sqrt(len(white))) * scale)
    # In the last two rows a jump cannot be told from an outlier.
    rows = rows[(rows < len(values) - 2) | (len(rows) == 1)]
    if not len(rows):
        return rows
    around = neighbours(values, 2, rows)
    middle = np.median(around, axis=1)
    rows = rows[abs(values[rows] - middle) > _ISOLATED * abs(around - middle[:, None]).max(axis=1)]
    return rows if np.sum(sizes[rows] ** 2) > _HARMFUL * np.sum(sizes**2) else rows[:0]


def spike_warnings(sample: Sample, white: Float[Array, "m d"]) -> list[str]:
    """Suggest a robust fit if isolated values weigh on this one. `white` may be padded."""
    columns = zip(sample.values.T, white[: len(sample.values)].T, sample.seen.T)
    count = sum(len(_spikes(y[seen], own[seen])) for y, own, seen in columns if seen.sum() > 8)
    if not count:
        return []
    return [
        f"{count} isolated value(s) lie far from both their predictions and their neighbours, and "
        'weigh heavily on the estimates; if they are outliers, use method="robust"'
    ]
