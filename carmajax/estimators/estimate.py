"""An estimate in the user's units, with its covariance and what is doubtful about it."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Order, Record
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.status import Status
from carmajax.estimators.warnings import in_words, phase_warnings
from carmajax.inference.sandwich import HESSIAN
from carmajax.inference.wald import standard_errors
from carmajax.models.base import Model

_STORED = (
    "names",
    "params",
    "cov",
    "cov_type",
    "free",
    "loglik",
    "converged",
    "warnings",
    "slopes",
    "jitter",
    "details",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator returns, in the user's units."""

    model: Model
    names: list[str]  # the model's parameters, then any slopes and jitter
    params: Float[np.ndarray, " m"]
    cov: Float[np.ndarray, "m m"]  # zero for a fixed parameter, NaN for an undetermined one
    cov_type: str
    free: Bool[np.ndarray, " m"]
    loglik: float
    converged: bool
    warnings: list[str]
    slopes: Float[np.ndarray, "k d"]
    jitter: Float[np.ndarray, " d"]  # variances; zero if not fitted
    details: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # the estimator's own

    @property
    def stderr(self) -> Float[np.ndarray, " m"]:
        return standard_errors(self.cov)

    def record(self) -> Record:
        """Everything but the model, as saved fits and checkpoints store it."""
        return {name: getattr(self, name) for name in _STORED}

    def warned(self, warnings: list[str]) -> "Estimate":
        return dataclasses.replace(self, warnings=self.warnings + warnings)

    def free_index(self, name: str) -> int:
        """The position of a parameter that was estimated."""
        if name not in self.names:
            raise ValueError(f"{name!r} is not a parameter; they are {', '.join(self.names)}")
        if not self.free[self.names.index(name)]:
            raise ValueError(f"{name!r} was fixed in this fit, so it has no uncertainty")
        return self.names.index(name)


def model_at(template: Model, params: Array, means: int) -> Model:
    """The model of a fit's `params`, in which the template's own are followed by so many means."""
    size = len(template.param_names)
    if not means:
        return template.with_params(params[:size])
    structure = template._structure()
    if structure is None:
        return template.with_params(params[:size])._with_mean(params[size : size + means])
    return structure.example(means, with_mean=True).with_params(params[: size + means])


class Naming(NamedTuple):
    """What turns an `Outcome` into an `Estimate`."""

    template: Model
    names: tuple[str | None, ...]  # of `Layout.params`
    size: int  # how many of them are the template's
    columns: int
    jitter: bool
    fixed: Collection[str]
    cov_type: str
    cancelled: Order  # the order with one pole and one zero fewer

    @classmethod
    def of(cls, problem: Problem) -> "Naming":
        layout, own = problem.layout, problem.relaxed or problem.layout.coordinates
        sizes = (own.size, len(layout.units.scale), layout.jitter)
        settings = (problem.fixed, problem.cov_type, own.simpler_order or ())
        return cls(problem.template, problem.names, *sizes, *settings)

    @property
    def named(self) -> Bool[np.ndarray, " k"]:
        return np.array([name is not None for name in self.names])

    def model(self, params: Array) -> Model:
        """From the parameters that have names."""
        return model_at(self.template, params, self.columns * (self.names[self.size] is not None))


def describe(outcome: Outcome, naming: Naming, rows: int) -> Estimate:
    """Name the results, and say in words what the status flags."""
    named, columns, status = naming.named, naming.columns, Status(int(outcome.status))
    params, names = np.array(outcome.params), [name for name in naming.names if name is not None]
    last = len(params) - columns * naming.jitter
    model = naming.model(params[named])
    return Estimate(
        model,
        names,
        params[named],
        np.array(outcome.cov)[np.ix_(named, named)],
        "hessian" if outcome.grounds.fallback == HESSIAN else naming.cov_type,
        np.array([name not in naming.fixed for name in names]),
        float(outcome.loglik),
        Status.NOT_CONVERGED not in status,
        in_words(status, outcome.grounds, model, naming.names, naming.cancelled),
        params[naming.size + columns : last].reshape(-1, columns),
        params[last:] if naming.jitter else np.zeros(columns),
        {} if outcome.flags is None else {"outliers": np.array(outcome.flags[:rows])},
    )


def described(problem: Problem, outcome: Outcome) -> Estimate:
    """`describe`, on the host, where an outcome that is not valid is an error."""
    if outcome.status & Status.INVALID:
        require_optima([])
    estimate = describe(outcome, Naming.of(problem), len(problem.sample.values))
    if problem.relaxed is None:
        return estimate
    return estimate.warned(phase_warnings(estimate.model, float(problem.layout.units.time)))
