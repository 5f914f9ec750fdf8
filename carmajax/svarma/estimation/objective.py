"""The compiled objective of a structural VARMA fit, in standard units."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import compiled
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array
from carmajax.inference.scores import Derivatives
from carmajax.linalg import lags
from carmajax.svarma.densities import GAUSSIAN, Density, all_shapes
from carmajax.svarma.likelihood import Unwound, log_densities, unmixed, unwound


class Point(NamedTuple):
    """The coordinates of a search. The impact matrix is mixing diag(exp(log_scale))."""

    slopes: Float[Array, "d terms"]  # of a one, the regressors, the AR and the MA lags
    mixing: Float[Array, "d d"]
    log_scale: Float[Array, " d"]
    shape: Float[Array, " s"]  # unconstrained

    @property
    def z(self) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in self])

    @property
    def impact(self) -> Array:
        return self.mixing * backend(self.log_scale).exp(self.log_scale)[None, :]


@fingerprinted("Form", "p q densities", optional="regressors solved two_sided")
@dataclasses.dataclass(frozen=True)
class Form:
    """What a compiled objective is specific to."""

    p: int
    q: int
    densities: tuple[Density, ...]
    regressors: int | None = None
    # (i, j, k): long-run effect [i, j] is held, by solving for mixing[k, j], or the scale if k = j.
    solved: tuple[tuple[int, int, int], ...] | None = None
    two_sided: bool | None = None  # True if MA zeros may lie outside the unit circle

    @property
    def size(self) -> int:
        return len(self.densities)

    @property
    def given(self) -> int:
        """The number of terms before the lags."""
        return 1 + (self.regressors or 0)

    @property
    def kinked(self) -> bool:
        return any(x.kinked for x in self.densities)

    def point(self, z: Array) -> Point:
        d = self.size
        a, b, c = np.cumsum([d * (self.given + (self.p + self.q) * d), d * d, d])
        return Point(z[:a].reshape(d, -1), z[a:b].reshape(d, d), z[b:c], z[c:])

    def matrices(self, slopes: Array) -> tuple[Array, Array]:
        """The AR and the MA coefficients."""
        both = lags.one_by_one(slopes[:, self.given :])
        return both[: self.p], both[self.p :]

    def resolved(self, point: Point) -> Point:
        """With the coordinates that long-run effects determine, whose places held those effects."""
        if not self.solved:
            return point
        xp, unit, (_, mixing, log_scale, _) = backend(*point), np.eye(self.size), point
        total = lags.summed_responses(*self.matrices(point.slopes))
        for j in sorted({x[1] for x in self.solved}):
            rows, _, places = np.array([x for x in self.solved if x[1] == j]).T
            is_scale, column = places == j, mixing[:, j]
            effects = xp.where(is_scale, log_scale[j], column[places])
            # The impact is linear in the scale and in its own entries at those places.
            known = column * (1 - unit[places[~is_scale]].sum(axis=0))
            basis = xp.where(is_scale[None], known[:, None], unit[:, places])
            start = known * (0.0 if is_scale.any() else xp.exp(log_scale[j]))
            step = xp.linalg.solve(total[rows] @ basis, effects - total[rows] @ start)
            impact = start + basis @ step
            is_shock, valid = unit[j] > 0, impact[j].real > 0
            scale = xp.where(valid, impact[j], 1.0)
            mixing = xp.where(is_shock[None], impact[:, None] / scale, mixing)
            log_scale = xp.where(is_shock, xp.where(valid, xp.log(scale), np.nan), log_scale)
        return point._replace(mixing=mixing, log_scale=log_scale)

    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shapes = all_shapes(self.densities)
        low, high = np.array([x.searched or (0.0, 1.0) for x in shapes]).reshape(-1, 2).T
        return np.array([x.searched is not None for x in shapes], dtype=bool), low, high

    def shape(self, raw: Array) -> Array:
        xp, (bounded, low, high) = backend(raw), self._ranges()
        return xp.where(bounded, low + (high - low) * (1 + xp.tanh(raw / 2)) / 2, raw)

    def raw(self, shape: np.ndarray) -> np.ndarray:
        bounded, low, high = self._ranges()
        share = np.clip((shape - low) / (high - low), 1e-9, 1 - 1e-9)
        return np.where(bounded, np.log(share / (1 - share)), shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """Padded data, and the stage of the search: all stages share one compiled program."""

    values: Float[Array, "n d"]
    past: Float[Array, "n known"]  # a one, the regressors and the lagged values
    used: Float[Array, " n"]
    barrier: Float[Array, ""]  # the weight of `persistence`, in units of log-likelihood
    width: Float[Array, ""]  # of the rounded Laplace kink
    gaussian: Array  # whether Gaussian densities stand in for the model's
    form: Form = dataclasses.field(metadata={"static": True})


def regression_metric(
    point: Point, past: Float[Array, "n known"], u: Float[Array, "n d"], used: Array, free: Array
) -> Float[Array, "k k"]:
    """A first inverse Hessian: that of a regression on the past values and errors `u`."""
    xp, impact, (size, terms) = backend(past, u), point.impact, point.slopes.shape
    q, a, b = (terms - past.shape[1]) // size, size * terms, len(free) - len(point.shape)
    errors = lags.lagged(xp.vstack([np.zeros((q, size)), u]), q, q)
    design = xp.hstack([past, errors]) * used[:, None]
    moments = design.T @ design / used.sum()
    # The ridge keeps the first steps short where the AR and MA parts cancel.
    moments += xp.diag(0.02 * (np.arange(terms) >= past.shape[1]) * moments.diagonal())
    precision = xp.linalg.pinv(impact @ impact.T, hermitian=True)
    by_scale = (impact[:, :, None] * np.eye(size)[None]).reshape(-1, size)
    moves = xp.hstack([xp.diag(xp.tile(xp.exp(point.log_scale), size)), by_scale])
    information = (
        xp.pad(xp.kron(precision, moments), (0, len(free) - a))
        + xp.pad(moves.T @ xp.kron(precision, 2 * np.eye(size)) @ moves, (a, len(free) - b))
        + np.diag(0.1 * (np.arange(len(free)) >= b))
    )
    both = xp.outer(free, free)
    ridge = xp.where(free, 1e-10 * information.diagonal() + 1e-12, 1.0)
    return xp.linalg.inv(information * both + xp.diag(ridge)) * both


def _unwound(slopes: Array, stage: Stage) -> Unwound:
    driven = stage.values - stage.past @ slopes[:, : stage.past.shape[1]].T
    return unwound(stage.form.matrices(slopes)[1], driven, stage.form.two_sided)


def _rows(z: Array, stage: Stage, width: Array | None) -> tuple[Float[Array, " n"], Unwound]:
    """Minus each row's log-likelihood, and the errors behind it."""
    form, point = stage.form, stage.form.resolved(stage.form.point(z))
    u = _unwound(point.slopes, stage)
    shocks, volume = unmixed(point.impact, u.errors)
    shocks = jnp.where(stage.used[:, None] > 0, shocks, 0.5)
    stated = log_densities(form.densities, form.shape(point.shape), shocks, width)
    logs = jnp.where(stage.gaussian, GAUSSIAN.log(shocks).sum(axis=1), stated)
    return stage.used * (volume + u.volume - logs), u


