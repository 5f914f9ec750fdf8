"""The law that a fit keeps: how it gets into the estimate's details, and out again."""

import dataclasses

import numpy as np

from carmajax.estimators.drivers.densities import Ranks
from carmajax.estimators.drivers.families import FAMILIES, only
from carmajax.estimators.drivers.innovations import Innovations
from carmajax.estimators.drivers.joint import jointly
from carmajax.estimators.drivers.law import Law, innovations_law
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.specification import Specification
from carmajax.models.base import Model
from carmajax.simulation.driver import Driver, dimension, require_law

_PREFIX = "the driver: "


def require_usable(spec: Specification, model: Model) -> None:
    """Refuse, before any search, a driver that such a model cannot be fitted with."""
    if isinstance(spec.driver, Driver):
        require_law(spec.driver, model._space()._noise_loading().shape[1])
    elif spec.driver and spec.method == "non_gaussian" and FAMILIES[spec.driver].has_edge:
        raise ValueError(
            f'method="non_gaussian" takes no driver={spec.driver!r}, whose densities have an edge '
            'or an atom; use "nig" or "jump_diffusion", or method="qml"'
        )


def with_law(fitted: FittedModel) -> Estimate:
    """Return the estimate with the law that its specification asks for."""
    estimate, asked = fitted.estimate, fitted.spec.driver
    if fitted.spec.method == "non_gaussian":
        assert asked is not None
        estimate, law = jointly(fitted, FAMILIES[asked] if isinstance(asked, str) else only(asked))
    elif isinstance(asked, str):
        law = innovations_law(
            FAMILIES[asked], Innovations(fitted).values(), int(estimate.free.sum())
        )
    else:
        return estimate
    numbers = {
        "driver": law.shape,
        "driver_stderr": law.stderr,
        "driver_loglik": np.array(law.loglik),
    }
    estimate = dataclasses.replace(estimate, details=estimate.details | numbers)
    return estimate.warned([_PREFIX + text for text in law.warnings])


def driver_of(fitted: FittedModel) -> Driver | None:
    asked = fitted.spec.driver
    if not isinstance(asked, str):
        return asked
    return FAMILIES[asked].build(fitted.estimate.details["driver"], np.eye(1))


def law_warnings(estimate: Estimate) -> list[str]:
    return [text for text in estimate.warnings if text.startswith(_PREFIX)]


def law_of(fitted: FittedModel) -> Law | None:
    """Return what was estimated of it, if anything was."""
    estimate, asked, driver = fitted.estimate, fitted.spec.driver, driver_of(fitted)
    if driver is None or "driver" not in estimate.details:
        return None
    shape, stderr = estimate.details["driver"], estimate.details["driver_stderr"]
    named = FAMILIES[asked].named(shape, np.eye(1)) if isinstance(asked, str) else {}
    warnings = [x.removeprefix(_PREFIX) for x in law_warnings(estimate)]
    facts = (
        float(estimate.details.get("driver_loglik", np.nan)),
        int(estimate.free.sum()) + len(shape),
    )
    return Law(shape, driver, list(named), np.array(list(named.values())), stderr, warnings, *facts)


def ranks_of(fitted: FittedModel, driver: Driver) -> Ranks:
    return Innovations(fitted, dimension(driver)).values().ranks(driver)
