"""Which directions an objective determines at an estimate, and whether it is a minimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# Information below this in a unit-free coordinate, such as a logarithm, means a standard error
# above 30: the estimate has run off to a limit.
_FLAT = 1e-3
# The least eigenvalue of the information, scaled to a unit diagonal, that rounding cannot explain.
_SINGULAR = 1e-11
# On a fold the information vanishes but the Hessian does not.
_FOLD = 1e-4


class Curvature(NamedTuple):
    directions: Float[np.ndarray, "k r"]  # a basis of those determined, of unit information
    undetermined: Bool[np.ndarray, " m"]  # the parameters that move along any other
    causes: frozenset[str]  # among "flat", "singular" and "fold"
    decrement: float  # g' H^-1 g, twice the gain from a Newton step; inf at a saddle
    metric: Float[np.ndarray, "k k"]  # a positive semidefinite inverse Hessian


def analyse(
    gradient: Float[np.ndarray, " k"],
    hessian: Float[np.ndarray, "k k"],
    information: Float[np.ndarray, "k k"],
    jacobian: Float[np.ndarray, "m k"],
    unit_free: bool,
) -> Curvature:
    """Study minus a log-likelihood, in coordinates whose map to the parameters has `jacobian`.

    `information` must be positive semidefinite, and singular where the model is not identified.
    """
    size = len(gradient)
    if not all(np.isfinite(x).all() for x in (gradient, hessian, information, jacobian)):
        nothing = np.ones(len(jacobian), dtype=bool)
        return Curvature(np.zeros((size, 0)), nothing, frozenset(), np.inf, np.eye(size))
    undetermined, causes = ~jacobian.any(axis=1), set()

    def discard(directions: np.ndarray, lost: np.ndarray, cause: str) -> np.ndarray:
        if lost.any():
            moves = jacobian @ directions
            share = np.linalg.norm(moves[:, lost], axis=1)
            undetermined[share > 2e-3 * np.linalg.norm(moves, axis=1)] = True
            causes.add(cause)
        return directions[:, ~lost]

    # A positive definite measure of each direction, from whichever matrix sees it.
    diagonal = np.maximum(information.diagonal(), abs(hessian.diagonal()))
    unit = np.ones(size) if unit_free else np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian / np.outer(unit, unit))
    measure = information + (vectors * abs(values)) @ vectors.T * np.outer(unit, unit)
    directions = np.diag(1 / unit)
    if unit_free:
        values, vectors = np.linalg.eigh(measure)
        directions = discard(vectors, values < _FLAT, "flat")
        directions = directions / np.sqrt(values[values >= _FLAT])
    else:
        values, vectors = np.linalg.eigh(directions @ measure @ directions)
        directions = discard(directions @ vectors, values < _SINGULAR, "singular")
        directions = directions / np.sqrt(values[values >= _SINGULAR])

    # In these directions the measure is the identity, so the tests that follow have no units.
    values, vectors = np.linalg.eigh(directions.T @ hessian @ directions)
    steepness = np.maximum(abs(values), 1e-6)
    principal = directions @ vectors
    metric = (principal / steepness) @ principal.T
    shares, vectors = np.linalg.eigh(directions.T @ information @ directions)
    directions, lost = directions @ vectors, shares < _FOLD
    # Along a ridge of equivalent models the Hessian is only what the last gradient leaves of it.
    bent = np.linalg.norm(directions[:, lost] * unit[:, None], axis=0) ** -2 > 1e-3 * (
        diagonal / unit**2
    ).min(initial=np.inf)
    directions = discard(directions, lost, "fold" if bent.all() else "singular") / np.sqrt(
        shares[~lost]
    )

    saddle = np.linalg.eigvalsh(directions.T @ hessian @ directions).min(initial=1.0) <= 0
    decrement = np.inf if saddle else float(gradient @ metric @ gradient)
    return Curvature(directions, undetermined, frozenset(causes), decrement, metric)
