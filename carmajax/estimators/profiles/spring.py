"""The compiled steps of a profile.

A spring pulls a quantity towards a target. Wherever the search then rests is a point of the
profile, and the spring's force is its slope, so no constraint must be met exactly.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import kept
from carmajax.core.types import Array, Scalar
from carmajax.estimators.methods import reml
from carmajax.estimators.profiles import quantities
from carmajax.estimators.profiles.quantities import Quantity
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.optimiser import descend
from carmajax.inference.scores import linearise
from carmajax.likelihood.gaussian import innovations
from carmajax.likelihood.series import Innovations

Value = Callable[[ArrayProblem, Quantity, Array], Scalar]
_TOLERANCE = 1e-6


class Spring(NamedTuple):
    """It acts on u = asinh((quantity - origin) / scale), so that few steps reach very far.

    On the way to zero, a quantity is first replaced by asinh(quantity / tiny), like a logarithm.
    """

    origin: float = 0.0
    scale: float = 1.0
    tiny: float = 0.0
    target: float = 0.0
    stiffness: float = 0.0

    def place(self, x: Scalar) -> Scalar:
        xp = backend(x, self)
        logarithm = xp.arcsinh(x / xp.where(self.tiny > 0, self.tiny, 1.0))
        return xp.arcsinh((xp.where(self.tiny > 0, logarithm, x) - self.origin) / self.scale)

    def value(self, place: float) -> float:
        x = self.origin + self.scale * np.sinh(place)
        return float(self.tiny * np.sinh(x) if self.tiny else x)


class Point(NamedTuple):
    z: np.ndarray
    metric: np.ndarray  # for the objective of one row
    height: np.ndarray  # minus the log-likelihood, with the walls
    walls: np.ndarray
    value: np.ndarray  # of the quantity
    gradient: np.ndarray  # of the quantity
    converged: np.ndarray


def _further_walls(problem: ArrayProblem, z: Array) -> Scalar:
    """Coordinates that may leave the valid models are stopped where the others are."""
    if not (problem.layout.coordinates.may_alias and problem.stationary):
        return 0.0
    decays, limits = jnp.log(jnp.abs(quantities.rates(problem, z).real)), problem.cadence.rates
    below, above = jnp.log(limits.slowest) - decays, decays - jnp.log(limits.fastest)
    return jnp.sum(jnp.maximum(below, 0.0) ** 2 + jnp.maximum(above, 0.0) ** 2)


def pulled(
    value: Value,
    problem: ArrayProblem,
    quantity: Quantity,
    settings: Float[Array, " 5"],
    z: Array,
    metric: Array,
    budget: Array,
) -> Point:
    spring, count = Spring._make(settings), problem.nobs
    own = jax.jit(jax.value_and_grad(partial(value, problem, quantity)))

    def energy(x: Array) -> Array:
        return jnp.asarray(0.5 * spring.stiffness * (spring.place(x) - spring.target) ** 2)

    def objective(z: Array) -> Array:
        x, slope = own(jax.lax.stop_gradient(z))
        x += jnp.sum(slope * (z - jax.lax.stop_gradient(z)))
        likelihood = reml.loss(z, (problem.layout, problem))
        return likelihood + _further_walls(problem, z) + energy(x) / count

    # Along the quantity, the curvature is the spring's.
    x, slope = own(z)
    slope *= jax.grad(spring.place)(x)
    moved, variance = metric @ slope, slope @ metric @ slope
    change = (count / spring.stiffness - variance) / variance**2
    stretched = metric + change * jnp.outer(moved, moved)
    metric = jnp.where(jnp.isfinite(stretched).all(), stretched, metric)
    found = descend(objective, z, metric, problem.scales(z), _TOLERANCE / count, budget)
    x, slope = own(found.z)
    walls = count * (problem.layout.penalty(found.z) + _further_walls(problem, found.z))
    height = count * found.value - energy(x)
    return Point._make((found.z, found.inverse_hessian, height, walls, x, slope, found.converged))


@kept
def pull(problem: ArrayProblem, *arguments: Array) -> Point:
    return pulled(quantities.value, problem, *arguments)  # type: ignore[arg-type]


@kept
def scored(problem: ArrayProblem, z: Array) -> tuple[Array, Array, Array]:
    """The information, the rows' scores and the standardised innovations, along natural steps."""
    layout, series = problem.layout, problem.series

    def at(z: Array) -> Innovations:
        return innovations(layout.system(z), layout.adjusted(z, series))

    found = linearise(at, z, jnp.diag(problem.scales(z))[:, np.array(problem.free)], series)
    return found.information(), found.scores(), found.white
