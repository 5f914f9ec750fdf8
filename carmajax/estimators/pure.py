"""A whole fit as one function of arrays, and its derivatives in the data."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.compiled import compiled, on_each_shard
from carmajax.core.lanes.loops import greatest
from carmajax.core.lanes.members import as_member
from carmajax.core.sizes import SHORT
from carmajax.core.types import Array
from carmajax.data.rows import Rows
from carmajax.data.standard import is_informative
from carmajax.estimators.methods.table import METHODS, Pure
from carmajax.estimators.outcome import Outcome, Pilot
from carmajax.estimators.preparation import make_problem, naming_of
from carmajax.estimators.problem import Problem
from carmajax.estimators.specification import Specification
from carmajax.estimators.status import Status, flagged
from carmajax.inference.wald import standard_errors
from carmajax.models.base import Model

# The search must reach rates of this many times the inverse of a short step.
_REACH = 30.0
# Beyond so many rows the steady-state filter repays the compilation of a second fit.
_WORTH_TWO_FITS = 1024


class PureFit(NamedTuple):
    """The result of `estimate`."""

    model: Model
    params: Float[Array, "*batch m"]
    stderr: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"]
    loglik: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


def _pure(spec: Specification) -> Pure:
    pure = METHODS[spec.method].pure
    assert pure is not None
    return pure


def solve(spec: Specification, rows: Rows) -> Outcome:
    """Standard units, starts, search, convergence check, covariance and status. To be traced."""
    problem = make_problem(spec, rows)
    outcome, sample = _pure(spec).solve(problem), problem.sample
    offset: Array = np.zeros(rows.values.shape[1], dtype=bool)
    level = spec.mean or problem.template._space().mean is not None or sample.regressors is not None
    if sample.stationary and spec.initial == "stationary" and not level:
        # The values are measured from zero.
        offset = 2 * jnp.nanmean(sample.values, axis=0) ** 2 > jnp.nanmean(sample.values**2, axis=0)
    status = outcome.status | flagged(
        invalid=~is_informative(rows, sum(problem.arrays.free), spec.jitter or spec.full_jitter),
        precision=sample.rates.fastest * sample.spacing[0] < _REACH,
        mean=offset.any(),
        search=spec.reads_first_rows,  # the host checks them
    )
    invalid = (status & int(Status.INVALID)) > 0
    params, cov, loglik = (jnp.where(invalid, np.nan, x) for x in outcome[:3])
    status = jnp.where(invalid, int(Status.INVALID | Status.NOT_CONVERGED), status).astype(int)
    evidence = outcome.evidence._replace(offset=offset)
    return outcome._replace(params=params, cov=cov, loglik=loglik, status=status, evidence=evidence)


class _Solution(NamedTuple):
    params: Array
    loglik: Array
    z: Array
    stderr: Array
    cov: Array
    inverse_hessian: Array
    status: Array
    pilot: Pilot | None


def _solved(spec: Specification, rows: Rows) -> _Solution:
    x = solve(spec, rows)
    return _Solution(
        x.params, x.loglik, x.z, standard_errors(x.cov), x.cov, x.inverse_hessian, x.status, x.pilot
    )


def _by_gaps(spec: Specification, rows: Rows) -> _Solution:
    """Return the solution by the steady-state filter, if the values turn out to have no gaps."""
    whole = dataclasses.replace(rows, gapless=True)
    has_gaps = rows.seen.sum() < rows.count * rows.values.shape[1]
    return lax.cond(
        greatest(has_gaps | (rows.count <= SHORT)),
        lambda: _solved(spec, rows),
        lambda: _solved(spec, whole),
    )


def _shapes(spec: Specification, problem: Problem) -> _Solution:
    """Return the shapes of `_solved`, which would take seconds to trace."""
    vector, number = np.zeros(len(problem.names)), np.zeros(())
    matrix = np.diag(vector)
    pilot = Pilot(vector, matrix, number) if _pure(spec).has_pilot(problem) else None
    blank = _Solution(vector, number, vector, vector, matrix, matrix, np.zeros((), int), pilot)
    return jax.eval_shape(lambda: blank)


@jax.custom_jvp
def _solution(spec: Specification, rows: Rows) -> _Solution:
    problem = make_problem(spec, rows)  # only for its form; the compiler drops its arrays
    _pure(spec).require(problem)
    regular = rows.step is not None and rows.errors.ndim == 1 and problem.sample.on_stationary_path
    undecided = regular and not rows.gapless and spec.method == "qml" and problem.piece == 1
    function = _by_gaps if undecided and len(rows.values) > _WORTH_TWO_FITS else _solved
    return as_member(function, _shapes(spec, problem), problem.piece, spec, rows)


def _unknown(like: Array, change: Array) -> Array:
    """A tangent that is NaN, but that spoils no gradient which does not pass through it."""
    return lax.custom_linear_solve(
        lambda x: x,
        jnp.broadcast_to(change.sum(), like.shape),
        lambda _, x: x * np.nan,
        lambda _, x: jnp.where(x == 0, 0.0, np.nan),
    )


@_solution.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[_Solution, _Solution]:
    """The objective's gradient g stays zero, so z moves by -H^-1 dg."""
    (spec, rows), moves = primals, tangents[1]
    solution, criteria = _solution(spec, rows), _pure(spec).criteria
    assert criteria is not None

    def posed(rows: Rows) -> Problem:
        return _pure(spec).posed(make_problem(spec, rows), solution.pilot)

    def gradient(rows: Rows) -> Array:
        problem = posed(rows)
        return jax.grad(lambda z: criteria(problem, z)[0])(solution.z)

    def results(rows: Rows, z: Array) -> tuple[Array, Array]:
        problem = posed(rows)
        return problem.layout.params(z), criteria(problem, z)[1]

    step = -solution.inverse_hessian @ jax.jvp(gradient, (rows,), (moves,))[1]
    known = jax.jvp(results, (rows, solution.z), (moves, step))[1]
    unknown = (solution.stderr, solution.cov, solution.inverse_hessian, solution.pilot)
    *errors, pilot = jax.tree.map(lambda x: _unknown(x, step), unknown)
    return solution, _Solution._make(
        (*known, step, *errors, np.zeros((), jax.dtypes.float0), pilot)
    )


def _named(spec: Specification, rows: Rows) -> PureFit:
    solution = _solution(spec, rows)
    naming = naming_of(spec, rows)
    named, converged = naming.named, (solution.status & int(Status.NOT_CONVERGED)) == 0
    params, cov = solution.params[named], solution.cov[np.ix_(named, named)]
    errors = solution.stderr[named]
    return PureFit(
        naming.model(params)._shown(),
        params,
        errors,
        cov,
        solution.loglik,
        converged,
        solution.status,
    )


@compiled
def pure_fit(spec: Specification, rows: Rows) -> PureFit:
    return on_each_shard(_named, spec, rows)
