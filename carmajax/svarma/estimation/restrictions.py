"""Tests of restrictions on a structural VARMA fit."""

import numpy as np

from carmajax.core.tasks import run
from carmajax.inference.whiteness import Verdict, chi_square
from carmajax.svarma.densities import GAUSSIAN
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.estimation.objective import innovations
from carmajax.svarma.estimation.preparation import Restrictions, as_restrictions
from carmajax.svarma.estimation.search import search

# A restricted fit may pass the free one by this much log-likelihood, for want of precision.
_SLACK = 0.05


def by_name(restrictions: str, size: int) -> dict[str, float]:
    entries = as_restrictions(restrictions, size, "restrictions")
    return {f"B[{i},{j}]": value for (i, j), value in entries.items()}


def likelihood_ratio(fitted: FittedSVARMA, restrictions: Restrictions) -> Verdict:
    """See `SVARMAFit.lr_test`."""
    problem = fitted.problem
    entries = as_restrictions(restrictions, problem.form.size, "restrictions")
    if not entries or entries.keys() & problem.fixed.keys():
        raise ValueError("restrictions must be given, and only on entries that are not fixed")
    if problem.form.densities.count(GAUSSIAN) > 1 and not problem.fixed:
        raise ValueError("restrictions cannot be tested with more than one Gaussian shock")
    if problem.scheme != "A" and (problem.scheme == "C" or any(entries.values())):
        raise ValueError('restrictions refer to B with a unit diagonal; fit with scheme="A"')
    held = problem.replace(fixed=problem.fixed | entries, starts=1)
    guesses = [held.locate(fitted.model)]
    if all(i < j for i, j in entries):
        impact = fitted.model._impact() / problem.scale[:, None]
        root, zero = np.linalg.cholesky(impact @ impact.T), np.zeros(len(impact))
        guesses.append(held.restricted(guesses[0]._replace(mixing=root, log_scale=zero)))
    best = run(search(held, guesses))
    loss = fitted.estimate.loglik - float(innovations(best.z, held.stage())[1]) - held.log_jacobian
    if loss < -_SLACK:
        raise ValueError(
            f"the restricted fit scores {-loss:.3g} higher, so this fit is not the maximum; "
            "fit again with more starts"
        )
    return chi_square(2 * max(loss, 0.0), len(entries))
