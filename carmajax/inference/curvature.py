"""Which directions an objective determines at an estimate, and whether it is a minimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array
from carmajax.inference.rank import INVOLVED, SINGULAR, principal, unit_scales

# Information below this in a unit-free coordinate, such as a logarithm, means a standard error
# above 30: the estimate has run off to a limit.
_FLAT = 1e-3
# The information has vanished where it is less than this share of the Hessian.
_VANISHED = 1e-4
# Along a curved ridge of equivalent models the Hessian is only what the last gradient leaves of
# it. At a fold it is at least this many times larger.
_BENT = 30.0


class Curvature(NamedTuple):
    directions: Float[np.ndarray, "k r"]  # a basis of those determined, of unit information
    undetermined: Bool[np.ndarray, " m"]  # the parameters that move along any other
    causes: frozenset[str]  # among "flat", "singular" and "fold"
    decrement: float  # g' H^-1 g, twice the gain from a Newton step; inf at a saddle
    metric: Float[np.ndarray, "k k"]  # a positive semidefinite inverse Hessian


def _involved(jacobian: Array, directions: Array, lost: Array) -> np.ndarray:
    """The parameters that move along the `lost` ones among `directions`."""
    moves = jacobian @ directions
    return np.linalg.norm(moves[:, lost], axis=1) > INVOLVED * np.linalg.norm(moves, axis=1)


def analyse(
    gradient: Float[Array, " k"],
    hessian: Float[Array, "k k"],
    information: Float[Array, "k k"],
    jacobian: Float[Array, "m k"],
    unit_free: bool,
) -> Curvature:
    """Study minus a log-likelihood, in coordinates whose map to the parameters has `jacobian`.

    A unit step in each coordinate should be a natural one, and `unit_free` says whether it also
    means the same for all data. `information` must be positive semidefinite, and singular where
    the model is not identified.
    """
    size = len(gradient)
    if not all(np.isfinite(x).all() for x in (gradient, hessian, information, jacobian)):
        nothing = np.ones(len(jacobian), dtype=bool)
        return Curvature(np.zeros((size, 0)), nothing, frozenset(), np.inf, np.eye(size))

    # First drop the directions that neither matrix sees.
    diagonal = np.maximum(information.diagonal(), np.abs(hessian.diagonal()))
    unit = np.ones(size) if unit_free else unit_scales(diagonal)
    values, directions = principal(hessian, unit)
    duals = directions * unit[:, None] ** 2
    values, directions = principal(information + (duals * np.abs(values)) @ duals.T, unit)
    lost = values < (_FLAT if unit_free else SINGULAR)
    undetermined = ~jacobian.any(axis=1) | _involved(jacobian, directions, lost)
    causes = {"flat" if unit_free else "singular"} if lost.any() else set()
    directions = directions[:, ~lost] / np.sqrt(values[~lost])

    # In the rest, information + |Hessian| is the identity, so that these tests have no units.
    values, vectors = np.linalg.eigh(directions.T @ hessian @ directions)
    axes = directions @ vectors
    metric = (axes / np.maximum(abs(values), 1e-6)) @ axes.T
    shares, vectors = np.linalg.eigh(directions.T @ information @ directions)
    directions, lost = directions @ vectors, shares < _VANISHED
    if lost.any():
        undetermined |= _involved(jacobian, directions, lost)
        least_bend = np.linalg.norm(directions[:, lost], 2) ** -2
        causes.add("fold" if least_bend > _BENT * np.linalg.norm(gradient) else "singular")
    directions = directions[:, ~lost] / np.sqrt(shares[~lost])

    saddle = np.linalg.eigvalsh(directions.T @ hessian @ directions).min(initial=1.0) <= 0
    decrement = np.inf if saddle else float(gradient @ metric @ gradient)
    return Curvature(directions, np.asarray(undetermined), frozenset(causes), decrement, metric)
