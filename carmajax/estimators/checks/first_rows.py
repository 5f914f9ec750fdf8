"""The check behind a conditional start with random means.

Each member's first row is then evidence of its level, and is read as if the process were stationary
there. If it is not, the levels and the mean are misjudged (the initial conditions problem).
"""

import numpy as np

from carmajax.estimators.fitted_model import FittedModel

# The first rows contradict the fit if they miss its mean by so many standard errors.
_CONTRADICTION = 3.0

_FAULT = (
    "the members' first rows are far from the fitted mean, and random means under "
    'initial="conditional" misread such a start'
)
OFF_START = f'{_FAULT}, so the mean is biased; use initial="free"'
FREED_START = f'{_FAULT}, so this is the fit with initial="free"'


def is_off_start(fitted: FittedModel) -> bool:
    """Whether the first rows contradict a stationary start that the fit relies on."""
    estimate, data = fitted.estimate, fitted.data
    if not fitted.spec.reads_first_rows or data.members is None:
        return False
    first, size = data.members.first, len(estimate.model.param_names)
    residuals = (fitted.values - np.asarray(fitted.system.mean))[first]
    design, columns = data.design(fitted.spec.trend)[first], residuals.shape[1]
    for j, firsts in enumerate(residuals.T):
        if (seen := ~np.isnan(firsts)).sum() < 2:
            continue
        slopes = np.zeros(len(estimate.params))
        slopes[size - columns + j] = fitted.spec.mean
        slopes[size + j : size + estimate.slopes.size : columns] = design[seen].mean(axis=0)
        variance = (
            firsts[seen].var(ddof=1) / seen.sum() + slopes @ np.nan_to_num(estimate.cov) @ slopes
        )
        if firsts[seen].mean() ** 2 > _CONTRADICTION**2 * variance:
            return True
    return False
