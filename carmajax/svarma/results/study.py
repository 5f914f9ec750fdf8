"""Monte Carlo studies of structural VARMA fits."""

import dataclasses
from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Frame, Record
from carmajax.core.validation import as_key
from carmajax.data.inputs import as_values
from carmajax.data.observations import Observations
from carmajax.estimators.search.convergence import free_directions
from carmajax.inference.rank import pseudo_inverse
from carmajax.inference.theory.bounds import CramerRao
from carmajax.results.study import Study
from carmajax.simulation.experiment import Experiment, draw_numbered
from carmajax.svarma.densities import GAUSSIAN, all_shapes
from carmajax.svarma.estimation.covariance import jacobian
from carmajax.svarma.estimation.objective import derivatives
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.refits import as_reported
from carmajax.svarma.labelling import Labelling, signed
from carmajax.svarma.model import SVARMA

# The information is averaged over about this many simulated rows.
_INFORMATION_ROWS = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class _SimulatedBounds(CramerRao):
    model: SVARMA
    plan: Experiment
    problem: Problem

    def at(self, truth: dict[str, float]) -> CramerRao:
        return self

    def bounds(self, free: Collection[str]) -> tuple[dict[str, float], list[str]]:
        """From the mean outer product of the scores at the truth, over clean simulated paths."""
        if self.model.shocks.count(GAUSSIAN) > 1 and not self.problem.structural:
            return {}, ["more than one shock is Gaussian"]
        plan = dataclasses.replace(self.plan, outliers=None, errors=0 * self.plan.errors)
        count, size = min(-(-_INFORMATION_ROWS // plan.rows), 200), len(self.model.B)
        labels, total, maps = Labelling(np.arange(size), np.ones(size)), 0.0, []
        for index in range(count):
            values = as_values(draw_numbered(plan, as_key(0), np.asarray(index)))[0]
            problem = self.problem.replace(values=values)
            z, directions = problem.locate(self.model).z, free_directions(problem.scales())
            # Each path has its own standard units, so its information is mapped to the first's.
            maps.append(jacobian(problem, z, labels))
            back = np.linalg.pinv(maps[-1], rcond=0.0) @ maps[0]
            total += (
                back.T @ np.asarray(derivatives(z, directions, problem.stage()).information) @ back
            )
        cov = maps[0] @ pseudo_inverse(np.asarray(total) / count) @ maps[0].T
        names = self.model.param_names + self.problem.regressor_names
        return {x: sd for x, sd in zip(names, np.sqrt(abs(cov.diagonal()))) if x in free}, []


class StructuralStudy(Study):
    """The `Study` of an `SVARMA`. Its `bound` is for the shocks' own densities, by simulation.

    Each fit's shocks are put in the order of the true ones, which a user could not do. What a user
    gets is in `relabelled` and `user_coverage`.
    """

    _bound_key = "Cramér-Rao, by simulation of clean data"
    _headings = {k: x for k, x in Study._headings.items() if k != "bias"} | {
        "user_coverage": "user's"
    }

    def __init__(
        self, model: SVARMA, plan: Experiment, problem: Problem, example: Observations, count: int
    ) -> None:
        form, size, scheme = problem.form, len(model.B), problem.scheme
        model = model._relabelled(signed(model._impact(), np.arange(size), scheme), scheme)
        ar, ma = (np.zeros((x, size, size)) for x in problem.order)
        mean = np.zeros(size) if problem.mean else None
        names = SVARMA(
            ar, ma, model.B, model.sigma, form.densities, mean, scheme=scheme
        ).param_names
        known = dict(zip(model.param_names, np.asarray(model.params)))
        truth = np.array([known.get(name, 0.0) for name in names])
        if problem.order != model.order:
            truth[: (form.p + form.q) * size**2] = np.nan
        if form.densities != model.shocks:
            last = len(names) - size * problem.mean
            truth[last - len(all_shapes(form.densities)) : last] = np.nan
        correct = names == model.param_names and form.densities == model.shocks
        known |= {f"long_run[{i},{j}]": model.long_run[i, j] for i, j in problem.long_run}
        fixed = problem.values_held
        correct = correct and all(np.isclose(known.get(k, 0.0), x) for k, x in fixed.items())
        names, truth = names + problem.regressor_names, np.pad(truth, (0, (form.given - 1) * size))
        reported = as_reported(model, problem)
        known = dict(zip(reported.param_names, np.asarray(reported.params)))
        self._users_truth = np.array([known.get(name, 0.0) for name in names]) + 0 * truth
        self._users, self._swapped = np.full((2, count, len(names)), np.nan), np.full(count, np.nan)
        bounds = _SimulatedBounds(model, example, plan, problem)
        super().__init__(
            bounds, "qml", fixed, correct, names, truth, count, [], None, plan.outliers
        )

    def _enter(self, index: int, record: Record) -> None:
        super()._enter(index, record)
        if "unaided" in record:  # earlier releases' checkpoints lack it
            self._users[:, index], self._swapped[index] = record["unaided"], record["relabelled"]

    @property
    def relabelled(self) -> float:
        """The share of the fits in which the scheme put the shocks in another order."""
        known = self._swapped[~np.isnan(self._swapped)]
        return float(known.mean()) if len(known) else np.nan

    @property
    def user_coverage(self) -> Float[np.ndarray, " k"]:
        """`coverage` with the shocks as `fit_svarma` labels them, of `model.identified(scheme)`."""
        known = ~np.isnan(self._swapped)
        known |= known[self.converged].all()  # failures count too, if no record is an older one
        return self._covered(self._users[0], self._users[1], self._users_truth, known)

    def to_frame(self) -> Frame:
        """The table of `Study.to_frame`, and then `user_coverage`."""
        return super().to_frame().assign(user_coverage=self.user_coverage)

    def _notes(self) -> list[str]:
        return [
            *super()._notes(),
            f"user's: with the shocks as fitted, which swaps them in {self.relabelled:.1%} of fits",
        ]

    def _title(self) -> str:
        return "Conditional maximum likelihood"

    def _source(self) -> str:
        return "Shocks: " + ", ".join(x.name for x in self._cramer_rao.model.shocks)  # type: ignore[attr-defined]
