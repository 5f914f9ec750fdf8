"""The mirror images of a model: those with its spectrum, and with MA roots across the unit circle.

Only the shocks' densities tell them apart. Each comes from Blaschke factors (Lippi and Reichlin
1994), and leaves the rotation of its shocks to be found again.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Task
from carmajax.estimators.search.multistart import Objective
from carmajax.estimators.search.settings import LOOSE
from carmajax.estimators.search.solution import Solution
from carmajax.linalg import lags
from carmajax.svarma.densities import all_shapes
from carmajax.svarma.estimation.objective import Point, loss
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.starts import independent

# A root nearer to zero, or to infinity, has an image that only delays a shock by a step.
_LEAST = 0.03
# With up to so many roots or pairs, every set of them is tried.
_FEW = 4
_CLOSE = 0.25


class _Flip(NamedTuple):
    roots: list[complex]  # reciprocal ones
    # Turns the null vector towards the next weakest direction, which a double root leaves open.
    angle: float = 0.0


def _flipped(ma: np.ndarray, impact: np.ndarray, flip: _Flip) -> tuple[np.ndarray, np.ndarray]:
    """Return the MA matrices with these roots mirrored, and a root of Cov(u)."""
    terms = np.concatenate([np.eye(len(impact))[None], ma]) @ impact + 0j
    for zero in (1 / x for x in flip.roots):
        value = np.linalg.solve(impact, np.tensordot(zero ** np.arange(len(terms)), terms, 1))
        weakest = np.linalg.svd(np.real_if_close(value))[2][::-1].conj()
        null = np.cos(flip.angle) * weakest[0] + np.sin(flip.angle) * weakest[1 % len(weakest)]
        column = terms @ null
        quotients = (np.polynomial.polynomial.polydiv(x, [-zero, 1])[0] for x in column.T)
        mirrored = np.zeros(column.shape, complex)
        for i, x in enumerate(quotients):
            mirrored[: len(x) + 1, i] = np.convolve(x, [1, -np.conj(zero)])
        terms += (mirrored - column)[:, :, None] * null.conj()[None, None]
    cov = (terms[0] @ terms[0].conj().T).real
    return (terms[1:] @ np.linalg.inv(terms[0])).real, np.linalg.cholesky(cov)


def _flips(ma: np.ndarray) -> Iterator[_Flip]:
    roots = np.asarray(lags.roots(-ma)) + 0j
    roots = roots[(roots.imag >= 0) & (abs(roots) > _LEAST) & (abs(roots) < 1 / _LEAST)]
    groups = [[x, x.conjugate()] if x.imag else [x] for x in roots]
    sizes = range(1, len(groups) + 1) if len(groups) <= _FEW else (1, len(groups))
    for size in sizes:
        yield from (_Flip(sum(x, [])) for x in itertools.combinations(groups, size))
    # Two real roots that lie close, or one and the other's image, may be estimated as a pair.
    close = np.triu(abs(roots[:, None] - roots[None]) < _CLOSE, 1).any(axis=1) & (roots.imag == 0)
    for root in roots[
        close | ((roots.imag > 0) & (roots.imag < _CLOSE) & (abs(roots.real) > _LEAST))
    ]:
        angles = np.pi / 4 * np.arange(4 if ma.shape[1] > 1 else 1)
        yield from (_Flip([root.real + 0j], x) for x in angles)


def _refiltered(u: Float[np.ndarray, "n d"], old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return new(L)⁻¹ old(L) u."""
    unit, length = np.eye(u.shape[1])[None], 2 * len(u)
    before, after = (np.fft.rfft(np.concatenate([unit, x]), length, axis=0) for x in (old, new))
    waves = np.linalg.solve(after, before @ np.fft.rfft(u, length, axis=0)[..., None])
    return np.fft.irfft(waves[..., 0], length, axis=0)[: len(u)]


class Image(NamedTuple):
    point: Point
    value: float  # minus the mean log-likelihood, with the best rotation but no other change


def images(problem: Problem, z: np.ndarray, u: Float[np.ndarray, "m d"]) -> Task[list[Image]]:
    """Return those of the model at z, whose errors are u, the best first."""
    form, size, q = problem.form, problem.form.size, problem.order[1]
    point, scored = form.resolved(form.point(z)), []
    ar, ma, impact = map(np.asarray, (*form.matrices(point.slopes), point.impact))
    # Their errors are scored as data without dynamics, by the program of the Gaussian stage.
    plain = dataclasses.replace(problem.stage(0.0, 0.2, True), gaussian=np.asarray(False))
    shape = form.raw(np.array([x.start for x in all_shapes(form.densities)]))
    scales = Point(0 * point.slopes, np.ones((size, size)), np.zeros(size), np.ones(len(shape))).z
    for flip in _flips(ma[:q]):
        mirrored, root = _flipped(ma[:q], impact, flip)
        errors = _refiltered(u[: problem.nobs], ma[:q], mirrored)
        mixing = root @ independent(np.linalg.solve(root, errors.T).T, np.eye(size))
        values = np.pad(errors, ((0, len(plain.used) - len(errors)), (0, 0)))
        stage = dataclasses.replace(plain, values=values)
        objective = Objective(loss, stage, problem.nobs, lambda _: scales)
        start = Point(0 * point.slopes, mixing, np.zeros(size), shape)
        spreads = np.outer(errors.var(axis=0), np.ones(size))
        metric = np.diag(start._replace(mixing=spreads, shape=np.full(len(shape), 10.0)).z)
        first = Solution.untried(start.z, metric)
        for best in (yield from objective.descend([first], 100 * LOOSE, 10 * size**2)):
            both = lags.side_by_side(np.concatenate([ar, mirrored, ma[q:]]))
            slopes = np.column_stack([point.slopes[:, : form.given], both])
            volume = np.log(np.maximum(np.abs(lags.roots(-mirrored)), 1.0)).sum()
            scored.append(
                Image(form.point(best.z)._replace(slopes=slopes), float(best.value + volume))
            )
    return sorted((x for x in scored if np.isfinite(x.value)), key=lambda x: x.value)
