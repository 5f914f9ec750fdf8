"""The functions of z whose intervals are sought, in the user's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float

from carmajax.core.types import Array, Scalar
from carmajax.estimators.layout import Layout
from carmajax.estimators.problem import Problem
from carmajax.models.features import Feature, amplitudes, has_amplitudes, rates_of
from carmajax.models.system import Part

_KINDS = ("parameter", "amplitude", "time_scale", "period", "quality")
_LOGARITHMIC = (1, 2, 4)


class Quantity(NamedTuple):
    """A parameter, the logarithm of a feature, or for a period the square of its frequency.

    That square is smooth where the oscillation ends, and is negative beyond.
    """

    kind: np.ndarray
    place: np.ndarray  # see `Feature`
    pole: np.ndarray
    floor: np.ndarray  # its least value
    states: np.ndarray  # where the poles of its part start and stop

    @property
    def is_logarithm(self) -> bool:
        return self.kind in _LOGARITHMIC

    def ends(self, lower: float, upper: float) -> tuple[float, float]:
        """From an interval of the quantity to one of the feature."""
        with np.errstate(all="ignore"):
            if self.kind == _KINDS.index("period"):
                return tuple(2 * np.pi / np.sqrt(np.maximum([upper, lower], 0.0)))
            return tuple(np.exp([lower, upper])) if self.is_logarithm else (lower, upper)


def _quantity(
    kind: str, place: int, pole: complex, floor: float, part: Part | None = None
) -> Quantity:
    states = (0, 2**30) if part is None else (part.start, part.stop)
    return Quantity._make(
        map(np.asarray, (_KINDS.index(kind), place, complex(pole), floor, states))
    )


def of_feature(feature: Feature) -> Quantity:
    floor = 0.0 if feature.kind == "period" else -np.inf
    return _quantity(feature.kind, feature.place, feature.pole, floor, feature.part)


def of_entry(place: int, positive: bool = False) -> Quantity:
    return _quantity("parameter", place, 0j, 0.0 if positive else -np.inf)


def of_parameters(problem: Problem) -> list[Quantity]:
    """One for each that has a name."""
    non_negative = problem.family.non_negative
    places = np.arange(len(problem.names))
    jitter = problem.layout.split(places).jitter
    return [
        of_entry(j, j in jitter or (j < len(non_negative) and non_negative[j]))
        for j, name in enumerate(problem.names)
        if name is not None
    ]


def rates(layout: Layout, z: Array, continuous: bool) -> Complex[Array, " p"]:
    """The poles in continuous time and standard units, with their derivatives."""
    poles = layout.poles(z)
    if layout.coordinates.may_alias:  # these are eigenvalues, which come without derivatives
        drift = layout.system(z).dynamics
        fixed = lax.stop_gradient(drift)
        shifted = poles + 1e-9 * jnp.abs(poles) + 1e-13 * jnp.abs(poles).max()
        resolvents = jnp.linalg.inv(shifted[:, None, None] * np.eye(len(drift))[None] - fixed[None])
        projectors = resolvents / jnp.trace(resolvents, axis1=1, axis2=2)[:, None, None]
        poles = poles + jnp.sum(jnp.nan_to_num(projectors) * (drift - fixed).T[None], axis=(1, 2))
    return rates_of(poles, continuous)


def _pair(poles: Array, near: Array, continuous: bool) -> tuple[Array, Array]:
    """(a, b) of z² + a z + b, for the pole that is nearest and its partner."""
    distances = jnp.abs(poles - near) / (jnp.abs(poles) + jnp.abs(near))
    first = poles[distances.argmin()]
    others = jnp.where(
        jnp.arange(len(poles)) == distances.argmin(), np.inf, jnp.abs(poles - first.conj())
    )
    second = poles[others.argmin()] if continuous else first.conj()
    return -(first + second).real, (first * second).real


def sizes(layout: Layout, z: Float[Array, " k"]) -> Float[Array, " a"]:
    """The `amplitudes` in the user's units; none for a model that has no such thing."""
    system, scale = layout.system(z), layout.units.scale
    if not has_amplitudes(system):
        return jnp.zeros(0)
    return (amplitudes(system).reshape(-1, len(scale)) * scale[None]).ravel()


def _log(x: Array) -> Array:
    """An undamped pole has no decay, whose logarithm must not spoil the other derivatives."""
    return jnp.log(jnp.where(x == 0, 1.0, x))


def measure(
    layout: Layout, quantity: Quantity, z: Float[Array, " k"], continuous: bool
) -> tuple[Scalar, Float[Array, " k"]]:
    """Return the quantity at z, and its gradient."""
    place = quantity.place

    def parameter(z: Array) -> Array:
        return layout.params(z)[place]

    def amplitude(z: Array) -> Array:
        return jnp.log(jnp.append(sizes(layout, z), 1.0)[place])

    def of_poles(z: Array) -> Array:
        poles = rates(layout, z, continuous) / layout.units.time
        index, (start, stop) = np.arange(len(poles)), quantity.states
        poles = jnp.where((start <= index) & (index < stop), poles, -1e30)
        time_scale = -_log(-poles.real[jnp.argsort(-poles.real)[place]])
        if len(poles) == 1:
            return time_scale
        a, b = _pair(poles, jnp.asarray(quantity.pole), continuous)
        return jnp.stack([time_scale, b - a**2 / 4, _log(b) / 2 - _log(a**2) / 2])[
            quantity.kind - 2
        ]

    # The gradient of a whole switch would pass each branch's intermediate values through all.
    branches = [jax.value_and_grad(x) for x in (parameter, amplitude, of_poles)]
    return lax.switch(quantity.kind, branches, z)
