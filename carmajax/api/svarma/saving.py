"""Structural VARMA fits as plain records, and back. The keys are a stored format."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from carmajax.api import saving
from carmajax.api.archive import write_archive
from carmajax.estimators.svarma.objective import Form
from carmajax.estimators.svarma.problem import Problem
from carmajax.models.densities import DENSITIES, Density, as_densities
from carmajax.models.svarma import SVARMA

if TYPE_CHECKING:
    from carmajax.api.svarma.result import SVARMAFit

_ARRAYS = ("ar", "ma", "B", "sigma", "mean", "shape")
_SETTINGS = ("first", "mean", "scheme", "cov_type", "starts", "seed")


def save(fit: "SVARMAFit", path: str | os.PathLike[str]) -> None:
    problem, model = fit._problem, fit.model
    record = {
        "kind": "svarma",
        "model": {name: getattr(model, name) for name in _ARRAYS},
        "shocks": [{"name": x.name, "own": x.own, "flipped": x.flipped} for x in model.shocks],
        "estimate": saving.estimate_record(fit._estimate),
        "data": saving.data_record(fit._data),
        "settings": {name: getattr(problem, name) for name in _SETTINGS},
        "fixed": [[*entry, value] for entry, value in problem.fixed.items()],
    }
    write_archive(path, record)


def _densities(records: list[dict[str, Any]], build: Any) -> tuple[Density, ...]:
    """A user's function is never stored, so it comes from `build`, by its name."""
    wanted = {x["name"] for x in records if x["own"]}
    given = [] if build is None else list(build) if isinstance(build, list | tuple) else [build]
    own = {x.name: x for x in as_densities(given, len(given)) if x.own}
    if wanted != set(own):
        raise saving.WrongBuild(
            f"build= must be a list of this fit's own log-density functions: {sorted(wanted)}"
        )
    return tuple(
        dataclasses.replace((own if x["own"] else DENSITIES)[x["name"]], flipped=x["flipped"])
        for x in records
    )


def restore(record: dict[str, Any], build: Any) -> "SVARMAFit":
    from carmajax.api.likelihood import loglik
    from carmajax.api.svarma.result import SVARMAFit

    densities, settings = _densities(record["shocks"], build), record["settings"]
    model = SVARMA(**record["model"], shocks=densities, scheme=settings["scheme"])
    data, estimate = saving.restore_data(record["data"]), record["estimate"]
    if build is not None:
        score = loglik(model, data.values[settings["first"] - len(model.ar) :])
        if not np.isclose(score, estimate["loglik"], rtol=1e-6):
            raise saving.WrongBuild(
                "build does not give the saved likelihood; pass what was fitted"
            )
    fixed = {(i, j): value for i, j, value in record["fixed"]}
    problem = Problem(data.values, Form(*model.order, densities), fixed=fixed, **settings)
    return SVARMAFit(saving.restore_estimate(estimate, model), data, problem)
