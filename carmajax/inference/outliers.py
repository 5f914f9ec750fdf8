"""Signs of outliers that need no robust fit: values far from their neighbours."""

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, iterated, namespace, when
from carmajax.core.types import Array, Count
from carmajax.likelihood.series import Series
from carmajax.linalg import masked

MAD_TO_SD = 1.482602218505602

_ROUGH = 3.5


def _around(values: Float[Array, " n"], count: Count, reach: int) -> Float[Array, "2*{reach} n"]:
    """The neighbours on both sides of each of the first `count` values, mirrored at the ends."""
    xp, offsets = backend(values, count), np.delete(np.arange(-reach, reach + 1), reach)
    places = abs(xp.arange(len(values))[None] + offsets[:, None])
    return values[xp.clip(count - 1 - abs(count - 1 - places), 0, None)]


def rough_flags(
    residuals: Float[Array, " n"], seen: Bool[Array, " n"], scale: Float[Array, ""]
) -> Bool[Array, " n"]:
    """Residuals far from zero, for their robust `scale`, or from the median of their neighbours."""
    xp, far = backend(residuals, seen), seen & (backend(residuals).abs(residuals) > _ROUGH * scale)
    rest = seen & ~far
    values, kept = masked.compacted(residuals, rest)
    gaps = abs(values - xp.median(_around(values, kept.sum(), 3), axis=0))
    spread = MAD_TO_SD * masked.median(gaps, kept)
    apart = (gaps > _ROUGH * spread) & (spread > 0) & (kept.sum() > 6)
    return far | (rest & apart[xp.cumsum(rest) - 1])


# Spikes matter once they make up this share of the squared innovations.
_HARMFUL = 0.05
# A spike is this many times further from its neighbours' median than any of them is.
_ISOLATED = 5.0


def _spikes(values: Float[Array, " n"], white: Float[Array, " n"], kept: Array) -> Count:
    """Rows with a gross innovation that the process does not follow, as it would a jump."""
    xp = namespace()
    count, stride, index = kept.sum(), 1 + len(white) // 4096, xp.arange(len(white))
    sizes = kept * xp.abs(white - masked.median(white[::stride], kept[::stride], 20))
    scale = MAD_TO_SD * masked.median(sizes[::stride], kept[::stride], 20)
    gross = (sizes > 4.2 * (1 + 3 / xp.sqrt(count)) * scale) & (count > 8)

    def isolated() -> Count:
        around = _around(values, count, 2)
        low, high = around.min(axis=0), around.max(axis=0)
        middle = (around.sum(axis=0) - low - high) / 2
        far = xp.abs(values - middle) > _ISOLATED * xp.maximum(high - middle, middle - low)
        # In the last two rows a jump cannot be told from an outlier.
        is_spike = gross & far & ((index < count - 2) | (gross.sum() == 1))
        return is_spike.sum() * (xp.sum(is_spike * sizes**2) > _HARMFUL * xp.sum(sizes**2))

    return when(xp.sum(gross * sizes**2) > _HARMFUL * xp.sum(sizes**2), isolated, 0)


def count_spikes(series: Series, white: Float[Array, "n d"], complete: bool) -> Count:
    """Return the number of isolated values that weigh on a fit."""
    xp = namespace()
    values, white, seen = (xp.asarray(x) for x in (series.values, white, series.seen))

    def add(column: Count, total: Count) -> Count:
        both, kept = xp.column_stack([values[:, column], white[:, column]]), seen[:, column]
        if not complete:
            both, kept = masked.compacted(both, kept)
        return total + _spikes(both[:, 0], both[:, 1], kept)

    return iterated(add, white.shape[1], np.zeros((), int))
