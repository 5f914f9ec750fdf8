"""Fits as plain records, and back.

The keys written here are a stored format: to change one, raise `archive.VERSION` and migrate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from carmajax.core.types import Array, Record
from carmajax.estimators.drivers.kept import law_of
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.specification import LATER, Specification
from carmajax.files.archive import attributes, require_shapes
from carmajax.files.observations import data_record, restore_data
from carmajax.models.base import Model
from carmajax.models.families import model_record, restore_model
from carmajax.simulation.driver import Driver, Sum
from carmajax.simulation.laws import NIG, Brownian, CompoundPoisson, Gamma, VarianceGamma

_SPEC = ("mean", "trend", "jitter", "fixed", "method", "cov_type", "starts", "seed")
_DRIVERS = {x.__name__: x for x in (Brownian, NIG, Gamma, VarianceGamma, CompoundPoisson, Sum)}


def _option_record(value: object) -> object:
    """An object such as a driver is replaced by text, at which a refit stops with an error."""
    if isinstance(value, str | int | float | np.generic | None):
        return value
    array = np.asarray(value)
    return array if array.dtype.kind in "biuf" else "not saved with the fit; fit again"


def _driver_record(value: object) -> object:
    """A built-in driver is stored as its class and the arguments of that."""
    if isinstance(value, tuple):
        return list(map(_driver_record, value))
    if not isinstance(value, Driver):
        return value
    if _DRIVERS.get(name := type(value).__name__) is not type(value):
        raise ValueError(
            f"cannot save a fit whose driver is a {name}, for code is never stored; fit without "
            "driver=, and give it to forecast"
        )
    fields = {x.name: _driver_record(getattr(value, x.name)) for x in dataclasses.fields(value)}
    return {"class": name, "fields": fields}


def _restore_driver(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_restore_driver, value))
    if not isinstance(value, dict):
        return value
    return _DRIVERS[value["class"]](**{k: _restore_driver(x) for k, x in value["fields"].items()})


def fit_record(fitted: FittedModel) -> Record:
    spec = fitted.spec
    return {
        "kind": "fit",
        "model": fitted.unbuilt or model_record(fitted.estimate.model),
        "estimate": fitted.estimate.record(),
        "data": data_record(fitted.data),
        "spec": {
            "diagonal": spec.keywords["diagonal"],
            **attributes(spec, _SPEC),
            "options": {name: _option_record(x) for name, x in spec.options.items()},
            "given": spec.model is not None,
            "periods": spec.periods,
            "driver": _driver_record(spec.driver),
            **attributes(spec, LATER),
        },
    }


def restore_estimate(model: Model, record: Record) -> Estimate:
    k = max(len(record["names"]), 1)
    require_shapes(record, params=(k,), cov=(k, k), free=(k,), loglik=(), converged=())
    if not all(isinstance(x, str) for x in (*record["names"], *record["warnings"])):
        raise ValueError("its names or warnings are not text")
    details = record.get("details", {})
    if not all(isinstance(x, np.ndarray) for x in details.values()):
        raise ValueError("its details are not arrays")
    if "lags" in details and (details["lags"].ndim != 2 or len(details["lags"]) != 3):
        raise ValueError("its profiles of the lags have the wrong shape")
    return Estimate(model, **record)


def restore_fit(record: Record, build: Callable[[Array], Model] | None) -> FittedModel:
    model, stored = restore_model(record["model"], build), record["spec"]
    parametric = "parametric" in record["model"]
    structure = None if parametric else model._structure()
    later: Record = {name: stored[name] for name in LATER if name in stored}
    later["lags"] = tuple(later.get("lags") or ()) or None
    if structure is None and not parametric and not stored["given"]:
        later["blank"] = model._starts_itself()
    spec = Specification(
        **{name: stored[name] for name in (*_SPEC, "options")},
        structure=structure,
        model=model if stored["given"] or structure is None else None,
        optimizer=None,
        periods=tuple(stored.get("periods") or ()) or None,
        driver=_restore_driver(stored.get("driver")),
        **later,
    )
    if build is not None:
        spec = dataclasses.replace(spec, mean=False)  # by now any mean is the model's own
    unbuilt = record["model"] if parametric and build is None else None
    estimate = restore_estimate(model, record["estimate"])
    fitted = FittedModel(estimate, restore_data(record["data"]), spec, unbuilt)
    law_of(fitted)  # so that a damaged law is found now
    return fitted