def loss(z: Array, stage: Stage) -> Float[Array, ""]:
    """Minus the mean log-likelihood and the barrier; not finite unless the model is allowed."""
    ar = stage.form.matrices(stage.form.point(z).slopes)[0]
    rows, u = _rows(z, stage, stage.width)
    return (rows.sum() + stage.barrier * (lags.persistence(ar) + u.persistence)) / stage.used.sum()


@compiled
def innovations(z: Array, stage: Stage) -> tuple[Float[Array, "n d"], Float[Array, ""]]:
    """The reduced-form errors, and the log-likelihood with no kink rounded."""
    rows, u = _rows(z, stage, None)
    return u.errors, -rows.sum()


def shocks_at(z: Array, stage: Stage) -> Float[Array, "n d"]:
    point = stage.form.resolved(stage.form.point(z))
    return unmixed(point.impact, _unwound(point.slopes, stage).errors)[0]


@compiled
def sensitivities(
    z: Array, directions: Float[Array, "k f"], stage: Stage
) -> tuple[Float[Array, "n d"], Float[Array, "f n d"]]:
    """The shocks, and their derivatives along each direction."""
    shocks = partial(shocks_at, stage=stage)
    return shocks(z), lax.map(lambda x: jax.jvp(shocks, (z,), (x,))[1], directions.T)


@compiled
def derivatives(z: Array, directions: Float[Array, "k f"], stage: Stage) -> Derivatives:
    """Without the barrier. Where a density has a kink, the information stands for the Hessian."""

    def total(z: Array) -> tuple[Array, Array]:
        rows = _rows(z, stage, stage.width)[0]
        return rows.sum(), rows

    def along(direction: Array) -> tuple[Array | None, Array]:
        if stage.form.kinked:
            return None, jax.jvp(total, (z,), (direction,))[1][1]
        return jax.jvp(jax.grad(total, has_aux=True), (z,), (direction,))[1]

    # One direction at a time keeps each scan small enough for XLA to compile it as one kernel.
    bends, scores = lax.map(along, directions.T)
    information = scores @ scores.T
    hessian = information if bends is None else bends @ directions
    gradient, hessian = scores.sum(axis=1), (hessian + hessian.T) / 2
    return Derivatives(-total(z)[0], z, directions, gradient, hessian, information, scores.T)
