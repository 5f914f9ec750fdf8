"""The quadratic penalty that draws a quantity towards a goal, for profile likelihoods.

Wherever a search then rests is a point of the profile, and the penalty's slope is the profile's,
so no constraint must be met exactly.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array, Scalar
from carmajax.estimators.layout import Layout
from carmajax.estimators.objective import quantities
from carmajax.estimators.objective.quantities import Quantity
from carmajax.models.cadence import Rates

# From the layout, a quantity, z and whether time is continuous, to its value and gradient.
Measure = Callable[[Layout, Quantity, Array, bool], tuple[Scalar, Array]]


class Penalty(NamedTuple):
    """½ stiffness (u - goal)², for u = asinh((quantity - origin) / scale): few steps reach far.

    On the way to zero, a quantity is first replaced by asinh(quantity / tiny), like a logarithm.
    """

    origin: float = 0.0
    scale: float = 1.0
    tiny: float = 0.0
    goal: float = 0.0
    stiffness: float = 0.0

    def place(self, x: Scalar) -> Scalar:
        """Return u for a value of the quantity."""
        xp = backend(x, self)
        logarithm = xp.arcsinh(x / xp.where(self.tiny > 0, self.tiny, 1.0))
        return xp.arcsinh((xp.where(self.tiny > 0, logarithm, x) - self.origin) / self.scale)

    def slope(self, x: float) -> float:
        """Return the derivative of `place`."""
        inner = np.arcsinh(x / self.tiny) if self.tiny else x
        outer = 1 / (self.scale * np.hypot(1.0, (inner - self.origin) / self.scale))
        return outer / np.hypot(self.tiny, x) if self.tiny else outer

    def value(self, place: float) -> float:
        """Return the inverse of `place`."""
        x = self.origin + self.scale * np.sinh(place)
        return float(self.tiny * np.sinh(x) if self.tiny else x)

    def size(self, x: Scalar) -> Scalar:
        """Return the penalty itself, in units of log-likelihood."""
        return 0.5 * self.stiffness * (self.place(x) - self.goal) ** 2


class Measured(NamedTuple):
    value: Scalar  # of the quantity
    gradient: Float[Array, " k"]  # of the quantity
    bounds: Scalar  # what they add to the objective of a row


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pull:
    """A penalty on a quantity, as an input of compiled code. A fit has one that is not active."""

    active: Bool[Array, ""]
    quantity: Quantity
    penalty: Float[Array, " 5"]  # the fields of a `Penalty`
    rates: Rates
    continuous: bool = static()
    stationary: bool = static()
    measure: Measure = static(default=quantities.measure)

    def _further_bounds(self, layout: Layout, z: Array) -> Scalar:
        """Return a penalty that stops coordinates without bounds where the others are stopped."""
        if not (layout.coordinates.may_alias and self.stationary):
            return 0.0
        decays = jnp.log(jnp.abs(quantities.rates(layout, z, self.continuous).real))
        below = jnp.maximum(jnp.log(self.rates.slowest) - decays, 0.0)
        above = jnp.maximum(decays - jnp.log(self.rates.fastest), 0.0)
        return jnp.sum(below**2 + above**2)

    def added(self, layout: Layout, z: Array, rows: Scalar) -> tuple[Scalar, Measured]:
        """Return what it adds to the objective of a row, right to first order, and what it met."""
        here = lax.stop_gradient(z)

        def active() -> tuple[Scalar, Array, Measured]:
            x, slope = self.measure(layout, self.quantity, here, self.continuous)
            size, force = jax.value_and_grad(Penalty._make(self.penalty).size)(x)
            bounds, push = jax.value_and_grad(self._further_bounds, 1)(layout, here)
            return size / rows + bounds, force / rows * slope + push, Measured(x, slope, bounds)

        idle = (0.0, jnp.zeros(len(z)), Measured(0.0, jnp.zeros(len(z)), 0.0))
        size, gradient, measured = lax.cond(self.active, active, lambda: idle)
        return size + jnp.sum(gradient * (z - here)), measured
