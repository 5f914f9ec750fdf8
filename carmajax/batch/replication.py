"""One replication of a study: simulate a data set, and fit it in each way that is compared."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from carmajax.api.fit import fitting
from carmajax.api.posing import pose
from carmajax.api.result import Fit
from carmajax.api.simulate import Experiment, draw_numbered
from carmajax.api.specification import Specification, specify
from carmajax.batch.records import Record, failure
from carmajax.data.observations import Observations, observe
from carmajax.estimators.tasks import Call, Task
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.linalg.compiled import compiled
from carmajax.models.base import Model
from carmajax.models.carma import CARMA, DiagonalCARMA
from carmajax.models.mcarma import MCARMA

_loglik = compiled(planned_loglik)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """One way of fitting the simulated data."""

    spec: Specification
    # Try one search from the data's best start, and the global search only if that looks wrong.
    quick: bool
    # The model has no start values from data, so `spec.model` is to be moved off the truth.
    displace: bool
    correct: bool  # whether the fitted structure is that of the true model


def _structure(model: Model) -> dict[str, Any]:
    """The keywords of `fit` for a model's family, which say nothing of its values."""
    if isinstance(model, CARMA | DiagonalCARMA):
        return {"order": model.order, "diagonal": isinstance(model, DiagonalCARMA)}
    return {"indices": model.indices} if isinstance(model, MCARMA) else {"model": model}


def recipe(model: Model, keywords: Mapping[str, Any]) -> Recipe:
    """Validate the keywords of `fit` for a study of `model`."""
    if "model" in keywords:
        raise TypeError("give a model to start from as start=, not as model=")
    keywords, own = dict(keywords), _structure(model)
    start = keywords.pop("start", None)
    given = start is not None or any(keywords.get(x) is not None for x in ("order", "indices"))
    defaults = {"model": start} if given else own
    if start is None and "model" not in own:
        defaults = defaults | {"mean": model.state_space().mean is not None}
    spec, true = specify(**defaults | keywords), specify(**own)
    correct = (spec.order, spec.indices, spec.diagonal) == (true.order, true.indices, true.diagonal)
    if correct and true.model is not None and spec.model is not None:
        correct = spec.model.param_names == model.param_names
    quick = isinstance(model, MCARMA) and not (given or spec.fixed or "starts" in keywords)
    return Recipe(spec, quick, "model" in own and not given, correct)


def true_values(
    model: Model, way: Recipe, example: Observations
) -> tuple[list[str], np.ndarray, list[str]]:
    """The names of the estimates, what they estimate, and any warning about that."""
    problem = pose(way.spec, example)
    names = [name for name in problem.names if name is not None]
    chart, units, warnings = problem.layout.chart, problem.layout.units, []
    params, size = np.array(model.params), chart.size
    if way.correct and problem.family is None:
        located = chart.locate(model, units)[:size]
        same, mirror = (
            np.asarray(chart.params(z, units))  # type: ignore[arg-type]
            for z in (located, chart.canonical(located, units))
        )
        margin = 1e-9 * abs(params[:size]).max()
        faithful = np.allclose(abs(same), abs(params[:size]), rtol=1e-6, atol=margin)
        if faithful and not np.allclose(mirror, params[:size], rtol=1e-5, atol=margin):
            params[:size] = mirror
            warnings.append(
                "the model is not in the minimum-phase form that fits report; the true values "
                "shown are those of that form, which has the same spectrum"
            )
    known = dict(zip(model.param_names, params))
    mean = model.state_space().mean
    # A mean, trend or jitter that the model lacks is zero.
    truth = np.array([known.get(name, 0.0) for name in names])
    if not way.correct:
        truth[:size] = np.nan
        if mean is not None and way.spec.mean:
            truth[size : size + len(mean)] = mean
    return names, truth, warnings


def displaced(model: Model, fixed: Mapping[str, float], rng: np.random.Generator) -> Model:
    """A guess that is wrong in every free parameter, by a factor of 1.4 to 2 either way.

    A zero becomes 0.2 to 0.4 of a typical parameter. Where no such guess is a valid model, the
    distances are halved.
    """
    params = np.asarray(model.params)
    typical = np.median(abs(params[params != 0])) if params.any() else 1.0
    held = np.array([fixed.get(name, np.nan) for name in model.param_names])
    for attempt in range(400):
        moves = rng.choice([-1, 1], len(params)) * rng.uniform(0.5, 1, len(params))
        moves *= 0.5 ** (attempt // 100)
        guess = np.where(params == 0, 0.4 * typical * moves, params * 2.0**moves)
        with contextlib.suppress(ValueError):
            return model.with_params(np.where(np.isnan(held), guess, held))
    raise ValueError("no valid start was found away from the true model; give one as start=")


def outcome(task: Task[Any]) -> Task[Record]:
    """What a study keeps of one fit."""
    try:
        fit = yield from task
    except Exception as error:  # the other methods still count
        return failure(error)
    return {x: getattr(fit, x) for x in ("params", "stderr", "loglik", "converged", "warnings")}


@dataclasses.dataclass(frozen=True, eq=False)
class Replicator:
    """The job of a study. Its record holds one entry for each recipe."""

    plan: Experiment
    key: jax.Array
    design: dict[str, Any]  # dt, t and yerr
    recipes: dict[str, Recipe]

    def __call__(self, index: int) -> Task[Record]:
        (y,) = yield [Call(draw_numbered, (self.plan, self.key, np.asarray(index)))]
        if not np.isfinite(y).all():
            raise ValueError("the simulated path is not finite; check the driver's increments")
        data, found = observe(y, **self.design), {}
        for label, way in self.recipes.items():
            found[label] = yield from outcome(self._fit(way, data, index))
        return {"fits": found}

    def _fit(self, way: Recipe, data: Observations, index: int) -> Task[Fit]:
        spec = way.spec
        if way.displace and spec.model is not None:
            rng = np.random.default_rng(
                [index, *np.asarray(jax.random.key_data(self.key)).tolist()]
            )
            spec = dataclasses.replace(spec, model=displaced(spec.model, spec.fixed, rng))
        if way.quick:
            with contextlib.suppress(ValueError):
                fit = yield from fitting(dataclasses.replace(spec, starts=1), data)
                # The truth is only a test: a maximum that scores below it is not the global one.
                (floor,) = yield [Call(_loglik, (self.plan.system, data.series()))]
                if fit.converged and not fit.warnings and fit.loglik >= floor:
                    return fit
        return (yield from fitting(spec, data))
