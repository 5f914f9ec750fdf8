"""An estimate in the user's units, with its covariance and what is doubtful about it."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Order, Record, Scalar
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.problem import Problem
from carmajax.estimators.remedies import Remedies
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.status import Status
from carmajax.estimators.warnings import OUT_OF_BAND, in_words, phase_warnings
from carmajax.inference.sandwich import HESSIAN
from carmajax.inference.wald import standard_errors
from carmajax.models.base import Model
from carmajax.models.cadence import Cadence
from carmajax.models.roots import is_coherent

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
    status: int = 0  # see `Status`; it is not stored
    unchecked: bool = False  # whether it has a narrow peak, of which the warnings say nothing yet
    folded: bool = False  # see `Cadence.is_folded`
    # Whether it has a coherent oscillation, or leaves a line in its residuals.
    has_line: bool = False
    white: Float[np.ndarray, "n d"] | None = None  # see `Outcome`; it is not stored

    def __post_init__(self) -> None:
        # Results hand these out, and a change to them would not reach the model.
        for array in (self.params, self.cov):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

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
    oscillates: bool
    remedies: Remedies

    @classmethod
    def of(cls, problem: Problem) -> "Naming":
        layout, family = problem.layout, problem.family
        return cls(
            problem.template,
            problem.names,
            family.size,
            len(layout.units.scale),
            layout.jitter,
            problem.fixed,
            problem.cov_type,
            family.simpler_order or (),
            problem.sample.oscillates,
            problem.remedies,
        )

    @property
    def named(self) -> Bool[np.ndarray, " k"]:
        return np.array([name is not None for name in self.names])

    def model(self, params: Array) -> Model:
        """From the parameters that have names."""
        return model_at(self.template, params, self.columns * (self.names[self.size] is not None))


def bare_estimate(params: Array, naming: Naming) -> Estimate:
    """At `Layout.params`, with nothing known of its errors or its doubts."""
    named, columns, params = naming.named, naming.columns, np.array(params)
    names, last = [x for x in naming.names if x is not None], len(params) - columns * naming.jitter
    return Estimate(
        naming.model(params[named]),
        names,
        params[named],
        np.full((len(names),) * 2, np.nan),
        naming.cov_type,
        np.array([name not in naming.fixed for name in names]),
        np.nan,
        False,
        [],
        params[naming.size + columns : last].reshape(-1, columns),
        params[last:] if naming.jitter else np.zeros(columns),
    )


def searched_periods(cadence: Cadence, time: Scalar) -> Float[np.ndarray, " 3"]:
    """The shortest, the longest, and the step of a grid on which they have aliases, or zero."""
    lowest, highest, fold = map(float, cadence.band)
    shortest = 2 * np.pi / min(highest, float(cadence.rates.nyquist))
    return float(time) * np.array(
        [shortest, 2 * np.pi / lowest if lowest > 1e-299 else np.inf, np.pi / fold]
    )


def describe(outcome: Outcome, naming: Naming, rows: int) -> Estimate:
    """Name the results, and say in words what the status flags."""
    named, status, evidence = naming.named, Status(int(outcome.status)), outcome.evidence
    bare, details = bare_estimate(outcome.params, naming), {}
    if outcome.flags is not None:
        details["outliers"] = np.array(outcome.flags[:rows])
    if outcome.rivals is not None and (exist := np.isfinite(outcome.rivals).all(axis=1)).any():
        details["rivals"] = np.array(outcome.rivals)[exist][:, named]
    if outcome.pilot is not None:
        details["cumulant"] = np.array(outcome.pilot.cumulant * evidence.time)
    if naming.oscillates:
        details["periods"] = searched_periods(evidence.cadence, evidence.time)
    has_line = Status.LINE in status or is_coherent(evidence.poles.values, evidence.cadence.step)
    return dataclasses.replace(
        bare,
        cov=np.array(outcome.cov)[np.ix_(named, named)],
        cov_type="hessian" if evidence.fallback >= HESSIAN else naming.cov_type,
        loglik=float(outcome.loglik),
        converged=Status.NOT_CONVERGED not in status,
        warnings=in_words(
            status, evidence, bare.model, naming.names, naming.cancelled, naming.remedies
        ),
        details=details,
        status=int(status & ~Status.SEARCH),
        unchecked=Status.PEAK in status,
        folded=bool(evidence.cadence.is_folded and "periods" in details),
        has_line=bool(has_line),
        white=None if outcome.white is None else np.asarray(outcome.white),
    )


def described(problem: Problem, outcome: Outcome) -> Estimate:
    """`describe`, on the host, where an outcome that is not valid is an error."""
    if outcome.status & Status.INVALID:
        require_optima([])
    estimate = describe(outcome, Naming.of(problem), len(problem.sample.values))
    if not problem.in_band(outcome.z):
        estimate = estimate.warned([OUT_OF_BAND])
    if problem.relaxed is None:
        return estimate
    return estimate.warned(phase_warnings(estimate.model, float(problem.layout.units.time)))
