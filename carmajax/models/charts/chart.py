"""What an optimiser needs from a family of models."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from carmajax.models.base import Model
from carmajax.models.system import System


def static(**keywords: Any) -> Any:
    """A dataclass field that is part of a compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **keywords)


class Units(NamedTuple):
    """User time = time x standard time, and user value = centre + scale x standard value."""

    time: Float[Any, ""]
    centre: Float[Any, " d"]
    scale: Float[Any, " d"]


class Rates(NamedTuple):
    """The range of poles that the sampling can tell anything about, in standard units."""

    slowest: Float[Any, ""]
    fastest: Float[Any, ""]
    nyquist: Float[Any, ""]  # equal to `fastest` where the times lie on no grid


class Chart(Protocol):
    """Coordinates z for the dynamics of a model: everything but its mean. Charts are pytrees."""

    @property
    def size(self) -> int: ...

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        """The system in standard units."""

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        """The model's parameters in the user's units; differentiable."""

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        """Zero, except where z has left the range that the data can resolve."""

    def model(self, params: np.ndarray) -> Model:
        """The model with these parameters."""

    def locate(self, model: Any, units: Units) -> np.ndarray:
        """The coordinates of a model that is given in the user's units."""

    def canonical(self, z: np.ndarray, units: Units) -> np.ndarray:
        """The coordinates of the minimum-phase model with the same likelihood."""

    def scales(self, z: np.ndarray) -> np.ndarray:
        """A natural step in each coordinate; zero for one that is not in use."""

    def poles(self, z: np.ndarray, units: Units) -> np.ndarray:
        """The poles in standard units."""
