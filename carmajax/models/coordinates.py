"""The unconstrained coordinates in which a family is searched, in units of order one."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Array, Scalar
from carmajax.models.system import System


class Units(NamedTuple):
    """User time = time x standard time, and user value = centre + scale x standard value."""

    time: Float[Array, ""]
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]


class Rates(NamedTuple):
    """The range of poles that the sampling can tell anything about, in standard units."""

    slowest: Scalar
    fastest: Scalar
    nyquist: Scalar  # equal to `fastest` where the times lie on no grid


class Coordinates(abc.ABC):
    """Coordinates z for the dynamics of a model: everything but its mean. They are pytrees."""

    # Whether a unit step in a coordinate means the same for all data, as one in a logarithm does.
    unit_free: ClassVar[bool] = True
    # Whether some z has poles beyond the Nyquist frequency, or is no valid model.
    may_alias: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of z, which is also the number of parameters."""

    @abc.abstractmethod
    def system(self, z: Float[Array, " k"], units: Units) -> System:
        """The system in standard units."""

    @abc.abstractmethod
    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        """The model's parameters in the user's units; differentiable."""

    @abc.abstractmethod
    def locate(self, params: Float[np.ndarray, " k"], units: Units) -> Float[np.ndarray, " k"]:
        """The inverse of `params`."""

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        """Zero, except where z has left the range that the data can resolve."""
        return 0.0

    def canonical(self, z: np.ndarray, units: Units) -> np.ndarray:
        """The coordinates of the minimum-phase model with the same likelihood."""
        return z

    def scales(self, z: np.ndarray) -> np.ndarray:
        """A natural step in each coordinate; zero for one that is not in use."""
        return np.ones(self.size)

    def poles(self, z: np.ndarray, units: Units) -> np.ndarray:
        """The poles in standard units."""
        return np.linalg.eigvals(self.system(z, units).dynamics).astype(complex)

    def minimum_phase(self, params: np.ndarray, units: Units, margin: float) -> np.ndarray | None:
        """`canonical` for parameters; None if the coordinates cannot hold them to this `margin`."""
        located = self.locate(params, units)
        same, mirror = (
            np.asarray(self.params(z, units)) for z in (located, self.canonical(located, units))
        )
        faithful = np.allclose(abs(same), abs(params), rtol=1e-6, atol=margin * abs(params).max())
        return mirror if faithful else None
