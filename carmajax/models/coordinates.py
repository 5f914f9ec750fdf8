"""The unconstrained coordinates in which a family is searched, in units of order one."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Order
from carmajax.models.cadence import Units
from carmajax.models.modes import Modes
from carmajax.models.sketch import Sketch
from carmajax.models.system import System

# True or false for a class, or a property where it depends on the terms.
Flag = Any


class Coordinates(abc.ABC):
    """Coordinates z for the dynamics of a model: everything but its mean.

    They are pytrees, and their methods serve NumPy arrays and traced ones alike.
    """

    # Whether a unit step in a coordinate means the same for all data, as one in a logarithm does.
    unit_free: Flag = True
    # Whether some z has poles beyond the Nyquist frequency, or is no valid model.
    may_alias: Flag = True
    # Whether other optima are the rule, so that the wide search is always needed.
    has_rivals: Flag = False
    # Whether its seed is an estimate, from which a term of a sum can start.
    seed_suffices: Flag = False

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
    def locate(self, params: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        """The inverse of `params`."""

    def alone(self) -> "Coordinates":
        """Those of one series, if several are copies of it."""
        return self

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        """Zero, except where z has left the range that the data can resolve."""
        return 0.0

    def canonical(self, z: Array, units: Units) -> Array:
        """The coordinates of the minimum-phase model with the same likelihood."""
        return z

    def scales(self, z: Array) -> Array:
        """A natural step in each coordinate; zero for one that is not in use."""
        return np.ones(self.size)

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        """The parameters that no fit reports below zero."""
        return np.zeros(self.size, dtype=bool)

    def poles(self, z: Array, units: Units) -> Array:
        """The poles in standard units."""
        return self.system(z, units).poles()

    @property
    def amplitude(self) -> int | None:
        """The coordinate that is the log of a factor on the whole process, if there is one."""
        return None

    @property
    def lag_places(self) -> range:
        """The coordinates that are lags, which a grid searches."""
        return range(0)

    @property
    def terms(self) -> list[tuple[str, "Coordinates"]]:
        """Those of a sum, each with the prefix of its names."""
        return [("", self)]

    # Coordinates that hold a process's own, followed by others that its family knows nothing of.

    @property
    def process(self) -> "Coordinates":
        return self

    def with_process(self, process: "Coordinates") -> "Coordinates":
        return process

    def completed(self, process: Array, like: np.ndarray | None) -> Array:
        """Return z from the process's part, with the others from `like` or the defaults."""
        return process

    def extended(self, params: Array, units: Units) -> Array:
        """Return all parameters from the process's, with the defaults for the others."""
        return params

    def primed(self, sketch: Callable[[], Sketch]) -> Self:
        """Return these coordinates with any defaults, scales or basis that the data are to set."""
        return self

    def explained(self, sketch: Callable[[], Sketch]) -> Array | float:
        """Return the part of the values that those defaults put down to inputs."""
        return 0.0

    # A family of one series whose features, with some further shape, are coordinates too.

    has_features: ClassVar[bool] = False

    @property
    def shape_ranges(self) -> list[tuple[float, float]]:
        return []

    def composed(self, factors: list[list[Array]], log_sd: Array, shape: Array) -> Array:
        """z, for the linear and quadratic factors of the modes, in standard units."""
        raise NotImplementedError

    def decomposed(self, z: Array) -> tuple[Array, Array]:
        """The standard deviation and the shape."""
        raise NotImplementedError

    # The compiled search.

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"] | None:
        """A start from the data for each row of uniform `draws`, the most promising first.

        None if there are no such starts, and the user's model is to be varied at random.
        """
        return None

    @property
    def is_simple(self) -> bool:
        """Whether there are so few optima that the seeds find the best, however weak the data."""
        return False

    @property
    def slow_direction(self) -> Float[np.ndarray, " k"]:
        """The change that slows a decay and leaves short lags alone, if one serves every z."""
        return np.zeros(self.size)

    @property
    def simpler_order(self) -> Order | None:
        """A lower order to search too, for coordinates that have `modes`."""
        return None

    def at_simpler_order(self, wanted: Bool[Array, ""]) -> Self:
        raise NotImplementedError

    def modes(self, z: Float[Array, " k"]) -> Modes:
        """The model in the form in which many starts are followed at once."""
        raise NotImplementedError

    def minimum_phase(self, params: np.ndarray, units: Units, margin: float) -> np.ndarray | None:
        """`canonical` for parameters; None if the coordinates cannot hold them to this `margin`."""
        located = self.locate(params, units)
        same, mirror = (
            np.asarray(self.params(z, units)) for z in (located, self.canonical(located, units))
        )
        faithful = np.allclose(abs(same), abs(params), rtol=1e-6, atol=margin * abs(params).max())
        return mirror if faithful else None
