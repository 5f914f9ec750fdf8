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
from carmajax.estimators.checks.peaks import Peak, peaks_of
from carmajax.estimators.estimate import Estimate, Naming, bare_estimate, searched_periods
from carmajax.estimators.fit import completed, fitting, is_decisive
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.methods import qml
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.search.solution import Optima
from carmajax.estimators.specification import Specification
from carmajax.models.base import Model, Structure
from carmajax.models.roots import NARROW

T = TypeVar("T", covariant=True)
Specifications = dict[Order, Specification]


class Candidate(NamedTuple, Generic[T]):
    loglik: float
    parameters: int
    finish: Callable[[], T]  # the whole fit, which most orders are never asked for
    peaks: Callable[[], list[Peak]] = list  # its oscillations, narrow or not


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


def _settled(spec: Specification, data: Observations, optima: Optima) -> FittedModel:
    estimate = run(qml.settle(make_problem(spec, data), optima.narrowed()))
    return FittedModel(completed(estimate, spec, data), data, spec)


def _oscillations(fitted: FittedModel) -> list[Peak]:
    """Broad ones of several series may show only jointly, and are not weighed."""
    return peaks_of(fitted, 0.5 if fitted.data.values.shape[1] == 1 else NARROW)


def _rough_peaks(spec: Specification, data: Observations, optima: Optima) -> list[Peak]:
    """Of an optimum that is not finished, for that would compile a program for its order."""
    problem = make_problem(spec, data)
    if not problem.sample.oscillates:
        return []
    params = problem.layout.params(optima.narrowed().solutions[0].z)
    estimate = bare_estimate(params, Naming.of(problem))
    estimate.details["periods"] = searched_periods(
        problem.sample.cadence, problem.layout.units.time
    )
    return _oscillations(FittedModel(estimate, data, spec))


def _in_one_search(
    specs: Specifications, data: Observations
) -> dict[Order, Candidate[FittedModel]]:
    """The search for the highest order passes through the others, in one compiled program."""
    problem = make_problem(specs[max(specs)], data)
    optima = run(qml.explore(problem, every_order=True)).orders
    if problem.sample.cadence.is_folded:
        unfolded = {x: dataclasses.replace(spec, unfolded=True) for x, spec in specs.items()}
        beyond = run(qml.explore(make_problem(unfolded[max(specs)], data), every_order=True)).orders
        values = (float(x[max(specs)].solutions[0].value) for x in (optima, beyond))
        if is_decisive(*(-problem.sample.nobs * x for x in values)):
            specs, optima = unfolded, beyond
    return {
        order: Candidate(
            problem.log_jacobian - problem.sample.nobs * float(optima[order].solutions[0].value),
            len(spec.template(data.values.shape[1]).param_names) + int(problem.free_extras.sum()),
            partial(_settled, spec, data, optima[order]),
            partial(_rough_peaks, spec, data, optima[order]),
        )
        for order, spec in specs.items()
    }


def _neighbours(order: Order, lower: Iterable[Estimate], step: float) -> Iterator[Model]:
    """Each fit of an order one step lower, as a model of this order."""
    for estimate in lower:
        # A degenerate lower fit has no such form, and is no good start.
        with contextlib.suppress(ValueError):
            yield from estimate.model._shown()._with_mean(None)._raised(order, step)


def _one_by_one(specs: Specifications, data: Observations) -> dict[Order, Candidate[FittedModel]]:
    estimates: dict[Order, Estimate] = {}
    step = float(np.median(np.diff(np.unique(data.axis))))
    for order, spec in specs.items():
        estimates[order] = run(
            fitting(spec, data, list(_neighbours(order, estimates.values(), step)))
        )
    fits = {order: partial(FittedModel, x, data, specs[order]) for order, x in estimates.items()}
    return {
        order: Candidate(
            x.loglik, int(x.free.sum()), fits[order], partial(_oscillations, fits[order]())
        )
        for order, x in estimates.items()
    }


def _by_plain_likelihood(
    specs: Specifications, data: Observations, scored: Observations
) -> dict[Order, Candidate[FittedModel]]:
    """Return each order's plain likelihood of the `scored` data, and its own fit of the data."""
    plain = {
        order: dataclasses.replace(x, method="qml", options={}, driver=None)
        for order, x in specs.items()
    }
    return {
        order: x._replace(finish=partial(_fitted, specs[order], data))
        for order, x in _one_by_one(plain, scored).items()
    }


def _on_kept_values(
    specs: Specifications, data: Observations
) -> dict[Order, Candidate[FittedModel]]:
    """Fits that flag different values do not compare, so the largest order's flags serve all."""
    kept = _fitted(list(specs.values())[-1], data).kept
    masked = dataclasses.replace(data, values=np.where(kept, data.values, np.nan))
    return _by_plain_likelihood(specs, data, masked)


def compare_orders(
    spec: Specification, data: Observations, orders: list[Order]
) -> dict[Order, Candidate[FittedModel]]:
    """`spec` at each of its family's `orders`, which rise."""
    assert spec.structure is not None
    family = spec.structure.family
    asked = {x: dataclasses.replace(spec, structure=Structure(family, x)) for x in orders}
    if len(orders) > 1:  # a single state cannot oscillate, in any range
        for order, of_order in asked.items():
            if len(of_order.template(data.values.shape[1])._system().dynamics) == 1:
                asked[order] = dataclasses.replace(of_order, periods=None)
    if spec.start == "free":
        raise ValueError(
            'with initial="free" each order leaves out another number of values, so their '
            'likelihoods do not compare; use initial="conditional"'
        )
    specs = _feasible(asked, data)
    if METHODS[spec.method].robust:
        return _on_kept_values(specs, data)
    if spec.method in ("weighted", "non_gaussian"):  # their Gaussian likelihoods are no maxima
        return _by_plain_likelihood(specs, data, data)
    plain = spec.method == "qml" and spec.starts is None and set(spec.fixed) <= {"mean", "jitter"}
    plain &= data.has_points and spec.initial == "stationary" and not (spec.lags or spec.added)
    plain &= "steady_state" not in spec.options
    together = plain and family._searches_lower_orders and len(specs) == len(orders)
    return (_in_one_search if together else _one_by_one)(specs, data)
