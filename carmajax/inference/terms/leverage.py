"""The variance of the scores for parameters that few rows inform.

The score of a pulse, a step or a rare category is a sum of a few terms, which the fit brings to
zero, so their sample variance collapses. The model knows that variance, and stands in for them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend, sums_by, when
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array
from carmajax.inference.scores import Residuals

# A value of greater leverage on the means and slopes is one of few. With 30 equal values the
# sandwich's 95% intervals cover about 93.5%.
_LEVERAGE = 1 / 30
# Any other parameter is sparse if fewer terms than this inform it, and than this part of all terms.
# Lagged values differ in size, so a third is usual.
_SPARSE_COUNT, _SPARSE_PART = 20, 1 / 8
# Its few terms, like a panel's few members, are those with this many times the average share.
_OUTSTANDING = 2
# A member with this much leverage is one of few, whatever the average.
_LARGE = 0.2


class Scores(NamedTuple):
    """Each row's share of the gradient, with the terms of high leverage set apart."""

    usual: Float[Array, "n f"]
    rare: Float[Array, "n f"] | None = None
    # The covariance of the sum of the rare terms, under the model.
    expected: Float[Array, "f f"] | None = None

    def along(self, directions: Float[Array, "f r"]) -> "Scores":
        """Return the scores in other coordinates."""
        if self.rare is None or self.expected is None:
            return Scores(self.usual @ directions)
        expected = directions.T @ self.expected @ directions
        return Scores(self.usual @ directions, self.rare @ directions, expected)


def influences(design: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """Return (X'X)⁻¹ X', the change in k least-squares coefficients with each of m values."""
    xp, gram = backend(design), design @ design.T
    ridge = xp.diag(1e-12 * gram.diagonal() + 1e-300)
    return (
        design / (gram + ridge) if len(gram) == 1 else lapack(xp.linalg.solve, gram + ridge, design)
    )


def has_high_leverage(
    design: Float[Array, "k n d"], members: Int[Array, " n"] | None = None
) -> Bool[Array, "n #d"]:
    """Return which entries weigh heavily in a regression; in a panel, those of such members."""
    xp, flat = backend(design), design.reshape(len(design), -1)
    leverages = (influences(flat) * flat).sum(axis=0).reshape(design.shape[1:])
    if members is None:
        return leverages > _LEVERAGE
    totals = sums_by(members, leverages, len(members)).sum(axis=1)
    average = totals.sum() / xp.maximum((totals > 0).sum(), 1)
    return (totals > xp.clip(_OUTSTANDING * average, _LEVERAGE, _LARGE))[members, None]


def set_apart(
    scores: Float[Array, "n f"],
    terms: Residuals,
    linear: Bool[np.ndarray, " f"],
    members: Int[Array, " n"] | None = None,
) -> Scores:
    """Return these scores of the `terms`, with those of the few that inform a parameter apart.

    The means and slopes are `linear`: leverage finds any combination of them that few rows inform.
    """
    xp, size = backend(terms), len(linear)
    by_error, by_spread = terms.error**2, 0.5 * terms.spread**2
    information = by_error + by_spread
    totals = information.sum(axis=(1, 2))
    count = xp.maximum((information.sum(axis=0) > 0).sum(), 1)
    few = xp.minimum(_SPARSE_COUNT, _SPARSE_PART * count)
    is_sparse = ~linear & (totals**2 < few * (information**2).sum(axis=(1, 2)))
    limits = xp.where(is_sparse, _OUTSTANDING * totals / count, np.inf)[:, None, None]
    rare_errors, rare_spreads = ((x > limits).any(axis=0) for x in (by_error, by_spread))
    if linear.any():
        rare_errors |= has_high_leverage(terms.error[linear], members)

    def divided() -> Scores:
        error, spread = terms.error * rare_errors[None], terms.spread * rare_spreads[None]
        rare = Residuals(terms.white, error, spread)
        rare_scores = rare.scores()
        return Scores(scores - rare_scores, rare_scores, rare.information())

    undivided = Scores(scores, xp.zeros_like(scores), np.zeros((size, size)))
    return when((rare_errors | rare_spreads).any(), divided, undivided)


def rare_covariance(scores: Scores, members: Int[Array, " n"] | None = None) -> Float[Array, "f f"]:
    """Return that of the rare terms' sum: the model's, or in any direction their own if greater.

    The scores should have unit information.
    """
    xp, size = backend(scores), scores.usual.shape[1]
    if scores.rare is None or scores.expected is None:
        return np.zeros((size, size))
    by_row, expected = scores.rare, scores.expected

    def greater() -> Array:
        rare = by_row if members is None else sums_by(members, by_row, len(members))
        excess, axes = lapack(xp.linalg.eigh, xp.nan_to_num(rare.T @ rare - expected))
        return expected + (axes * xp.maximum(excess, 0.0)[None]) @ axes.T

    return when(expected.any(), greater, expected)
