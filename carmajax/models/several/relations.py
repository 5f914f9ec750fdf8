"""The state space form and the coordinates of cointegrated series.

The states are the equilibrium errors, and then other combinations of the series. The columns of
the dynamics for those are zero, so the unit roots are exact.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, namespace
from carmajax.core.compiled import static
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array
from carmajax.linalg.eigen import eigenvalues
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import from_vech
from carmajax.models.sketch import Sketch
from carmajax.models.system import System
from carmajax.models.wrappers.covariances import polar_coordinates, polar_root, vech

# The seeds turn the weakest relation by these tangents towards the strongest that was left out.
_TURNS = (0.0, 1.0, -1.0, 5.0)


class Relations(NamedTuple):
    """dY = (α (β'Y + c) + γ) dt + dL for β = (I; lower), and the γ of `slope`."""

    alpha: Float[Array, "d r"]
    lower: Float[Array, "e r"]
    constant: Float[Array, " r"]
    drift: Float[Array, " g"]  # of the last e series, or empty

    @property
    def beta(self) -> Float[Array, "d r"]:
        return backend(self).concatenate([np.eye(len(self.constant)), self.lower])

    def states(self, sign: float = 1.0) -> Float[Array, "d d"]:
        """The matrix that takes the series to the states; with a sign of -1, its inverse."""
        others, rank = self.lower.shape
        corner = backend(self).pad(self.lower.T, ((0, others), (rank, 0)))
        return np.eye(rank + others) + sign * corner

    @property
    def slope(self) -> Float[Array, " d"] | None:
        """γ, which leaves the equilibrium errors alone."""
        return self.states(-1.0)[:, len(self.constant) :] @ self.drift if len(self.drift) else None

    def system(self, cov: Float[Array, "d d"]) -> System:
        xp, others, states = backend(self, cov), len(self.lower), self.states()
        return System(
            xp.pad(states @ self.alpha, ((0, 0), (0, others))),
            states @ cov @ states.T,
            self.states(-1.0),
            xp.pad(-self.constant, (0, others)),
            initial=np.zeros(cov.shape),
            flat=np.eye(len(cov)),
            roots=tuple((j, 0) for j in range(len(cov))),
            conditioned=True,
            slope=self.slope,
        )

    def transformed(self, matrix: Array, inverse: Array, shift: Array, time: Array) -> "Relations":
        """Those of the series `matrix` Y + `shift`, whose times are `time` times as great."""
        xp, rank = backend(self, matrix, shift, time), len(self.constant)
        beta = inverse.T @ self.beta
        normal = lapack(xp.linalg.inv, beta[:rank]) if rank else beta[:0]
        constant = (self.constant - shift @ beta) @ normal
        drift = self.drift if self.slope is None else (matrix @ self.slope)[rank:] / time
        alpha = matrix @ self.alpha @ beta[:rank].T / time
        return Relations(alpha, beta[rank:] @ normal, constant, drift)

    def ravel(self) -> Float[Array, " k"]:
        return backend(self).concatenate([x.ravel() for x in self])


def _steps(sketch: Sketch) -> tuple[Array, Array, Array]:
    """Return the levels, the changes over the roots of their steps, and those roots; or zeros."""
    xp, values = namespace(), sketch.filled
    gaps = xp.broadcast_to(sketch.steps, len(values))[1:]
    used = (gaps > 0) & sketch.follows[1:]
    roots = xp.sqrt(xp.where(used, gaps, 1.0))[:, None]
    return values[:-1], xp.diff(values, axis=0) / roots * used[:, None], roots * used[:, None]


def _least_squares(design: Array, values: Array) -> Array:
    normal = design.T @ design
    ridge = (1e-12 * normal.trace() + 1e-100) * np.eye(len(normal))
    return lapack(namespace().linalg.solve, normal + ridge, design.T @ values)


def _reduced_rank(sketch: Sketch, rank: int, has_drift: bool) -> tuple[Array, Array]:
    """Return a basis that begins with the relations of Johansen's regression, and their constants.

    In it the levels are uncorrelated and of unit variance. Euler's rule stands for the exact flow.
    """
    xp, (levels, changes, roots) = namespace(), _steps(sketch)
    size, span = levels.shape[1], xp.sum(roots**2)
    mean = (roots**2 * levels).sum(axis=0) / span
    centred = (levels - mean[None]) * roots
    variances, axes = lapack(xp.linalg.eigh, centred.T @ centred / span)
    whitener = axes / xp.sqrt(xp.maximum(variances, 1e-14))[None]
    if has_drift:
        changes = changes - roots @ _least_squares(roots, changes)
    design = xp.concatenate([centred @ whitener, roots], axis=1)
    explained = design.T @ changes @ _least_squares(changes, design)
    vectors = lapack(xp.linalg.eigh, explained)[1][:, ::-1]
    rotation, triangle = lapack(xp.linalg.qr, vectors[:size, :size])
    basis, related = whitener @ rotation, slice(rank)
    constant = _least_squares(triangle[related, related].T, vectors[size, related, None])[:, 0]
    return basis, constant - mean @ basis[:, related]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CointegratedCoordinates(Coordinates):
    """z = (the `Relations` of the series `basis`' Y, the polar coordinates of Y's covariance).

    In a basis from the data, no relation lies near the pole of the normalisation.
    """

    basis: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    rank: int = static()
    has_drift: bool = static()

    is_simple = seed_suffices = True
    may_alias = property(lambda self: self.rank > 1)
    series = property(lambda self: len(self.basis))
    size = property(lambda self: sum(self._sizes))

    @property
    def _sizes(self) -> list[int]:
        size, rank, others = self.series, self.rank, self.series - self.rank
        return [size * rank, others * rank, rank, others * self.has_drift, size * (size + 1) // 2]

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        return np.append(np.zeros(sum(self._sizes[:-1]), bool), vech(np.eye(self.series)) > 0)

    def _split(self, z: Array) -> tuple[Relations, Array]:
        alpha, lower, constant, drift, cov = backend(z).split(z, np.cumsum(self._sizes)[:-1])
        shapes = (self.series, self.rank), (self.series - self.rank, self.rank)
        return Relations(alpha.reshape(shapes[0]), lower.reshape(shapes[1]), constant, drift), cov

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        relations, cov = self._split(z)
        root, back = self.basis.T @ polar_root(cov, self.series), self.inverse.T
        in_basis = relations.system(root @ root.T)
        return dataclasses.replace(
            in_basis,
            observation=back @ in_basis.observation,
            mean=back @ in_basis.mean + units.centre / units.scale,  # it is measured from zero
            slope=None if in_basis.slope is None else back @ in_basis.slope,
        )

    def _to_user(self, units: Units) -> tuple[Array, Array]:
        return units.scale[:, None] * self.inverse.T, self.basis.T / units.scale[None]

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        relations, cov = self._split(z)
        in_user_units = relations.transformed(*self._to_user(units), units.centre, units.time)
        root = polar_root(cov, self.series) * units.scale[:, None]
        return backend(in_user_units, root).concatenate(
            [in_user_units.ravel(), vech(root @ root.T) / units.time]
        )

    def locate(self, params: Array, units: Units) -> Array:
        (relations, cov), (matrix, inverse) = self._split(params), self._to_user(units)
        in_basis = relations.transformed(inverse, matrix, -inverse @ units.centre, 1 / units.time)
        standard = from_vech(cov) * units.time / units.scale[:, None] / units.scale[None]
        return backend(in_basis, standard).concatenate(
            [in_basis.ravel(), polar_coordinates(standard)]
        )

    def poles(self, z: Array, units: Units) -> Array:
        relations = self._split(z)[0]
        return error_poles(relations.beta.T @ relations.alpha, self.series)

    def primed(self, sketch: Callable[[], Sketch]) -> Self:
        basis = _reduced_rank(sketch(), self.rank, self.has_drift)[0]
        inverse = lapack(namespace().linalg.inv, basis)
        return dataclasses.replace(self, basis=basis, inverse=inverse)

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        xp, rank, others = namespace(), self.rank, self.series - self.rank
        levels, changes, roots = _steps(sketch)
        best = _reduced_rank(sketch, rank, self.has_drift)[1]
        starts = []
        for turn in _TURNS if rank and others else _TURNS[:1]:
            lower = turn * np.outer(np.arange(others) == 0, np.arange(rank) == rank - 1)
            errors = levels @ self.basis @ np.concatenate([np.eye(rank), lower])
            constant = -(errors * roots**2).sum(axis=0) / xp.sum(roots**2) if turn else best
            design = xp.concatenate([errors + constant[None], np.ones((len(roots), 1))], axis=1)
            design = (design * roots)[:, : rank + self.has_drift]
            slopes = _least_squares(design, changes)
            rest = changes - design @ slopes
            cov = rest.T @ rest / xp.count_nonzero(roots)
            slopes = slopes @ self.basis
            relations = Relations(slopes[:rank].T, lower, constant, slopes[rank:, rank:].ravel())
            starts.append(xp.concatenate([relations.ravel(), polar_coordinates(cov)]))
        return xp.stack(starts)[np.arange(len(draws)) % len(starts)]


def error_poles(dynamics: Float[Array, "r r"], series: int) -> Array:
    """Return the poles of the equilibrium errors, and then the zeros of the common trends."""
    poles = dynamics.ravel() + 0j if len(dynamics) < 2 else eigenvalues(dynamics)
    return backend(poles).pad(poles, (0, series - len(poles)))
