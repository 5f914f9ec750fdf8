"""Monte Carlo studies of structural VARMA fits."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from carmajax.api.simulate import Experiment, draw_numbered
from carmajax.api.svarma.result import SVARMAFit
from carmajax.api.svarma.specification import as_lag_order, pose
from carmajax.batch.findings import Study
from carmajax.batch.records import Record
from carmajax.batch.replication import outcome
from carmajax.batch.theory import Theory
from carmajax.data.observations import Observations, observe
from carmajax.estimators.finish import free_directions
from carmajax.estimators.svarma.conclusion import conclude, jacobian
from carmajax.estimators.svarma.objective import derivatives
from carmajax.estimators.svarma.problem import Problem
from carmajax.estimators.svarma.search import search
from carmajax.estimators.tasks import Call, Task
from carmajax.inference.rank import pseudo_inverse
from carmajax.linalg.arrays import as_key
from carmajax.models.densities import GAUSSIAN, all_shapes
from carmajax.models.labelling import Labelling, signed
from carmajax.models.svarma import SVARMA

_KEYWORDS = ("order", "shocks", "scheme", "mean", "fixed", "cov_type", "starts")
# The information is averaged over about this many simulated rows.
_INFORMATION_ROWS = 100_000


def structural_problem(
    model: SVARMA, keywords: Mapping[str, Any], example: Observations
) -> Problem:
    """Validate the keywords of `fit_svarma` for a study of `model`."""
    options = {"scheme": model.scheme, "mean": model.mean is not None, **keywords}
    if options.pop("method", "qml") != "qml" or not set(options) <= set(_KEYWORDS):
        raise ValueError(
            "a study of an SVARMA has one estimator, and takes these keywords of fit_svarma: "
            f"{', '.join(_KEYWORDS)}; got {dict(keywords)}"
        )
    order = as_lag_order(options.pop("order", model.order))
    return pose(example, order, options.pop("shocks", model.shocks), **options)


@dataclasses.dataclass(frozen=True, eq=False)
class StructuralReplicator:
    """The job of a study. The truth only labels the shocks of a finished fit."""

    plan: Experiment
    key: jax.Array
    recipes: dict[str, Problem]

    def __call__(self, index: int) -> Task[Record]:
        (y,) = yield [Call(draw_numbered, (self.plan, self.key, np.asarray(index)))]
        data, found = observe(y), {}
        for label, way in self.recipes.items():
            found[label] = yield from outcome(self._fit(way.replace(values=data.values), data))
        return {"fits": found}

    def _fit(self, problem: Problem, data: Observations) -> Task[SVARMAFit]:
        assert isinstance(self.plan.forcing, SVARMA)
        best = yield from search(problem)
        estimate = yield from conclude(problem, best, self.plan.forcing._impact())
        return SVARMAFit(estimate, data, problem)


@dataclasses.dataclass(frozen=True, eq=False)
class _Theory(Theory):
    model: SVARMA
    plan: Experiment
    problem: Problem

    def at(self, truth: dict[str, float]) -> Theory:
        return self

    def bounds(self, free: Collection[str]) -> tuple[dict[str, float], list[str]]:
        """From the mean outer product of the scores at the truth, over clean simulated paths."""
        if self.model.shocks.count(GAUSSIAN) > 1 and not self.problem.fixed:
            return {}, ["more than one shock is Gaussian"]
        plan = dataclasses.replace(self.plan, outliers=None, errors=0 * self.plan.errors)
        count, size = min(-(-_INFORMATION_ROWS // plan.rows), 200), len(self.model.B)
        labels, total = Labelling(np.arange(size), np.ones(size)), 0.0
        for index in range(count):
            values = observe(draw_numbered(plan, as_key(0), np.asarray(index))).values
            problem = self.problem.replace(values=values)
            z, directions = problem.locate(self.model).z, free_directions(problem.scales())
            # Each path has its own standard units, so its information is mapped to the model's.
            back = np.linalg.pinv(jacobian(problem, z, labels), rcond=0.0)
            total += (
                back.T @ np.asarray(derivatives(z, directions, problem.frame()).information) @ back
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
        theory = _Theory(model, example, plan, problem)
        super().__init__(
            theory, "qml", fixed, correct, names, truth, count, [], None, plan.outliers
        )

    def _title(self) -> str:
        return "Conditional maximum likelihood"

    def _source(self) -> str:
        return "Shocks: " + ", ".join(x.name for x in self._theory.model.shocks)  # type: ignore[attr-defined]
