"""The whole vector that is optimised: a family's coordinates, the mean, slopes and jitter."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array, Scalar
from carmajax.likelihood.series import Series
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.system import System


class Blocks(NamedTuple):
    """The parts of a vector of coordinates, or of one of parameters, which is laid out alike."""

    dynamics: Float[Array, " c"]
    mean: Float[Array, " d"]
    slopes: Float[Array, "k d"]
    jitter: Float[Array, " j"]  # one for each series, or none


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """z = (coordinates, mean (d), slopes (k, d), the jitter's standard deviation (d, or none)).

    The mean is always there, and is held at zero for a model that has none.
    """

    coordinates: Coordinates
    units: Units
    regressor_centre: Float[Array, " k"]
    regressor_scale: Float[Array, " k"]
    jitter: bool = static()

    def split(self, z: Array) -> Blocks:
        columns, first = len(self.units.scale), self.coordinates.size
        last = first + columns * (1 + len(self.regressor_scale))
        slopes = z[first + columns : last].reshape(len(self.regressor_scale), columns)
        return Blocks(z[:first], z[first : first + columns], slopes, z[last:])

    def system(self, z: Float[Array, " k"]) -> System:
        """The system in standard units, with its mean."""
        blocks = self.split(z)
        system = self.coordinates.system(blocks.dynamics, self.units)
        return dataclasses.replace(system, mean=system.mean + blocks.mean, closed_form=True)

    def noise(self, z: Float[Array, " k"]) -> Float[Array, " d"]:
        """The jitter variances in standard units."""
        return self.split(z).jitter ** 2 if self.jitter else np.zeros(len(self.units.scale))

    def adjusted(self, z: Float[Array, " k"], series: Series) -> Series:
        """The data less the regression, and with the jitter added to their noise."""
        return series.adjusted(self.split(z).slopes, self.noise(z) if self.jitter else None)

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        return self.coordinates.penalty(self.split(z).dynamics)

    def uncounted(self, z: Float[Array, " k"], entries: Int[Array, " d"]) -> Scalar:
        """What to add to the log-likelihood for the entries that a start took up.

        They have no density to rescale, and a diffuse slope is measured in the unit of time.
        """
        system, (time, _, scale) = self.system(z), self.units
        sizes = jnp.log(scale)
        if system.unit_roots:
            series, degrees = np.transpose(system.flat_labels)
            # A shared level is measured as the first series is, whichever entry it takes up.
            sizes = sizes if system.has_own_levels else sizes[series].mean()
            sizes -= degrees.mean() * jnp.log(time)
        return jnp.sum(entries * sizes)

    def params(self, z: Array) -> Array:
        """All parameters in the user's units. The jitter is a variance."""
        dynamics, mean, slopes, jitter = self.split(z)
        _, centre, scale = self.units
        slopes = slopes * scale[None, :] / self.regressor_scale[:, None]
        mean = centre + scale * mean - self.regressor_centre @ slopes
        jitter = (jitter * scale[: len(jitter)]) ** 2
        parts = [self.coordinates.params(dynamics, self.units), mean, slopes.ravel(), jitter]
        return backend(parts).concatenate(parts)

    def canonical(self, z: Array) -> Array:
        parts = [
            self.coordinates.canonical(self.split(z).dynamics, self.units),
            z[self.coordinates.size :],
        ]
        return backend(parts).concatenate(parts)

    def scales(self, z: Array, free: np.ndarray) -> Array:
        """A natural step in each coordinate; zero for one that is held."""
        dynamics = self.coordinates.scales(z[: self.coordinates.size])
        return backend(dynamics).concatenate([dynamics, np.ones(len(free) - len(dynamics))]) * free

    def poles(self, z: Array) -> Array:
        """The poles in standard units."""
        return self.coordinates.poles(z[: self.coordinates.size], self.units)

    def is_admissible(self, nyquist: Scalar, z: Array) -> Array | bool:
        """Whether z is a valid model with no pole that oscillates too fast for the sampling."""
        if not self.coordinates.may_alias:
            return True
        try:
            poles = self.poles(z)
            return backend(poles).abs(poles.imag).max() <= nyquist
        except ValueError:
            return False
