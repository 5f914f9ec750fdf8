"""The mean and the slopes of a structural VARMA fit, where the likelihood alone misjudges them.

A symmetric density puts the intercept at a centre of skewed shocks that is not their mean. The
other estimates stay consistent, and the average shock mends that one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.inference.scores import Derivatives
from carmajax.inference.terms.leverage import has_high_leverage, influences
from carmajax.svarma.estimation.problem import Problem

# The shocks are recentred if the average of one lies so many of its own standard errors from zero,
# and so many of the mean's. Otherwise the likelihood's mean is kept, which is the more precise.
_SIGNIFICANT, _MATERIAL = 2.5, 0.2


class Linearised(NamedTuple):
    """The shocks at an optimum, and their derivatives along its free directions."""

    shocks: Float[np.ndarray, "m d"]
    slopes: Float[np.ndarray, "f m d"]


def recentred(problem: Problem, z: np.ndarray, averages: Array) -> np.ndarray:
    """Return z with the intercept that takes these averages from its shocks. It is analytic."""
    form, point = problem.form, problem.form.point(z)
    lasting = np.eye(form.size) + form.matrices(point.slopes)[1].sum(axis=0)
    shift = lasting @ form.resolved(point).impact @ averages
    return point._replace(slopes=point.slopes + np.outer(shift, np.eye(1, point.slopes.shape[1]))).z


def is_off_centre(at: Linearised, errors: Float[np.ndarray, "m f"]) -> bool:
    """Whether a shock does not average zero, given each row's share in the estimate's error."""
    averages, rows = at.shocks.mean(axis=0), len(at.shocks)
    shares = (at.shocks - averages) / rows + errors @ at.slopes.mean(axis=1)
    is_significant = abs(averages) > _SIGNIFICANT * np.linalg.norm(shares, axis=0)
    return bool(np.any(is_significant & (abs(averages) > _MATERIAL / np.sqrt(rows))))


def with_few_rows(
    problem: Problem, slopes: Derivatives, at: Linearised
) -> tuple[Derivatives, Float[np.ndarray, "f r"]]:
    """Return the derivatives without the scores of rows of high leverage, and those rows' errors.

    A slope that a few rows decide has about the error of least squares, whatever the density.
    """
    places = problem.form.point(np.arange(len(problem.scales()))).slopes[:, : problem.form.given]
    linear = np.isin(np.flatnonzero(problem.scales()), places)
    if not problem.regressors or not linear.any():
        return slopes, np.zeros((len(linear), 0))
    rare = np.asarray(has_high_leverage(at.slopes[linear]).any(axis=1))
    design, entries = at.slopes.reshape(len(linear), -1), np.repeat(rare, problem.form.size)
    errors = np.zeros((len(linear), entries.sum()))
    errors[linear] = influences(design[linear])[:, entries]
    if not rare.any():
        return slopes, errors

    # The other scores lose the part that the slopes would absorb, as the estimates do.
    carried = influences(design[linear]) @ design.T
    scores = np.asarray(slopes.scores[: problem.nobs])
    scores = scores - (scores[:, linear] * rare[:, None]) @ carried
    known = carried.T @ design[linear][:, entries]
    information = scores.T @ scores + known @ known.T
    hessian = information if problem.form.kinked else slopes.hessian
    return slopes._replace(scores=scores, information=information, hessian=hessian), errors
