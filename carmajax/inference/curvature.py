"""Which directions an objective determines at an estimate, and whether it is a minimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array, Scalar
from carmajax.inference.rank import INVOLVED, SINGULAR, principal, unit_scales

# Information below this in a unit-free coordinate, such as a logarithm, means a standard error
# above 30: the estimate has run off to a limit.
_FLAT = 1e-3
# The information has vanished where it is less than this share of the Hessian.
_VANISHED = 1e-4
# Along a curved ridge of equivalent models the Hessian is only what the last gradient leaves of
# it. At a fold it is at least this many times larger.
_BENT = 30.0
# More curvature than this, as in the frequency of a narrow peak, would drown the flat directions.
_STIFF = 1e7


_CAUSES = ("flat", "singular", "fold")


class Curvature(NamedTuple):
    # Of unit information where `determined`, and otherwise zero.
    directions: Float[Array, "k k"]
    determined: Bool[Array, " k"]
    undetermined: Bool[Array, " m"]  # the parameters that move along any other direction
    found_causes: Bool[Array, " 3"]
    decrement: Scalar  # g' H^-1 g, twice the gain from a Newton step; inf at a saddle
    metric: Float[Array, "k k"]  # a positive semidefinite inverse Hessian
    downhill: Float[Array, " k"]  # the unit vector along which the Hessian is least

    @classmethod
    def blank(cls, size: int, parameters: int) -> "Curvature":
        """Of derivatives that are not finite."""
        nothing = (
            np.zeros(size, dtype=bool),
            np.ones(parameters, dtype=bool),
            np.zeros(3, dtype=bool),
        )
        return cls(
            np.zeros((size, size)), *nothing, np.asarray(np.inf), np.eye(size), np.zeros(size)
        )

    @property
    def causes(self) -> frozenset[str]:
        return named_causes(self.found_causes)

    @property
    def basis(self) -> Float[Array, "k r"]:
        """The determined directions alone, on the host."""
        return self.directions[:, self.determined]


def named_causes(flags: Bool[Array, " 3"]) -> frozenset[str]:
    return frozenset(name for name, flag in zip(_CAUSES, flags) if flag)


def _shares(moves: Array) -> Array:
    """The share of each column in the squared length of each row."""
    moves = (moves / (backend(moves).abs(moves).max(axis=1, keepdims=True) + 1e-300)) ** 2
    return moves / (moves.sum(axis=1, keepdims=True) + 1e-300)


def _involved(jacobian: Array, directions: Array, lost: Array) -> Array:
    """The parameters that move along the `lost` ones among `directions`."""
    return (_shares(jacobian @ directions) * lost[None]).sum(axis=1) > INVOLVED**2


def _turning(jacobian: Array, directions: Array, lost: Array) -> Array:
    """The parameters that depend on the main coordinate of a lost direction that moves none.

    So it is at a correlation of one, where the covariances turn back and have no slope.
    """
    is_still = lost & (_shares(jacobian @ directions).max(axis=0) <= INVOLVED**2)
    sizes = backend(directions).abs(directions)
    is_main = (sizes == sizes.max(axis=0)[None]) & is_still[None]
    shares = _shares(jacobian)
    depends = shares > INVOLVED**2 * shares.max(axis=0)[None]
    return (depends & is_main.any(axis=1)[None]).any(axis=1)


def _normalised(directions: Array, sizes: Array, kept: Array) -> Array:
    xp = backend(directions)
    return directions * xp.where(kept, xp.where(kept, sizes, 1.0) ** -0.5, 0.0)[None]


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
    given = (gradient, hessian, information, jacobian)
    xp, size = backend(given), len(gradient)
    finite = xp.stack([xp.isfinite(x).all() for x in given]).all()
    gradient, hessian, information, jacobian = (xp.where(finite, x, 0.0) for x in given)

    # First drop the directions that neither matrix sees.
    diagonal = xp.maximum(information.diagonal(), abs(hessian.diagonal()))
    unit = xp.sqrt(xp.maximum(diagonal / _STIFF, 1.0)) if unit_free else unit_scales(diagonal)
    values, directions = principal(hessian, unit)
    downhill = directions[:, 0] / xp.linalg.norm(directions[:, 0])
    duals = directions * unit[:, None] ** 2
    values, directions = principal(information + (duals * xp.abs(values)[None]) @ duals.T, unit)
    flat = values < (_FLAT if unit_free else SINGULAR)
    undetermined = ~jacobian.any(axis=1) | _involved(jacobian, directions, flat)
    directions = _normalised(directions, values, ~flat)

    # In the rest, information + |Hessian| is the identity, so that these tests have no units.
    dropped = xp.diag(2.0 * flat)
    values, vectors = lapack(xp.linalg.eigh, directions.T @ hessian @ directions + dropped)
    axes = directions @ vectors
    metric = (axes / xp.maximum(abs(values), 1e-6)[None]) @ axes.T
    shares, vectors = lapack(xp.linalg.eigh, directions.T @ information @ directions + dropped)
    directions, lost = directions @ vectors, shares < _VANISHED
    undetermined |= _involved(jacobian, directions, lost) | _turning(jacobian, directions, lost)
    bent = _BENT * xp.linalg.norm(gradient) * ((directions * lost[None]) ** 2).sum() < 1
    singular = (flat.any() & (not unit_free)) | (lost.any() & ~bent)
    causes = xp.stack([flat.any() & unit_free, singular, lost.any() & bent])
    determined = ~lost & (shares < 1.5)
    directions = _normalised(directions, shares, determined)

    bends = lapack(
        xp.linalg.eigvalsh, directions.T @ hessian @ directions + xp.diag(1.0 * ~determined)
    )
    decrement = xp.where(bends[0] <= 0, np.inf, gradient @ metric @ gradient)
    curvature = Curvature(directions, determined, undetermined, causes, decrement, metric, downhill)
    blank = Curvature.blank(size, len(jacobian))
    return Curvature(*(xp.where(finite, x, y) for x, y in zip(curvature, blank)))
