"""Models that never forget: a random walk, an undamped cycle, and the integral of any model."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite, require_x64
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates
from carmajax.models.coordinates import Coordinates
from carmajax.models.natural import NaturalCoordinates
from carmajax.models.parameters import Block, as_mean, mean_blocks
from carmajax.models.roots import sorted_roots
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.sums import systems
from carmajax.models.sums.coordinates import (
    CycleCoordinates,
    IntegratedCoordinates,
    WalkCoordinates,
)
from carmajax.models.sums.starts import assemble, needs_no_guess
from carmajax.models.system import System

NO_MEAN = (
    "a mean is not identified beside the diffuse level of a random walk or an integrated model; "
    "leave it out, and use trend=True for a drift"
)


def non_negative(value: ArrayLike, name: str, shape: tuple[int, ...] = ()) -> Array:
    number = as_finite(value, name, shape)
    if not is_traced(number) and np.any(number < 0):
        raise ValueError(f"{name} cannot be negative, got {number}")
    return jnp.asarray(backend(number).where(number < 0, np.nan, number))


def as_term(model: object, name: str) -> Model:
    """A model that can stand inside another."""
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a carmajax model, got {type(model).__name__}")
    space = model._space()
    if not space._continuous:
        raise ValueError(f"{name} must be a model in continuous time, not {model._title()}")
    if space.mean is not None and not model._system().conditioned:
        raise ValueError(f"{name} has a mean; leave it out there, for only the whole can have one")
    if not model._can_be_term():
        raise ValueError(f"{name} cannot be a {model._title()}")
    return model


def as_offsets(offsets: ArrayLike | None, count: int, shared: System, mean: object) -> Array | None:
    """Return the levels of series that share a unit root with the first; None if there is none."""
    if not shared.unit_roots:
        if offsets is not None:
            raise ValueError("offsets are for series that share a unit root; give these a mean")
        return None
    if mean is not None:
        raise ValueError(NO_MEAN)
    return jnp.asarray(
        as_finite(np.zeros(count) if offsets is None else offsets, "offsets", (count,))
    )


def term_coordinates(model: Model, rates: Rates) -> Coordinates:
    if (coordinates := model._coordinates(rates)) is not None:
        return coordinates
    sizes = backend(model).abs(to_host(model.params))
    return NaturalCoordinates(model, backend(sizes).where(sizes > 0, 0.3 * sizes, 1.0))


class Composite(Model):
    """A model that is given by its `System`, and is searched term by term."""

    def _space(self) -> Space:
        system, mean = self._system(), getattr(self, "mean", None)
        matrices = system.dynamics, np.eye(len(system.dynamics)), system.observation
        return unchecked_space(*matrices, system.diffusion, None if mean is None else system.mean)

    def state_space(self) -> Space:
        self._system().require_stationary()
        return super().state_space()

    def _proposals(self, site: Site) -> Proposals:
        return assemble(site)

    def _starts_itself(self) -> bool:
        coordinates = self._coordinates(Rates(0.0, np.inf, np.inf))
        return coordinates is not None and needs_no_guess(coordinates)

    def _root_causes(self, tolerance: float) -> list[str]:
        return []

    @property
    def poles(self) -> Complex[Array, " n"]:
        """The eigenvalues of A, the slowest first."""
        return sorted_roots(self._system().poles())

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """None, for no single driver has a transfer function to the output."""
        return sorted_roots(np.empty(0))

    def _with_mean(self, mean: Array | None) -> Self:
        if mean is not None and self._system().unit_roots:
            raise ValueError(NO_MEAN)
        return super()._with_mean(mean)


@fingerprinted("RandomWalk", "rate")
class RandomWalk(Composite):
    """Brownian motion whose level is unknown: Var(Y(t + h) - Y(t)) = rate h.

    Its likelihood has an exact diffuse start, and is that of the differences. Paths start at zero.

    Args:
        rate: the variance that a unit of time adds.

    >>> round(float(cj.loglik(cj.RandomWalk(2.0), [5.0, 6.0], t=[0.0, 0.5])), 4)
    -1.4189
    """

    rate: Float[Array, ""]

    def __init__(self, rate: ArrayLike) -> None:
        require_x64()
        self.rate = non_negative(rate, "rate")

    __repr__ = Model.__repr__

    def _system(self) -> System:
        return systems.walk(to_host(self.rate))

    def _blocks(self) -> list[Block]:
        return [(["rate"], self.rate.ravel())]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        return type(self)(blocks[0][0])

    def _coordinates(self, rates: Rates) -> Coordinates:
        return WalkCoordinates()

    def _state_names(self) -> list[str]:
        return ["level"]

    def _density(self, omega: Array) -> Array:
        return self.rate / (2 * np.pi * omega[:, None, None] ** 2)


@fingerprinted("Cycle", "frequency sd mean")
class Cycle(Composite):
    """A sinusoid of random amplitude and phase, with the autocovariance sd² cos(frequency h).

    Args:
        frequency: angular, so that the period is 2π / frequency.
        sd: its standard deviation.
        mean: a number, or None if it is known to be zero.

    >>> cj.Cycle(np.pi, 2.0).autocovariance([0.0, 1.0]).round(6).tolist()
    [4.0, -4.0]
    """

    frequency: Float[Array, ""]
    sd: Float[Array, ""]
    mean: Float[Array, ""] | None

    def __init__(self, frequency: ArrayLike, sd: ArrayLike, mean: ArrayLike | None = None) -> None:
        require_x64()
        self.frequency, self.sd = non_negative(frequency, "frequency"), non_negative(sd, "sd")
        self.mean = as_mean(mean, 1, scalar=True)

    __repr__ = Model.__repr__

    def _system(self) -> System:
        return systems.cycle(*to_host((self.frequency, self.sd))).with_mean(to_host(self.mean))

    def _blocks(self) -> list[Block]:
        blocks = [(["frequency"], self.frequency.ravel()), (["sd"], self.sd.ravel())]
        return [*blocks, *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        return type(self)(*(x[0] for x in blocks))

    def _coordinates(self, rates: Rates) -> Coordinates:
        return CycleCoordinates(rates)

    def _density(self, omega: Array) -> Array:
        """Away from the line, which has no density."""
        return jnp.zeros((len(omega), 1, 1))


@fingerprinted("Integrated", "model")
class Integrated(Composite):
    """The integral of a model of one series, from an unknown level: dY = X dt.

    `Integrated(RandomWalk(rate))` is the smooth trend whose predictions are a cubic spline. The
    parameters are those of `model`. The likelihood has an exact diffuse start; paths start at zero.

    Args:
        model: X, in continuous time and without a mean. A drift is `trend=True` in `fit`.

    >>> cj.Integrated(cj.CARMA([0.5], [1.0])).param_names
    ['a1', 'b0']
    """

    model: Model

    def __init__(self, model: Model) -> None:
        self.model = as_term(model, "the model to integrate")
        if len(model._space()._matrices()[2]) > 1:
            raise ValueError("the model to integrate must be of one series")

    __repr__ = Model.__repr__

    def _system(self) -> System:
        return to_host(systems.integral(self.model._system()))

    def _blocks(self) -> list[Block]:
        return [(self.model.param_names, to_host(self.model.params))]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        return type(self)(self.model.with_params(blocks[0]))

    def _title(self) -> str:
        return f"Integrated({self.model._title()})"

    def _coordinates(self, rates: Rates) -> Coordinates:
        return IntegratedCoordinates(term_coordinates(self.model, rates))

    def _oscillates(self) -> bool:
        return self.model._oscillates()

    def _state_names(self) -> list[str]:
        inner = self.model._state_names()
        return ["level", *(["slope"] if len(inner) == 1 else [f"slope.{x}" for x in inner])]

    def _density(self, omega: Array) -> Array:
        return self.model._density(omega) / omega[:, None, None] ** 2
