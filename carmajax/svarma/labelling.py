"""The order, signs and scale of structural shocks, which no likelihood can tell."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from carmajax.core.types import Array
from carmajax.svarma.densities import Density, by_shock

SCHEMES = ("A", "B", "C")


class Labelling(NamedTuple):
    """New shock j is `signs[j]` times old shock `order[j]`."""

    order: Int[np.ndarray, " d"]
    signs: Float[np.ndarray, " d"]

    def impact(self, impact: Inexact[Array, "d d"]) -> Inexact[Array, "d d"]:
        return impact[:, self.order] * self.signs

    def densities(self, densities: tuple[Density, ...]) -> tuple[Density, ...]:
        return tuple(
            densities[i] if sign > 0 else densities[i].reflected()
            for i, sign in zip(self.order, self.signs)
        )

    def shape(self, densities: tuple[Density, ...], shape: Array) -> Array:
        shapes = by_shock(densities, shape)
        return np.concatenate(
            [
                shapes[i] * [sign if x.odd else 1.0 for x in densities[i].shapes]
                for i, sign in zip(self.order, self.signs)
            ]
        )


def signed(impact: Float[Array, "d d"], order: np.ndarray, scheme: str) -> Labelling:
    """This order, with a positive diagonal or, in scheme C, positive largest entries."""
    columns = np.arange(len(impact))
    ordered = impact[:, order]
    pivots = ordered[np.abs(ordered).argmax(axis=0) if scheme == "C" else columns, columns]
    if not pivots.all():
        raise ValueError(f'scheme {scheme} leaves a zero on the diagonal of B; use scheme="C"')
    return Labelling(order, np.sign(pivots))


def by_scheme(impact: Float[Array, "d d"], scheme: str) -> Labelling:
    """The rules of Funovits (2019), section 3.2."""
    unit, left = impact / np.linalg.norm(impact, axis=0), list(range(len(impact)))
    if scheme == "C":
        order = np.lexsort(signed(unit, np.array(left), scheme).impact(unit)[::-1])
    else:
        order = np.array([left.pop(abs(row[left]).argmax()) for row in unit])
    return signed(impact, order, scheme)


def margins(matrix: Float[Array, "d d"], scheme: str) -> dict[tuple[int, int], float]:
    """For a B in the scheme's order, what keeps pairs of shocks apart: zero at a tie.

    A pair (j, j) stands for the sign of shock j, on which the order of scheme C rests.
    """
    unit, size = matrix / np.linalg.norm(matrix, axis=0), len(matrix)
    if scheme != "C":
        pairs = itertools.combinations(range(size), 2)
        return {(i, j): abs(unit[i, i]) - abs(unit[i, j]) for i, j in pairs}
    signs = {(j, j): x.max() + min(x.min(), 0.0) for j, x in enumerate(unit.T)}
    return signs | {(j, j + 1): unit[0, j + 1] - unit[0, j] for j in range(size - 1)}


def matched(impact: Array, reference: Array, densities: tuple[Density, ...]) -> Labelling:
    """The shocks most correlated with those of `reference`, among those of the same density."""
    from scipy.optimize import linear_sum_assignment

    mixing = np.linalg.solve(impact, reference)
    correlation = (mixing / np.linalg.norm(mixing, axis=1, keepdims=True)).T
    alike = np.array([[a.function is b.function for b in densities] for a in densities])
    rows, order = linear_sum_assignment(np.where(alike, -abs(correlation), np.inf))
    return Labelling(order, np.where(correlation[rows, order] < 0, -1.0, 1.0))


def factored(
    impact: Inexact[Array, "d d"], scheme: str
) -> tuple[Inexact[Array, "d d"], Inexact[Array, " d"]]:
    """B and sigma: B has a unit diagonal in scheme A, and columns of unit length otherwise."""
    sigma = impact.diagonal() if scheme == "A" else np.sqrt((impact**2).sum(axis=0))
    return impact / sigma, sigma
