"""The compiled objective of a structural VARMA fit, in standard units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from carmajax.estimators.finish import Derivatives
from carmajax.likelihood.svarma import log_densities, unmixed, unwound
from carmajax.linalg import lags
from carmajax.linalg.arrays import backend
from carmajax.linalg.compiled import compiled
from carmajax.models.densities import GAUSSIAN, Density, all_shapes


class Point(NamedTuple):
    """The coordinates of a search. The impact matrix is mixing diag(exp(log_scale))."""

    slopes: Float[Any, "d 1+pd+qd"]  # the intercept, the AR matrices and the MA matrices
    mixing: Float[Any, "d d"]
    log_scale: Float[Any, " d"]
    shape: Float[Any, " s"]  # unconstrained

    @property
    def z(self) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in self])

    @property
    def impact(self) -> Any:
        return self.mixing * backend(self.log_scale).exp(self.log_scale)[None, :]


@dataclasses.dataclass(frozen=True)
class Form:
    """What a compiled objective is specific to."""

    p: int
    q: int
    densities: tuple[Density, ...]

    @property
    def size(self) -> int:
        return len(self.densities)

    @property
    def kinked(self) -> bool:
        return any(x.kinked for x in self.densities)

    def point(self, z: Any) -> Point:
        d = self.size
        a, b, c = np.cumsum([d * (1 + (self.p + self.q) * d), d * d, d])
        return Point(z[:a].reshape(d, -1), z[a:b].reshape(d, d), z[b:c], z[c:])

    def matrices(self, slopes: Any) -> tuple[Any, Any]:
        """The AR and the MA coefficients."""
        both = lags.one_by_one(slopes[:, 1:])
        return both[: self.p], both[self.p :]

    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shapes = all_shapes(self.densities)
        low, high = np.array([x.searched or (0.0, 1.0) for x in shapes]).reshape(-1, 2).T
        return np.array([x.searched is not None for x in shapes], dtype=bool), low, high

    def shape(self, raw: Any) -> Any:
        xp, (bounded, low, high) = backend(raw), self._ranges()
        return xp.where(bounded, low + (high - low) * (1 + xp.tanh(raw / 2)) / 2, raw)

    def raw(self, shape: np.ndarray) -> np.ndarray:
        bounded, low, high = self._ranges()
        share = np.clip((shape - low) / (high - low), 1e-9, 1 - 1e-9)
        return np.where(bounded, np.log(share / (1 - share)), shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """Padded data, and the stage of the search: all stages share one compiled program."""

    values: Float[Any, "n d"]
    past: Float[Any, "n 1+pd"]  # a one, and the lagged values
    used: Float[Any, " n"]
    barrier: Float[Any, ""]  # the weight of `persistence`, in units of log-likelihood
    width: Float[Any, ""]  # of the rounded Laplace kink
    gaussian: Any  # whether Gaussian densities stand in for the model's
    form: Form = dataclasses.field(metadata={"static": True})


def _innovations(point: Point, frame: Frame) -> Float[Array, "n d"]:
    known = frame.past.shape[1]
    return unwound(point.slopes[:, known:], frame.values - frame.past @ point.slopes[:, :known].T)


def _rows(z: Array, frame: Frame, width: Array | None) -> Float[Array, " n"]:
    """Minus each row's log-likelihood."""
    form, point = frame.form, frame.form.point(z)
    shocks, volume = unmixed(point.impact, _innovations(point, frame))
    shocks = jnp.where(frame.used[:, None] > 0, shocks, 0.5)
    own = log_densities(form.densities, form.shape(point.shape), shocks, width)
    return frame.used * (volume - jnp.where(frame.gaussian, GAUSSIAN.log(shocks).sum(axis=1), own))


def objective(z: Array, frame: Frame) -> Float[Array, ""]:
    """Minus the mean log-likelihood and the barrier; not finite unless stable and invertible."""
    ar, ma = frame.form.matrices(frame.form.point(z).slopes)
    wall = frame.barrier * (lags.persistence(ar) + lags.persistence(-ma))
    return (_rows(z, frame, frame.width).sum() + wall) / frame.used.sum()


@compiled
def innovations(z: Array, frame: Frame) -> tuple[Float[Array, "n d"], Float[Array, ""]]:
    """The reduced-form errors, and the log-likelihood with no kink rounded."""
    return _innovations(frame.form.point(z), frame), -_rows(z, frame, None).sum()


@compiled
def sensitivities(
    z: Array, directions: Float[Array, "k f"], frame: Frame
) -> tuple[Float[Array, "n d"], Float[Array, "f n d"]]:
    """The shocks, and their derivatives along each direction."""

    def shocks(z: Array) -> Array:
        point = frame.form.point(z)
        return unmixed(point.impact, _innovations(point, frame))[0]

    return shocks(z), lax.map(lambda x: jax.jvp(shocks, (z,), (x,))[1], directions.T)


@compiled
def derivatives(z: Array, directions: Float[Array, "k f"], frame: Frame) -> Derivatives:
    """Without the barrier. Where a density has a kink, the information stands for the Hessian."""

    def total(z: Array) -> tuple[Array, Array]:
        rows = _rows(z, frame, frame.width)
        return rows.sum(), rows

    def along(direction: Array) -> tuple[Array | None, Array]:
        if frame.form.kinked:
            return None, jax.jvp(total, (z,), (direction,))[1][1]
        return jax.jvp(jax.grad(total, has_aux=True), (z,), (direction,))[1]

    # One direction at a time keeps each scan small enough for XLA to compile it as one kernel.
    bends, scores = lax.map(along, directions.T)
    information = scores @ scores.T
    hessian = information if bends is None else bends @ directions
    gradient, hessian = scores.sum(axis=1), (hessian + hessian.T) / 2
    return Derivatives(-total(z)[0], z, directions, gradient, hessian, information, scores.T)
