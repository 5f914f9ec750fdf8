"""The maximum of a sum of log-densities that are tabulated on the host, and its covariance.

The derivatives are differences, in steps that are a small part of a standard error.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# From coordinates of order one to each row's log-density. A ValueError means that there is none.
Terms = Callable[[np.ndarray], Float[np.ndarray, " n"]]

_FIRST_STEP = 1e-4
# In standard errors: for the search's gradients, and for the derivatives at its end.
_STEP, _WIDE_STEP = 0.005, 0.2
# An estimate has converged when a Newton step would move it by less than 0.1 standard errors.
_CONVERGED = 1e-2


def valid(terms: Terms, x: np.ndarray) -> np.ndarray | None:
    try:
        values = terms(x)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def slopes(terms: Terms, x: np.ndarray, steps: np.ndarray) -> Float[np.ndarray, "n k"]:
    """Return the change for each column of `steps`; from one side if the other is not valid."""
    columns = []
    for step in steps.T:
        sides = [valid(terms, x + step), valid(terms, x - step)]
        count = sum(side is not None for side in sides)
        above, below = (terms(x) if side is None else side for side in sides)
        columns.append((above - below) / max(count, 1))
    return np.column_stack(columns)


def _forward(terms: Terms, x: np.ndarray, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return rougher `slopes`, for half the work."""
    columns = ((step, valid(terms, x + step)) for step in steps.T)
    return np.column_stack(
        [slopes(terms, x, step[:, None]) if y is None else y - centre for step, y in columns]
    )


def directions(terms: Terms, x: np.ndarray) -> Float[np.ndarray, "k k"]:
    """Return a basis of about one standard error each, or of one unit where that is shorter."""
    scores = _forward(terms, x, terms(x), _FIRST_STEP * np.eye(len(x))) / _FIRST_STEP
    # Triangular, so that most directions leave the first coordinates, and their work, alone.
    return np.linalg.cholesky(np.linalg.inv(scores.T @ scores + np.eye(len(x))))


def ascend(terms: Terms, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return a local maximum within the bounds."""
    from scipy import optimize

    basis, floor = directions(terms, start), terms(start).sum()

    def bounded(x: np.ndarray) -> np.ndarray:
        inside = np.clip(x, low, high)
        values = terms(inside)
        return values - np.sum((x - inside) ** 2) / len(values)

    def loss(y: np.ndarray) -> tuple[float, np.ndarray]:
        if (values := valid(bounded, x := start + basis @ y)) is None:
            return 1e3, np.zeros(len(y))
        gradient = _forward(bounded, x, values, _STEP * basis).sum(axis=0) / _STEP
        return floor - values.sum(), -gradient

    options = {"gtol": 0.02, "ftol": 1e-8, "maxfun": 60, "maxls": 8}
    best = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return np.clip(start + basis @ best.x, low, high)


class Bend(NamedTuple):
    """The derivatives at a maximum, along the columns of `basis`."""

    basis: Float[np.ndarray, "k k"]
    scores: Float[np.ndarray, "n k"]
    hessian: Float[np.ndarray, "k k"]  # of minus the sum

    @property
    def is_regular(self) -> bool:
        return bool(np.isfinite(self.hessian).all() and np.linalg.eigvalsh(self.hessian)[0] > 1e-3)

    @property
    def converged(self) -> bool:
        gradient = self.scores.sum(axis=0)
        metric = np.linalg.inv(self.hessian) if self.is_regular else np.eye(len(gradient))
        return bool(gradient @ metric @ gradient < _CONVERGED)


def bend(terms: Terms, x: np.ndarray, basis: np.ndarray) -> Bend:
    centre, steps = terms(x), _WIDE_STEP * basis.T

    def both_ways(step: np.ndarray) -> np.ndarray:
        sides = (valid(terms, x + sign * step) for sign in (1, -1))
        return np.array([np.nan * centre if y is None else y - centre for y in sides])

    axes = np.array(list(map(both_ways, steps)))
    hessian = np.diag(-axes.sum(axis=(1, 2)))
    for i, j in combinations(range(len(steps)), 2):
        mixed = -both_ways(steps[i] + steps[j]).sum() - hessian[i, i] - hessian[j, j]
        hessian[i, j] = hessian[j, i] = mixed / 2
    return Bend(basis, (axes[:, 0] - axes[:, 1]).T / (2 * _WIDE_STEP), hessian / _WIDE_STEP**2)
