"""Information criteria."""

import numpy as np

from carmajax.core.types import Count, Record, Scalar

CRITERIA = ("aic", "aicc", "bic")


def information_criteria(loglik: Scalar, parameters: int, nobs: Count) -> Record:
    """Of one fit, as numbers, or of several, as arrays."""
    aic, spare = -2 * loglik + 2 * parameters, np.asarray(nobs - parameters - 1)
    extra = np.where(spare > 0, 2 * parameters * (parameters + 1) / np.maximum(spare, 1), np.inf)
    found = {"aic": aic, "aicc": aic + extra, "bic": -2 * loglik + parameters * np.log(nobs)}
    return {name: x if np.ndim(x) else float(x) for name, x in found.items()}
