"""One structural VARMA estimation problem, and its map to the user's units."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.devices import placed
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array
from carmajax.estimators.search.multistart import Objective
from carmajax.estimators.search.solution import Solution
from carmajax.linalg import lags
from carmajax.svarma.densities import all_shapes
from carmajax.svarma.estimation.held import Entries, entries_of, slope_names, solved_entries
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
    slopes: Float[Array, "k d"]  # of the trend and the regressors

    def params(self, scheme: str) -> np.ndarray:
        """`SVARMA.params`, and then the slopes."""
        matrix, sigma = factored(self.impact, scheme)
        entries = matrix.ravel()[free_entries(len(matrix), scheme)]
        parts = [self.ar, self.ma, entries, sigma, self.shape, self.mean, self.slopes]
        return np.concatenate([x.ravel() for x in parts if x is not None])


@fingerprinted(
    "Problem",
    "values form first mean fixed scheme cov_type starts seed within",
    optional="regressors held",
)
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What to fit, and to what."""

    values: Float[np.ndarray, "n d"]  # in the user's units
    form: Form
    first: int  # the number of rows that are conditioned on
    mean: bool = True
    fixed: Entries = dataclasses.field(default_factory=dict)  # of B
    scheme: str = "A"
    cov_type: str | None = None
    starts: int | None = None
    seed: int = 0
    within: tuple[int, int] | None = None  # a lower order, fitted in the program of `form`
    regressors: dict[str, np.ndarray] | None = None  # by the name of their slopes
    held: dict[str, float] | None = None  # slopes, lags' entries and long-run effects

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def holding(self, fixed: Entries, held: dict[str, float]) -> "Problem":
        """With these restrictions too."""
        fixed, held = self.fixed | fixed, (self.held or {}) | held
        solved = solved_entries(entries_of("long_run", held), fixed, self.form.size)
        form = dataclasses.replace(self.form, solved=solved)
        return self.replace(fixed=fixed, held=held or None, form=form)

    @property
    def long_run(self) -> Entries:
        return entries_of("long_run", self.held)

    @property
    def structural(self) -> int:
        """The number of restrictions that name a shock, and so set the order of the shocks."""
        return len(self.fixed) + len(self.long_run)

    @property
    def values_held(self) -> dict[str, float]:
        return {f"B[{i},{j}]": x for (i, j), x in self.fixed.items()} | (self.held or {})

    @cached_property
    def slope_names(self) -> np.ndarray:
        return slope_names(self.form.p, self.form.q, self.form.size, list(self.regressors or ()))

    @property
    def regressor_names(self) -> list[str]:
        """Those that follow the model's own parameters."""
        return self.slope_names[:, 1 : self.form.given].T.ravel().tolist()

    @cached_property
    def design(self) -> Float[np.ndarray, "m k"]:
        """The trend and the regressors in the rows that are fitted."""
        columns = [np.zeros((len(self.values), 0)), *(self.regressors or {}).values()]
        return np.column_stack(columns)[self.first :]

    @cached_property
    def design_units(self) -> tuple[np.ndarray, np.ndarray]:
        centre = self.design.mean(axis=0) * self.mean
        return centre, np.sqrt(((self.design - centre) ** 2).mean(axis=0))

    @cached_property
    def held_slopes(self) -> Float[np.ndarray, "d terms"]:
        """In standard units; NaN where not held."""
        values = [[(self.held or {}).get(x, np.nan) for x in row] for row in self.slope_names]
        units = [np.ones(1), self.design_units[1], *[self.scale] * (self.form.p + self.form.q)]
        return np.array(values) * np.outer(1 / self.scale, np.concatenate(units))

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
        centre, scale = self.design_units
        return np.column_stack([np.ones(self.nobs), (self.design - centre) / scale, earlier])

    @cached_property
    def _padded(self) -> list[Array]:
        extra = padded_length(self.nobs) - self.nobs
        arrays = (self.standard[self.first :], self.past, np.ones(self.nobs))
        return placed([np.concatenate([x, np.zeros((extra, *x.shape[1:]))]) for x in arrays])

    def stage(self, barrier: float = 0.0, width: float = 1e-4, gaussian: bool = False) -> Stage:
        values, past, used = self._padded
        settings = np.asarray(barrier), np.asarray(width), np.asarray(gaussian)
        form = dataclasses.replace(self.form, solved=None) if gaussian else self.form
        return Stage(values, past, used, *settings, form)

    @cached_property
    def terms(self) -> np.ndarray:
        """Which columns of the slopes are estimated."""
        (p, q), form = self.order, self.form
        used = np.concatenate([np.arange(form.p) < p, np.arange(form.q) < q])
        return np.concatenate([[self.mean] + [True] * (form.given - 1), np.repeat(used, form.size)])

    def scales(self, gaussian: bool = False) -> np.ndarray:
        """One for each coordinate that moves. A Gaussian stage has a triangular impact."""
        size, restricted = self.form.size, bool(self.structural) and not gaussian
        mixing = np.tri(size) if gaussian else 1 - np.eye(size) * restricted
        solved = [(k, j) for _, j, k in self.form.solved or ()]
        for entry in [*self.fixed, *solved] if restricted else ():
            mixing[entry] = 0
        shape = np.full(len(all_shapes(self.form.densities)), not gaussian)
        slopes = self.terms & ~np.isin(self.slope_names, list(self.held or ()))
        scales = np.array([restricted and (j, j) not in solved for j in range(size)])
        return Point(slopes, mixing, scales, shape).z

    @property
    def count(self) -> int:
        """The number of free parameters."""
        return int(self.scales().sum())

    def objective(self, barrier: float, width: float, gaussian: bool = False) -> Objective:
        scales = self.scales(gaussian)
        return Objective(loss, self.stage(barrier, width, gaussian), self.nobs, lambda z: scales)

    def with_held(self, slopes: Array) -> np.ndarray:
        """The slopes with those that are held, and the others shrunk if stability needs it."""
        free = np.isnan(self.held_slopes)
        for shrink in 0.9 ** np.arange(60) if not free.all() else ():
            shrunk = np.where(free, shrink * slopes, self.held_slopes)
            ar, ma = self.form.matrices(shrunk)
            if lags.radius(ar) < 1 and (self.form.two_sided or lags.radius(-ma) < 1):
                return shrunk
        return np.where(free, slopes, self.held_slopes)

    def restricted(self, point: Point) -> Point:
        """The point with all that is held. B then has a unit diagonal, if any of it is."""
        impact, point = point.impact, point._replace(slopes=self.with_held(point.slopes))
        if not self.structural:
            return point._replace(mixing=impact, log_scale=np.zeros(len(impact)))
        mixing = impact / impact.diagonal()
        for (i, j), value in self.fixed.items():
            mixing[i, j] = value * self.scale[j] / self.scale[i]
        effects = np.full(len(impact), np.nan)
        for i, j, k in self.form.solved or ():
            (effects if k == j else mixing[k])[j] = self.long_run[i, j] / self.scale[i]

        def scaled(scales: Array) -> Point:
            held = np.where(np.isnan(effects), np.log(scales), effects)
            return point._replace(mixing=mixing, log_scale=held)

        # The scales that give the shocks unit variance again.
        first = self._resolved(scaled(np.abs(impact.diagonal()))).mixing
        return scaled(np.linalg.norm(np.linalg.pinv(first) @ impact, axis=1))

    def _resolved(self, point: Point) -> Point:
        try:
            resolved = self.form.resolved(point)
        except np.linalg.LinAlgError:
            raise ValueError(
                "the long-run restrictions repeat the other restrictions or contradict them, "
                "for no entry of B can move those effects; drop one"
            ) from None
        # Where an effect has the wrong sign, the objective turns the start down.
        return resolved._replace(log_scale=np.nan_to_num(resolved.log_scale))

    def primed(self, point: Point, u: Float[np.ndarray, "m d"], gaussian: bool = False) -> Solution:
        """A start whose metric is `regression_metric`, for the errors `u`."""
        free = self.scales(gaussian) > 0
        resolved = point if gaussian else self._resolved(point)
        metric = regression_metric(resolved, self.past, u[: self.nobs], np.ones(self.nobs), free)
        return Solution.untried(point.z, np.asarray(metric))

    def parts(self, z: np.ndarray, labels: Labelling | None = None) -> Parts:
        """Analytic in z, which may be complex."""
        form, point, scale = self.form, self.form.resolved(self.form.point(z)), self.scale
        (ar, ma), ratio = form.matrices(point.slopes), np.outer(scale, 1 / scale)
        impact, shape, mean = scale[:, None] * point.impact, form.shape(point.shape), None
        slopes = point.slopes[:, 1 : form.given] / self.design_units[1]
        if self.mean:
            intercept = point.slopes[:, 0] - slopes @ self.design_units[0]
            mean = self.centre + scale * np.linalg.solve(np.eye(form.size) - ar.sum(0), intercept)
        if labels is not None:
            impact, shape = labels.impact(impact), labels.shape(form.densities, shape)
        p, q = self.order
        return Parts(ar[:p] * ratio, ma[:q] * ratio, impact, shape, mean, slopes.T * scale)

    def locate(self, model: SVARMA, slopes: Float[np.ndarray, "k d"] | None = None) -> Point:
        """The point of a model with this problem's order and densities. No slopes means zeros."""
        scale, size = self.scale, self.form.size
        ar, ma = (np.asarray(x) * np.outer(1 / scale, scale) for x in (model.ar, model.ma))
        level = np.zeros(size)
        if self.mean and model.mean is not None:
            level = (np.asarray(model.mean) - self.centre) / scale
        given = np.zeros((size, self.form.given - 1)) if slopes is None else (slopes / scale).T
        intercept = level - ar.sum(axis=0) @ level + given @ self.design_units[0]
        both = lags.side_by_side(np.concatenate([ar, ma]))
        terms = np.column_stack([intercept, given * self.design_units[1], both])
        shape = self.form.raw(np.asarray(model.shape))
        return self.restricted(
            Point(terms, model._impact() / scale[:, None], np.zeros(size), shape)
        )

    def gaps(self, z: np.ndarray) -> np.ndarray:
        """How far the largest pole and the nearest zero are from the unit circle."""
        ar, ma = self.form.matrices(self.form.point(z).slopes)
        return np.array([1 - lags.radius(ar), np.abs(1 - np.abs(lags.roots(-ma))).min(initial=1.0)])

    def on_circle(self, z: np.ndarray) -> np.ndarray:
        """Whether each is closer to it than these data could tell."""
        return self.gaps(z) < min(0.3 / self.nobs, 2e-3)
