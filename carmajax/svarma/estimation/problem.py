"""One structural VARMA estimation problem, and its map to the user's units."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.sizes import padded_length
from carmajax.core.types import Array
from carmajax.estimators.search.objective import Objective
from carmajax.linalg import lags
from carmajax.models.starts.search import Solution
from carmajax.svarma.densities import all_shapes
from carmajax.svarma.estimation.objective import Form, Point, Stage, loss, regression_metric
from carmajax.svarma.labelling import Labelling, factored
from carmajax.svarma.model import SVARMA, free_entries


class Parts(NamedTuple):
    """A model's numbers, in the user's units."""

    ar: Float[Array, "p d d"]
    ma: Float[Array, "q d d"]
    impact: Float[Array, "d d"]
    shape: Float[Array, " s"]
    mean: Float[Array, " d"] | None

    def params(self, scheme: str) -> np.ndarray:
        """In the order of `SVARMA.params`."""
        matrix, sigma = factored(self.impact, scheme)
        entries = matrix.ravel()[free_entries(len(matrix), scheme)]
        parts = [self.ar.ravel(), self.ma.ravel(), entries, sigma, self.shape, self.mean]
        return np.concatenate([x for x in parts if x is not None])


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What to fit, and to what."""

    values: Float[np.ndarray, "n d"]  # in the user's units
    form: Form
    first: int  # the number of rows that are conditioned on
    mean: bool = True
    fixed: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)  # entries of B
    scheme: str = "A"
    cov_type: str | None = None
    starts: int | None = None
    seed: int = 0
    within: tuple[int, int] | None = None  # a lower order, fitted in the program of `form`

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @property
    def order(self) -> tuple[int, int]:
        return self.within or (self.form.p, self.form.q)

    @property
    def nobs(self) -> int:
        return len(self.values) - self.first

    @cached_property
    def centre(self) -> np.ndarray:
        return self.values.mean(axis=0) * self.mean

    @cached_property
    def scale(self) -> np.ndarray:
        return self.values.std(axis=0)

    @cached_property
    def standard(self) -> np.ndarray:
        return (self.values - self.centre) / self.scale

    @property
    def log_jacobian(self) -> float:
        return -self.nobs * float(np.log(self.scale).sum())

    @cached_property
    def past(self) -> Float[np.ndarray, "m terms"]:
        earlier = lags.lagged(self.standard, self.form.p, self.first)
        return np.column_stack([np.ones(self.nobs), earlier])

    @cached_property
    def _padded(self) -> list[Array]:
        extra = padded_length(self.nobs) - self.nobs
        arrays = (self.standard[self.first :], self.past, np.ones(self.nobs))
        return jax.device_put(
            [np.concatenate([x, np.zeros((extra, *x.shape[1:]))]) for x in arrays]
        )

    def stage(self, barrier: float = 0.0, width: float = 1e-4, gaussian: bool = False) -> Stage:
        values, past, used = self._padded
        settings = np.asarray(barrier), np.asarray(width), np.asarray(gaussian)
        return Stage(values, past, used, *settings, self.form)

    @cached_property
    def terms(self) -> np.ndarray:
        """Which columns of the slopes are estimated."""
        (p, q), form = self.order, self.form
        used = np.concatenate([np.arange(form.p) < p, np.arange(form.q) < q])
        return np.concatenate([[self.mean], np.repeat(used, form.size)])

    def scales(self, gaussian: bool = False) -> np.ndarray:
        """One for each coordinate that moves. A Gaussian stage has a triangular impact."""
        size, restricted = self.form.size, bool(self.fixed) and not gaussian
        mixing = np.tri(size) if gaussian else 1 - np.eye(size) * restricted
        for entry in self.fixed if restricted else ():
            mixing[entry] = 0
        shape = np.full(len(all_shapes(self.form.densities)), not gaussian)
        return Point(np.tile(self.terms, (size, 1)), mixing, np.full(size, restricted), shape).z

    @property
    def count(self) -> int:
        """The number of free parameters."""
        return int(self.scales().sum())

    def objective(self, barrier: float, width: float, gaussian: bool = False) -> Objective:
        scales = self.scales(gaussian)
        return Objective(loss, self.stage(barrier, width, gaussian), self.nobs, lambda z: scales)

    def restricted(self, point: Point) -> Point:
        """The point with the fixed entries of B, which then has a unit diagonal."""
        impact = point.impact
        if not self.fixed:
            return point._replace(mixing=impact, log_scale=np.zeros(len(impact)))
        mixing = impact / impact.diagonal()
        for (i, j), value in self.fixed.items():
            mixing[i, j] = value * self.scale[j] / self.scale[i]
        # The scales that give the shocks unit variance again.
        spread = np.linalg.norm(np.linalg.pinv(mixing) @ impact, axis=1)
        return point._replace(mixing=mixing, log_scale=np.log(spread))

    def primed(self, point: Point, u: Float[np.ndarray, "m d"], gaussian: bool = False) -> Solution:
        """A start whose metric is `regression_metric`, for the errors `u`."""
        free = self.scales(gaussian) > 0
        metric = regression_metric(point, self.past, u[: self.nobs], np.ones(self.nobs), free)
        return Solution(
            point.z, np.asarray(np.inf), np.asarray(metric), np.asarray(False), np.asarray(0)
        )

    def parts(self, z: np.ndarray, labels: Labelling | None = None) -> Parts:
        """Analytic in z, which may be complex."""
        form, point, scale = self.form, self.form.point(z), self.scale
        (ar, ma), ratio = form.matrices(point.slopes), np.outer(scale, 1 / scale)
        impact, shape, mean = scale[:, None] * point.impact, form.shape(point.shape), None
        if self.mean:
            level = np.linalg.solve(np.eye(form.size) - ar.sum(axis=0), point.slopes[:, 0])
            mean = self.centre + scale * level
        if labels is not None:
            impact, shape = labels.impact(impact), labels.shape(form.densities, shape)
        p, q = self.order
        return Parts(ar[:p] * ratio, ma[:q] * ratio, impact, shape, mean)

    def locate(self, model: SVARMA) -> Point:
        """The point of a model with this problem's order and densities."""
        scale, size = self.scale, self.form.size
        ar, ma = (np.asarray(x) * np.outer(1 / scale, scale) for x in (model.ar, model.ma))
        level = np.zeros(size)
        if self.mean and model.mean is not None:
            level = (np.asarray(model.mean) - self.centre) / scale
        intercept = level - ar.sum(axis=0) @ level
        slopes = np.column_stack([intercept, lags.side_by_side(np.concatenate([ar, ma]))])
        shape = self.form.raw(np.asarray(model.shape))
        return self.restricted(
            Point(slopes, model._impact() / scale[:, None], np.zeros(size), shape)
        )

    def gaps(self, z: np.ndarray) -> np.ndarray:
        """How far the largest pole and the largest zero are from the unit circle."""
        ar, ma = self.form.matrices(self.form.point(z).slopes)
        return 1 - np.array([lags.radius(ar), lags.radius(-ma)])

    def on_circle(self, z: np.ndarray) -> np.ndarray:
        """Whether each is closer to it than these data could tell."""
        return self.gaps(z) < min(0.3 / self.nobs, 2e-3)
