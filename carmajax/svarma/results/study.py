"""Monte Carlo studies of structural VARMA fits."""

import dataclasses
from collections.abc import Collection

import numpy as np

from carmajax.core.validation import as_key
from carmajax.data.inputs import as_values
from carmajax.data.observations import Observations
from carmajax.estimators.search.convergence import free_directions
from carmajax.inference.rank import pseudo_inverse
from carmajax.inference.theory.bounds import CramerRao
from carmajax.results.study import Study
from carmajax.simulation.experiment import Experiment, draw_numbered
from carmajax.svarma.densities import GAUSSIAN, all_shapes
from carmajax.svarma.estimation.estimate import jacobian
from carmajax.svarma.estimation.objective import derivatives
from carmajax.svarma.estimation.problem import Problem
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
        if self.model.shocks.count(GAUSSIAN) > 1 and not self.problem.fixed:
            return {}, ["more than one shock is Gaussian"]
        plan = dataclasses.replace(self.plan, outliers=None, errors=0 * self.plan.errors)
        count, size = min(-(-_INFORMATION_ROWS // plan.rows), 200), len(self.model.B)
        labels, total = Labelling(np.arange(size), np.ones(size)), 0.0
        for index in range(count):
            values = as_values(draw_numbered(plan, as_key(0), np.asarray(index)))[0]
            problem = self.problem.replace(values=values)
            z, directions = problem.locate(self.model).z, free_directions(problem.scales())
            # Each path has its own standard units, so its information is mapped to the model's.
            back = np.linalg.pinv(jacobian(problem, z, labels), rcond=0.0)
            total += (
                back.T @ np.asarray(derivatives(z, directions, problem.stage()).information) @ back
            )
        deviations = np.sqrt(pseudo_inverse(np.asarray(total) / count).diagonal())
        return {x: sd for x, sd in zip(self.model.param_names, deviations) if x in free}, []


class StructuralStudy(Study):
    """A `Study` whose `bound` is that of the shocks' own densities, by simulation."""

    _bound_key = "Cramér-Rao, by simulation of clean data"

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
        fixed = {f"B[{i},{j}]": value for (i, j), value in problem.fixed.items()}
        correct = names == model.param_names and form.densities == model.shocks
        correct = correct and all(np.isclose(known[x], value) for x, value in fixed.items())
        bounds = _SimulatedBounds(model, example, plan, problem)
        super().__init__(
            bounds, "qml", fixed, correct, names, truth, count, [], None, plan.outliers
        )

    def _title(self) -> str:
        return "Conditional maximum likelihood"

    def _source(self) -> str:
        return "Shocks: " + ", ".join(x.name for x in self._cramer_rao.model.shocks)  # type: ignore[attr-defined]
