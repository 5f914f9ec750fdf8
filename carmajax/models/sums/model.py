"""Sums of independent processes."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Record
from carmajax.linalg.small import block_diagonal
from carmajax.models.base import Model, Space, value_text
from carmajax.models.cadence import Rates
from carmajax.models.features import features_of
from carmajax.models.parameters import Block, as_mean, mean_blocks
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.sums import systems
from carmajax.models.sums.coordinates import SumCoordinates
from carmajax.models.sums.terms import NO_MEAN, Composite, as_term, term_coordinates
from carmajax.models.system import System


@fingerprinted("Sum", "models names mean")
class Sum(Composite):
    """Y = mean + Y_1 + ... + Y_k, for independent processes in continuous time.

    Parameters, features and states bear their part's name, as in "red.a1". If several parts have a
    unit root, the first holds the unknown level, and the others start at zero.

    Args:
        parts: a dict from names to models of the same d series, each without a mean.
        mean: (d,), or None if it is known to be zero or a part has a unit root.

    >>> model = cj.Sum({"red": cj.CARMA([0.1], [1.0]), "cycle": cj.CARMA([0.2, 4.0], [1.0])})
    >>> model.param_names, model.parts["red"]
    (['red.a1', 'red.b0', 'cycle.a1', 'cycle.a2', 'cycle.b0'], CARMA(ar=[0.1], ma=[1]))
    """

    models: tuple[Model, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    mean: Float[Array, " d"] | None

    def __init__(self, parts: Mapping[str, Model], mean: ArrayLike | None = None) -> None:
        if not isinstance(parts, Mapping) or not all(isinstance(x, str) and x for x in parts):
            raise TypeError(f"parts must be a dict from names to models, got {parts!r}")
        if not parts:
            raise ValueError("parts is empty; a sum needs at least one")
        self.names = tuple(parts)
        self.models = tuple(as_term(x, f"the part {name!r}") for name, x in parts.items())
        sizes = {name: len(x._space()._matrices()[2]) for name, x in parts.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the parts must describe the same series, but have {sizes}")
        self.mean = as_mean(mean, sizes[self.names[0]])
        wandering = [x for x in (model._system() for model in self.models) if x.unit_roots]
        if mean is not None and wandering:
            raise ValueError(NO_MEAN)
        if len(wandering) > 1 and any(x.conditioned for x in wandering):
            raise ValueError(
                "beside cointegration the other components must have no unit root, for that would "
                "undo the equilibria"
            )

    @property
    def parts(self) -> dict[str, Model]:
        """The models, by name."""
        return dict(zip(self.names, self.models))

    def _system(self) -> System:
        system = systems.total(self.names, [x._system() for x in self.models])
        return to_host(system.with_mean(self.mean))

    def _space(self) -> Space:
        """Each part keeps its own driver."""
        spaces = [x._space() for x in self.models]
        a, _, c = zip(*(x._matrices() for x in spaces))
        b, cov = (block_diagonal(x) for x in zip(*(x._driver() for x in spaces)))  # type: ignore[misc]
        observation = backend(c).concatenate(c, axis=1)
        mean = next((x.mean for x in spaces if x.mean is not None), to_host(self.mean))
        return unchecked_space(block_diagonal(a), b, observation, cov, mean)

    def _with_drift(self) -> Self:
        return type(self)({name: x._with_drift() for name, x in self.parts.items()}, self.mean)

    def _with_mean(self, mean: Array | None) -> Self:
        return type(self)(self.parts, mean)

    def _blocks(self) -> list[Block]:
        blocks = [
            ([f"{name}.{x}" for x in model.param_names], to_host(model.params))
            for name, model in self.parts.items()
        ]
        return [*blocks, *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        parts = {
            name: x.with_params(values) for (name, x), values in zip(self.parts.items(), blocks)
        }
        return type(self)(parts, *blocks[len(parts) :])

    def _title(self) -> str:
        return " + ".join(self.names)

    def _saved(self) -> Record:
        return {"parts": self.parts, "mean": self.mean}

    def _root_causes(self, tolerance: float) -> list[str]:
        sizes = {x.name: x.value for x in features_of(self._system()) if x.kind == "amplitude"}
        causes = [
            f"the component {name.rpartition('.')[0]!r} has no amplitude, and so no other "
            "parameters; drop it"
            for name, size in sizes.items()
            if "." in name and size < 0.1 * tolerance * max(sizes.values())
        ]
        causes += [
            cause
            for x in self.models
            if len(x._system().mean) > 1 and isinstance(x, Composite)
            for cause in x._root_causes(tolerance)
        ]
        return causes or ["a component may have no amplitude, or do the work of another; drop one"]

    def _coordinates(self, rates: Rates) -> SumCoordinates:
        speeds = [systems.speed(x._system().poles()) for x in self.models]
        inner = tuple(term_coordinates(x, rates) for x in self.models)
        active = np.ones(len(inner), dtype=bool)
        return SumCoordinates(inner, active, backend(speeds).stack(speeds), self.names)

    def _oscillates(self) -> bool:
        return any(x._oscillates() for x in self.models)

    def _state_names(self) -> list[str]:
        return [f"{name}.{x}" for name, model in self.parts.items() for x in model._state_names()]

    def _components(self) -> dict[str, Model]:
        return self.parts

    def _density(self, omega: Array) -> Array:
        return sum(x._density(omega) for x in self.models)  # type: ignore[return-value]

    def __repr__(self) -> str:
        mean = "" if self.mean is None else f", mean={value_text(self.mean)}"
        return f"Sum({self.parts!r}{mean})"
