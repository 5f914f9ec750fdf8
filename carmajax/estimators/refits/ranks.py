"""Fits at each rank of cointegration, and the tests between them."""

import dataclasses

import numpy as np

from carmajax.core.types import Record
from carmajax.data.observations import Observations
from carmajax.estimators.fit import whole_fit
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.search.settings import SAME
from carmajax.estimators.specification import Specification
from carmajax.inference.theory.ranks import null_ratios, trend_moments
from carmajax.models.several.cointegrated import trend_drift

# The local searches for a rank that scores below the one before it, which is a special case of it.
_MORE_STARTS = 24


def fits_by_rank(spec: Specification, data: Observations) -> list[FittedModel]:
    """From zero to the number of series, at which there is no trend to have a drift."""
    best, size = list[FittedModel](), data.values.shape[1]
    for rank in range(size + 1):
        of_rank = dataclasses.replace(spec, cointegration=rank, drift=spec.drift and rank < size)
        fits = [whole_fit(of_rank, data)]
        if best and fits[0].estimate.loglik < best[-1].estimate.loglik - SAME:
            fits.append(whole_fit(dataclasses.replace(of_rank, starts=_MORE_STARTS), data))
        best.append(max(fits, key=lambda x: x.estimate.loglik))
    return best


def rank_tests(fits: list[FittedModel], level: float, draws: int) -> list[Record]:
    """Return a row for each rank, with both ratios, their critical values and their p-values."""
    data, size = fits[0].data, len(fits) - 1
    times = data.times[data.seen.any(axis=1)]
    simulated = trend_moments(times, size, draws, fits[0].spec.seed)
    logliks = np.array([x.estimate.loglik for x in fits])
    rows: list[Record] = [
        {"parameters": int(x.estimate.free.sum()), "loglik": x.estimate.loglik} for x in fits
    ]
    for rank, (fitted, row) in enumerate(zip(fits[:-1], rows)):
        drift = trend_drift(fitted.estimate.model._shown(), float(np.ptp(times)))
        nulls = null_ratios(*simulated, size - rank, drift)
        for name, other, null in zip(("trace", "max"), (-1, rank + 1), nulls):
            ratio = max(2 * (logliks[other] - logliks[rank]), 0.0)
            row[name], row[f"{name}_critical"] = ratio, np.quantile(null, level)
            row[f"{name}_pvalue"] = (1 + np.sum(null >= ratio)) / (1 + draws)
    return rows
