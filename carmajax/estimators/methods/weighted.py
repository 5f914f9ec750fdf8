"""Quasi-maximum likelihood with each term weighted by its kurtosis; see `inference.terms.kurtosis`.

A pilot fit, whose weights come from the gaps alone, gives the weights of the fit itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from carmajax.core.arrays import to_host
from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array, Scalar
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods import qml
from carmajax.estimators.outcome import Outcome, Pilot
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.status import UNSETTLED, Status
from carmajax.inference.terms.kurtosis import Weighting, pilot_weights, weighting
from carmajax.likelihood.gaussian import innovations
from carmajax.likelihood.series import Series


@compiled
def weighting_at(
    layout: Layout, series: Series, z: Array, cumulant: Scalar | None = None
) -> Weighting:
    """Return the weights that the model at z and its innovations call for."""
    system, series = layout.system(z), layout.adjusted(z, series)
    errors, variances, *_ = innovations(system, series)
    return weighting(system, series, errors * lax.rsqrt(variances), variances, cumulant)


def with_weights(problem: Problem, weights: Float[Array, "n d"]) -> Problem:
    """`weights` may have the padding of a series."""
    sample = problem.sample
    return problem.replace(sample=sample.replace(term_weights=weights[: len(sample.values)]))


def require(problem: Problem) -> None:
    if not problem.sample.continuous:
        raise ValueError(
            'method="weighted" needs a model in continuous time, for its weights come from the '
            'gaps; use method="qml"'
        )


def has_pilot(problem: Problem) -> bool:
    """Complete regular rows have equal weights, and need none."""
    return not problem.sample.complete


def solve(problem: Problem) -> Outcome:
    """Return the whole compiled fit of a traced problem. One loop serves both of its fits."""
    require(problem)
    if not has_pilot(problem):
        return qml.solve(problem)
    series = problem.sample.series

    def fit(weights: Array, _: None) -> tuple[Array, tuple[Outcome, Scalar]]:
        outcome = qml.solve(with_weights(problem, weights))
        following = weighting_at(problem.layout, series, outcome.z)
        return following.weights, (outcome, following.cumulant)

    both, cumulants = lax.scan(fit, pilot_weights(series), length=2)[1]
    first, last = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    pilot = Pilot(first.z, first.inverse_hessian, jnp.asarray(cumulants)[0])
    return last._replace(status=last.status | (first.status & UNSETTLED), pilot=pilot)


def posed(problem: Problem, pilot: Pilot | None) -> Problem:
    """Return the problem with its last weights, which move with the data as the pilot fit does."""
    if pilot is None:
        return problem
    series = problem.sample.series.planned(trimmed=False)
    first = with_weights(problem, pilot_weights(series))
    gradient = jax.grad(lambda z: qml.criteria(first, z)[0])(pilot.z)
    z = pilot.z - pilot.inverse_hessian @ (gradient - lax.stop_gradient(gradient))
    return with_weights(problem, weighting_at(problem.layout, series, z).weights)


def estimate(problem: Problem) -> Task[Estimate]:
    """Return the minimum of the weighted objective."""
    require(problem)
    if not has_pilot(problem):
        return (yield from qml.estimate(problem))
    problem, series = problem.replace(early=None), problem.sample.series
    yield [Call(weighting_at, (problem.layout, series, np.zeros(len(problem.names))), ahead=True)]
    first = yield from qml.maximised(with_weights(problem, pilot_weights(to_host(series))))
    if first.status & Status.INVALID:
        require_optima([])
    (following,) = yield [Call(weighting_at, (problem.layout, series, first.z))]
    problem = with_weights(problem, following.weights)
    last = yield from qml.maximised(problem)
    pilot = Pilot(first.z, first.inverse_hessian, following.cumulant)
    return described(problem, last._replace(pilot=pilot))
