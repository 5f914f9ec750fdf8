"""Exact tests of how often a forecast's quantile is passed, and of whether that comes in runs.

They ask what Kupiec (1995) and Christoffersen (1998) do, whose chi-square limits fail for the few
exceedances of a far quantile.
"""

import numpy as np
from jaxtyping import Bool, Int


def _number(hits: Bool[np.ndarray, " n"], share: float) -> float:
    from scipy import stats

    return stats.binomtest(int(hits.sum()), len(hits), share).pvalue


def _clustering(hits: Bool[np.ndarray, " n"], members: Int[np.ndarray, " n"]) -> float:
    """Fisher's test that an exceedance makes the next no more likely."""
    from scipy import stats

    paired = np.diff(members) == 0
    first, second = hits[:-1][paired], hits[1:][paired]
    if not (first.any() and second.any()):
        return 1.0
    return stats.hypergeom.sf((first & second).sum() - 1, len(first), first.sum(), second.sum())


def p_values(
    hits: Bool[np.ndarray, " n"],
    share: float,
    phases: Int[np.ndarray, " n"],
    members: Int[np.ndarray, " n"],
) -> tuple[float, float]:
    """Return those of the number and of the clustering, for `hits` in time order.

    Forecasts h rows ahead overlap, and only those of one phase, every h-th, do not. Each phase is
    tested, and the least p-value is multiplied by their number (Diebold, Gunther and Tay 1998).
    """
    parts = [phases == x for x in np.unique(phases)]
    tests = [(_number(hits[x], share), _clustering(hits[x], members[x])) for x in parts]
    number, clustering = np.minimum(len(parts) * np.min(tests, axis=0), 1.0)
    return float(number), float(clustering)
