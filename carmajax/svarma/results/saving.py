"""Structural VARMA fits as plain records, and back. The keys are a stored format."""

import dataclasses

import numpy as np

from carmajax.core.types import Record
from carmajax.files.archive import attributes, require_shapes
from carmajax.files.observations import data_record, restore_data
from carmajax.models.families import WrongBuild
from carmajax.results.saving import restore_estimate
from carmajax.svarma.densities import DENSITIES, Densities, Density, as_densities
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.estimation.objective import Form
from carmajax.svarma.estimation.preparation import regressors_of
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.likelihood import structural_loglik
from carmajax.svarma.model import SVARMA
from carmajax.svarma.simulation import pushed

_ARRAYS = ("ar", "ma", "B", "sigma", "mean", "shape", "invertible")
_SETTINGS = ("first", "mean", "scheme", "cov_type", "starts", "seed")


def svarma_record(fitted: FittedSVARMA) -> Record:
    model, estimate, data, problem = fitted
    return {
        "kind": "svarma",
        "model": attributes(model, _ARRAYS),
        "shocks": [{"name": x.name, "own": x.own, "flipped": x.flipped} for x in model.shocks],
        "estimate": estimate.record(),
        "data": data_record(data),
        "settings": attributes(problem, _SETTINGS),
        "fixed": [[*entry, value] for entry, value in problem.fixed.items()],
        "held": problem.held or {},
        "trend": "trend" in (problem.regressors or ()),
    }


def _densities(records: list[Record], build: Densities | None) -> tuple[Density, ...]:
    """A user's function is never stored, so it comes from `build`, by its name."""
    wanted = {x["name"] for x in records if x["own"]}
    given: list = (
        [] if build is None else list(build) if isinstance(build, list | tuple) else [build]
    )
    custom = {x.name: x for x in as_densities(given, len(given)) if x.own}
    if wanted != set(custom):
        raise WrongBuild(
            f"build= must be a list of this fit's own log-density functions: {sorted(wanted)}"
        )
    return tuple(
        dataclasses.replace((custom if x["own"] else DENSITIES)[x["name"]], flipped=x["flipped"])
        for x in records
    )


def restore_svarma(record: Record, build: Densities | None) -> FittedSVARMA:
    densities, settings = _densities(record["shocks"], build), record["settings"]
    require_shapes(settings, first=(), mean=(), seed=())
    model = SVARMA(**record["model"], shocks=densities, scheme=settings["scheme"])
    data, estimate = restore_data(record["data"]), restore_estimate(model, record["estimate"])
    regressors = regressors_of(data, record.get("trend", False))
    form = Form(*model.order, densities, len(regressors or ()) or None, None, model._two_sided)
    problem = Problem(data.values, form, regressors=regressors, **settings)
    problem = problem.holding({(i, j): x for i, j, x in record["fixed"]}, record.get("held", {}))
    if not 0 < problem.nobs <= len(data.values):
        raise ValueError("its sample is impossible")
    if build is not None:
        values = data.values.copy()
        values[problem.first :] -= pushed(model, problem.design @ estimate.slopes)
        score = structural_loglik(model, values[problem.first - len(model.ar) :])
        if not np.isclose(
            score, estimate.details.get("centred_loglik", estimate.loglik), rtol=1e-6
        ):
            raise WrongBuild("build does not give the saved likelihood; pass what was fitted")
    return FittedSVARMA(model, estimate, data, problem)
