"""Information criteria."""

import numpy as np

CRITERIA = ("aic", "aicc", "bic")


def information_criteria(loglik: float, parameters: int, nobs: int) -> dict[str, float]:
    aic, spare = -2 * loglik + 2 * parameters, nobs - parameters - 1
    return {
        "aic": aic,
        "aicc": aic + 2 * parameters * (parameters + 1) / spare if spare > 0 else np.inf,
        "bic": -2 * loglik + parameters * float(np.log(nobs)),
    }
