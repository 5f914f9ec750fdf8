"""Fits of several orders, scored so that they compare."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from carmajax.core.tasks import run
from carmajax.core.types import Order
from carmajax.data.observations import Observations
from carmajax.data.standard import TooFewObservations
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fit import fitting, with_data_warnings
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.methods import qml
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.specification import Specification
from carmajax.models.base import Model, Structure
from carmajax.models.starts.search import Optima

T = TypeVar("T", covariant=True)
Specifications = dict[Order, Specification]


class Candidate(NamedTuple, Generic[T]):
    loglik: float
    parameters: int
    finish: Callable[[], T]  # the whole fit, which most orders are never asked for


def _feasible(specs: Specifications, data: Observations) -> Specifications:
    """Those that the data are long enough for."""
    kept: Specifications = {}
    for order, spec in specs.items():
        try:
            make_problem(spec, data)
        except TooFewObservations:
            if not kept:
                raise
        else:
            kept[order] = spec
    return kept


def _fitted(spec: Specification, data: Observations) -> FittedModel:
    return FittedModel(run(fitting(spec, data)), data, spec)


def _settled(spec: Specification, data: Observations, found: Optima) -> FittedModel:
    estimate = run(qml.settle(make_problem(spec, data), found.narrowed()))
    return FittedModel(with_data_warnings(estimate, spec, data), data, spec)


def _in_one_search(
    specs: Specifications, data: Observations
) -> dict[Order, Candidate[FittedModel]]:
    """The search for the highest order passes through the others, in one compiled program."""
    problem = make_problem(specs[max(specs)], data)
    found = run(qml.explore(problem, every_order=True)).orders
    return {
        order: Candidate(
            problem.log_jacobian - problem.sample.nobs * float(found[order].solutions[0].value),
            len(spec.template(data.values.shape[1]).param_names) + int(problem.free_extras.sum()),
            partial(_settled, spec, data, found[order]),
        )
        for order, spec in specs.items()
    }


def _neighbours(order: Order, lower: Iterable[Estimate], step: float) -> Iterator[Model]:
    """Each fit of an order one step lower, as a model of this order."""
    for estimate in lower:
        # A degenerate lower fit has no such form, and is no good start.
        with contextlib.suppress(ValueError):
            yield from estimate.model._with_mean(None)._raised(order, step)


def _one_by_one(specs: Specifications, data: Observations) -> dict[Order, Candidate[FittedModel]]:
    found: dict[Order, Estimate] = {}
    step = float(np.median(np.diff(np.unique(data.times))))
    for order, spec in specs.items():
        found[order] = run(fitting(spec, data, list(_neighbours(order, found.values(), step))))
    return {
        order: Candidate(x.loglik, int(x.free.sum()), partial(FittedModel, x, data, specs[order]))
        for order, x in found.items()
    }


def _on_kept_values(
    specs: Specifications, data: Observations
) -> dict[Order, Candidate[FittedModel]]:
    """Fits that flag different values do not compare, so the largest order's flags serve all."""
    kept = _fitted(list(specs.values())[-1], data).kept
    masked = dataclasses.replace(data, values=np.where(kept, data.values, np.nan))
    plain = {order: dataclasses.replace(x, method="qml", options={}) for order, x in specs.items()}
    return {
        order: x._replace(finish=partial(_fitted, specs[order], data))
        for order, x in _one_by_one(plain, masked).items()
    }


def compare_orders(
    spec: Specification, data: Observations, orders: list[Order]
) -> dict[Order, Candidate[FittedModel]]:
    """`spec` at each of its family's `orders`, which rise."""
    assert spec.structure is not None
    family = spec.structure.family
    asked = {x: dataclasses.replace(spec, structure=Structure(family, x)) for x in orders}
    specs = _feasible(asked, data)
    if METHODS[spec.method].robust:
        return _on_kept_values(specs, data)
    plain = spec.method == "qml" and spec.starts is None and set(spec.fixed) <= {"mean", "jitter"}
    together = plain and family._searches_lower_orders and len(specs) == len(orders)
    return (_in_one_search if together else _one_by_one)(specs, data)
