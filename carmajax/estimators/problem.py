"""One estimation problem, in standard units."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Keywords, Optimizer
from carmajax.data.sample import Sample
from carmajax.estimators.layout import Layout
from carmajax.models.base import Model
from carmajax.models.coordinates import Coordinates, Units


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What to fit, to what, and how hard to search."""

    sample: Sample
    layout: Layout
    template: Model  # of the structure to fit, without the mean that the layout handles
    # The coordinates after the family's: where they start, and which of them move.
    extras: Float[np.ndarray, " e"]
    free_extras: Bool[np.ndarray, " e"]
    names: tuple[str | None, ...]  # of `layout.params`; None for a mean that the model lacks
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)
    guesses: tuple[np.ndarray, ...] = ()  # start values for the template's parameters
    # The family's own coordinates, where fixed parameters force `layout` to use the natural ones.
    relaxed: Coordinates | None = None
    starts: int | None = None
    optimizer: Optimizer | None = None
    seed: int = 0
    cov_type: str = "sandwich"
    options: Keywords = dataclasses.field(default_factory=dict)  # the estimator's own

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def with_coordinates(self, coordinates: Coordinates) -> "Problem":
        return self.replace(layout=dataclasses.replace(self.layout, coordinates=coordinates))

    def of_column(self, column: int, coordinates: Coordinates) -> "Problem":
        """For searching one series alone, in these coordinates."""
        (time, centre, scale), own = self.layout.units, slice(column, column + 1)
        units = Units(time, centre[own], scale[own])
        return self.replace(
            sample=self.sample.part(columns=own),
            layout=dataclasses.replace(self.layout, coordinates=coordinates, units=units),
            extras=self.extras[column :: len(scale)],
            free_extras=self.free_extras[column :: len(scale)],
            guesses=(),
        )

    def start(self, dynamics: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """A whole z from a family's coordinates, with the rest from `like` or the defaults."""
        extras = self.extras if like is None else like[-len(self.extras) :].copy()
        if like is not None and self.layout.jitter:
            # Zero jitter is a stationary point, from which no search would move.
            own = slice(-len(self.layout.units.scale), None)
            extras[own] = np.maximum(abs(extras[own]), 0.01 * self.extras[own])
        return np.concatenate([dynamics, extras])

    def scales(self, z: np.ndarray) -> np.ndarray:
        """A natural step in each coordinate; zero for one that is held."""
        coordinates = self.layout.coordinates
        return np.concatenate([coordinates.scales(z[: coordinates.size]), 1.0 * self.free_extras])

    @property
    def log_jacobian(self) -> float:
        """What turns a log-likelihood in standard units into one in the user's."""
        counts = [np.count_nonzero(column) for column in self.sample.seen.T]
        return -float(counts @ np.log(self.layout.units.scale))
