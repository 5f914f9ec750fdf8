"""One estimation problem, in standard units."""

import dataclasses
from functools import cache, cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, constant
from carmajax.core.lanes.members import piece_size
from carmajax.core.sizes import SHORT, tight_length
from carmajax.core.types import Array, Keywords, Optimizer
from carmajax.data.sample import Sample
from carmajax.estimators.layout import Layout
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.remedies import Remedies
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.models.base import Model
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.modes import has_modes
from carmajax.models.roots import quality


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What to fit, to what, and how hard to search. Inside a compiled fit its arrays are traced."""

    sample: Sample
    layout: Layout
    template: Model  # of the structure to fit, without the mean that the layout handles
    # The coordinates after the family's: where they start, and which of them move.
    extras: Float[Array, " e"]
    free_extras: Bool[np.ndarray, " e"]
    names: tuple[str | None, ...]  # of `layout.params`; None for a mean that the model lacks
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)
    guesses: tuple[Array, ...] = ()  # start values for the template's parameters
    # The family's own coordinates, where fixed parameters force `layout` to use the natural ones.
    relaxed: Coordinates | None = None
    starts: int | None = None
    optimizer: Optimizer | None = None
    seed: int = 0
    cov_type: str = "sandwich"
    options: Keywords = dataclasses.field(default_factory=dict)  # the estimator's own
    remedies: Remedies = Remedies()
    early: Outcome | None = None  # of the compiled search, if a batch has run that already

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def with_coordinates(self, coordinates: Coordinates) -> "Problem":
        return self.replace(layout=dataclasses.replace(self.layout, coordinates=coordinates))

    @property
    def family(self) -> Coordinates:
        """The family's own coordinates, if it has any."""
        return self.relaxed or self.layout.coordinates

    def primed(self) -> "Problem":
        """Return it with the defaults that the data set; see `Coordinates.primed`."""
        sketch = cache(lambda: self.arrays.sketch(self.extras))
        family = self.family.primed(sketch)
        problem = self.replace(relaxed=family) if self.relaxed else self.with_coordinates(family)
        if np.ndim(explained := family.explained(sketch)) == 0:
            return problem
        seen, extras = sketch().seen, np.array(self.extras)
        levels = (explained * seen).sum(axis=0) / seen.sum(axis=0)
        extras[: len(levels)] -= levels * self.free_extras[: len(levels)]
        return problem.replace(extras=extras)

    def completed(self, params: Array) -> Array:
        """Return all the template's parameters from those of its process."""
        units = constant(self.layout.units)
        return self.family.extended(self.template._completed(params, units.scale), units)

    def of_column(self, column: int, coordinates: Coordinates) -> "Problem":
        """For searching one series alone, in these coordinates."""
        (time, centre, scale), kept = self.layout.units, slice(column, column + 1)
        units = Units(time, centre[kept], scale[kept])
        return self.replace(
            sample=self.sample.part(columns=kept),
            layout=dataclasses.replace(self.layout, coordinates=coordinates, units=units),
            extras=self.extras[column :: len(scale)],
            free_extras=self.free_extras[column :: len(scale)],
            guesses=(),
        )

    def start(self, dynamics: Array, like: np.ndarray | None = None) -> Array:
        """A whole z from a family's coordinates, with the rest from `like` or the defaults."""
        extras = self.extras if like is None else like[-len(self.extras) :].copy()
        if like is not None and self.layout.jitter:
            # Zero jitter is a stationary point, from which no search would move.
            jitter = slice(-len(self.layout.units.scale), None)
            extras[jitter] = np.maximum(np.abs(extras[jitter]), 0.01 * self.extras[jitter])
        return backend(dynamics, extras).concatenate([dynamics, extras])

    def at(self, params: Array, like: np.ndarray | None = None) -> Array:
        """A whole z from a model's parameters, with the values that the coordinates hold fixed."""
        z = self.layout.coordinates.locate(params, self.layout.units)
        if self.relaxed is not None:
            z = np.array([self.fixed.get(name or "", x) for name, x in zip(self.names, z)])
        return self.start(z, like)

    @property
    def located_guesses(self) -> Float[Array, "g k"]:
        rows = [self.at(params) for params in self.guesses]
        size = self.layout.coordinates.size + len(self.extras)
        return backend(rows).stack(rows) if rows else np.zeros((0, size))

    def scales(self, z: Array) -> Array:
        return self.layout.scales(z, np.append(self._moving, self.free_extras))

    @property
    def _moving(self) -> Bool[np.ndarray, " k"]:
        """Which coordinates do. A family's own hold none but lags."""
        size = self.layout.coordinates.size
        if not self.family.lag_places:
            return np.ones(size, dtype=bool)
        return np.array([name not in self.fixed for name in self.names[:size]])

    def in_band(self, z: Array) -> bool:
        """Whether no oscillation is outside a range of periods that the user gave."""
        if not self.sample.band.lowest > 0:
            return True
        poles = np.asarray(self.layout.poles(z))
        return bool(self.sample.band.holds(abs(poles.imag))[quality(poles) > 1].all())

    @property
    def piece(self) -> int:
        """How many such problems a CPU takes side by side.

        Members fill its vectors where each entry of the filter's state is an array of its own.
        The other filters work on small matrices or on blocks of rows, and are quicker in turn.
        """
        sample, system = self.sample, self.template._system()
        rows, entries = tight_length(len(sample.values)), len(system.dynamics)
        fills = sample.is_noisy or (entries == 1 and not (sample.complete and rows > SHORT))
        suited = (
            entries <= 2 and has_modes(system) and sample.on_stationary_path and not sample.robust
        )
        return piece_size(rows) if fills and suited else 1

    @property
    def log_jacobian(self) -> float:
        return float(self.arrays.log_jacobian)

    @cached_property
    def arrays(self) -> ArrayProblem:
        sample = self.sample
        return ArrayProblem(
            self.layout,
            sample.series,
            sample.cadence,
            np.array([self.fixed.get(name or "", 0.0) for name in self.names]),
            tuple(name is not None and name not in self.fixed for name in self.names),
            sample.complete,
            sample.continuous,
            sample.stationary,
            sample.on_stationary_path,
            self.cov_type,
            self.optimizer,
            sample.oscillates,
            self.options.get("cov_lags"),
        )
