"""Minus the exact or the restricted Gaussian log-likelihood of a row, and its derivatives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from carmajax.core.arrays import is_tracing
from carmajax.core.compiled import static
from carmajax.core.sizes import LONG, SHORT
from carmajax.core.types import Array
from carmajax.estimators.layout import Layout
from carmajax.estimators.objective.penalty import Penalty, Pull
from carmajax.estimators.objective.quantities import of_entry
from carmajax.estimators.search.arrays import ArrayProblem, Criterion
from carmajax.estimators.search.multistart import compressed
from carmajax.inference.scores import Derivatives, Residuals, along_each, standardised
from carmajax.likelihood import gaussian, streamed
from carmajax.likelihood.general import likelihood as general
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.steady import HEAD
from carmajax.linalg.scalars import in_forward_mode

# A fit filters up to so many columns of a design that only its profiles need, to share a program.
_SPARE_COLUMNS = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """The data of the objective, and which form of it is meant."""

    series: Series
    # One for the restricted likelihood and zero for the plain one, or None for that alone.
    restriction: Float[Array, ""] | None = None
    flat: tuple[bool, ...] = static(default=())  # the means and slopes that it integrates out
    pull: Pull | None = None

    def evaluate(self, layout: Layout, z: Array) -> tuple[Float[Array, ""], Innovations]:
        """Return `gaussian.evaluate` at z. A restricted one keeps the coefficients in z."""
        system, series = layout.system(z), layout.adjusted(z, self.series)
        if self.restriction is None and gaussian.is_streamed(system, series):
            return in_forward_mode(
                lambda z: streamed.evaluate(layout.system(z), layout.adjusted(z, self.series)), z
            )
        if self.restriction is None:
            return gaussian.evaluate(system, series)
        return general.evaluate(system, series, self.flat, self.restriction)


def fixed_target(problem: ArrayProblem, restricted: bool) -> Target:
    """Return the target of the one likelihood, with no room for a penalty."""
    if not restricted or not any(problem.flat):
        return Target(problem.series)
    return Target(problem.series.planned(steady=False, noisy=False), np.ones(()), problem.flat)


def profile_target(problem: ArrayProblem, restricted: bool) -> Target:
    """Return the target whose program serves both likelihoods, with any penalty on any quantity."""
    settings = (np.array(Penalty()), problem.cadence.rates, problem.continuous, problem.stationary)
    pull = Pull(np.array(False), of_entry(0), *settings)
    target = dataclasses.replace(fixed_target(problem, True), pull=pull)
    if target.restriction is None:
        return target
    return dataclasses.replace(target, restriction=np.array(float(restricted)))


def fit_target(problem: ArrayProblem, restricted: bool = False, wide: bool = False) -> Target:
    """Return the target of a fit: that of its profiles, unless that would be much slower.

    On a short series, only a `wide` search runs long enough to repay a program for error bars.
    """
    plan, short = problem.series.plan, len(problem.series.seen) <= SHORT
    fast = plan.steady or plan.limiting or (plan.noisy and (wide or not short))
    slower = fast or sum(problem.flat) > _SPARE_COLUMNS
    if is_tracing() or problem.optimizer is not None or (slower and not restricted):
        return fixed_target(problem, restricted)
    return profile_target(problem, restricted)


def loss(z: Float[Array, " k"], data: tuple[Layout, Target]) -> PyTree:
    """Return minus the log-likelihood for each row that was seen; with a pull, also what it met."""
    layout, target = data
    seen = target.series.seen
    rows, bounds = seen.any(axis=1).sum(), layout.penalty(z)
    value = compressed(-target.evaluate(layout, z)[0] / rows, seen.shape[1]) + bounds
    if target.pull is None:
        return value
    added, measured = target.pull.added(layout, z, rows)
    return value + added, measured._replace(bounds=measured.bounds + bounds)


def derivatives(
    layout: Layout,
    target: Target,
    count: Array,
    z: Float[Array, " k"],
    directions: Float[Array, "k f"],
) -> Derivatives:
    """Return everything that inference needs, from one forward pass over the gradient.

    The information is Σ (de de' / v + dv dv' / 2v²) over the innovations e with variances v. Its
    expectation is Fisher's, and it is singular wherever the model is not identified.
    The scores are those of the rows, for a restriction does not depend on the data.
    """
    series, weights = target.series, target.series.term_weights

    def negative(z: Array) -> tuple[Array, Innovations]:
        value, innovations = target.evaluate(layout, z)
        return -value, innovations

    def outputs(z: Array) -> tuple:
        gradient, innovations = jax.grad(negative, has_aux=True)(z)
        return gradient, innovations, layout.params(z)

    rows, columns = series.values.shape
    are_alike = series.plan.steady and series.regressors is None and rows > LONG

    def blocks(x: Array) -> Array:
        """A last axis of length d does not vectorise."""
        return x.reshape(rows // HEAD, -1)

    def along(direction: Array) -> tuple:
        (gradient, innovations, params), (bend, change, moved) = jax.jvp(
            outputs, (z,), (direction,)
        )
        if weights is not None:
            change = tuple(weights * x for x in change[:2])
        residuals = standardised(*jax.tree.map(blocks, (innovations[:2], change[:2])))
        spread = residuals.spread
        if are_alike:  # so one block stands for all after the head
            spread = spread[:2] * jnp.sqrt(jnp.array([[1.0], [series.rows / HEAD - 1]]))
        value = -innovations.loglik(series.seen)
        if innovations.counted is not None:
            value -= layout.uncounted(z, jnp.sum(series.seen & ~innovations.counted, axis=0))
        shared = (
            value,
            gradient,
            params,
            residuals.white,
            None if are_alike else innovations.variances,
        )
        return shared, (bend, moved, residuals.scores(columns), residuals.error, spread)

    blank = (z[0], z, z, blocks(series.values), None if are_alike else series.values)
    point, (bend, moved, scores, error, spread) = along_each(along, directions, blank, rows)
    value, gradient, params, white, variances = point
    terms = Residuals(white, error, spread)
    # The information holds each weight once.
    informing = terms if weights is None else terms.weighted(blocks(weights) ** -0.5)
    hessian = bend @ directions
    return Derivatives(
        -value,
        params,
        moved.T,
        gradient @ directions,
        (hessian + hessian.T) / 2,
        informing.information(),
        scores.T,
        white.reshape(rows, columns),
        variances,
        None if are_alike else jax.tree.map(lambda x: x.reshape(*x.shape[:-2], rows, -1), terms),
    )


def criterion(problem: ArrayProblem, restricted: bool = False) -> Criterion:
    """Return what QML minimises, or REML."""
    targets = fit_target(problem, restricted), fixed_target(problem, restricted)
    return Criterion(loss, derivatives, *targets)
