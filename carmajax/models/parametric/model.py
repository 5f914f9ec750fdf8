"""A model given by the user's own function of a parameter vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite, require_x64, users_function
from carmajax.models.base import Model, Space
from carmajax.models.parameters import Block, column_names
from carmajax.models.system import System


def _require_enough(build: Callable[[Array], Model], values: np.ndarray) -> None:
    """JAX reads past the end of an array as its last entry, where NumPy objects."""
    try:
        build(values)
    except IndexError as error:
        raise ValueError(f"build reads more than the {len(values)} params: {error}") from error
    except Exception:  # it may need a JAX array; a real fault is raised when it is given one
        return


@fingerprinted("AppendedMean", "build count")
@dataclasses.dataclass(frozen=True)
class AppendedMean:
    """A user's build function, with the mean taken from further parameters."""

    build: Callable[[Array], Model]
    count: int

    def __call__(self, params: Array) -> Model:
        return self.build(params[: self.count])._with_mean(params[self.count :])


@fingerprinted("Parametric", "build values names")
class Parametric(Model):
    """The model `build(params)`, whose parameters are the entries of `params`.

    Args:
        build: a function, written with `jax.numpy`, from a vector of shape (k,) to any model.
        params: (k,).
        names: k distinct names; by default theta1, theta2, ...

    >>> def oscillator(theta):
    ...     return cj.CARMA(ar=[theta[0] / theta[1], theta[0] ** 2], ma=[theta[2]])
    >>> cj.Parametric(oscillator, [2.0, 4.0, 1.0], names=["omega", "quality", "scale"]).model
    CARMA(ar=[0.5, 4], ma=[1])
    """

    build: Callable[[Array], Model] = eqx.field(static=True)
    values: Float[Array, " k"]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, build: Callable[[Array], Model], params: ArrayLike, names: Sequence[str] | None = None
    ) -> None:
        require_x64()
        if not callable(build):
            raise TypeError(f"build must be a function from a vector to a model, got {build!r}")
        self.build = build
        self.values = jnp.asarray(as_finite(params, "params", (None,)))
        count = len(self.values)
        self.names = tuple(f"theta{i + 1}" for i in range(count)) if names is None else tuple(names)
        if not all(isinstance(name, str) for name in self.names) or isinstance(names, str):
            raise TypeError(f"names must be a list of strings, got {names!r}")
        if not len(set(self.names)) == len(self.names) == count:
            raise ValueError(f"names must hold {count} distinct names, got {list(self.names)}")
        if not is_traced(self.values):
            _require_enough(build, np.array(self.values))
            self._space()  # so that a faulty function is reported here

    @property
    def model(self) -> Model:
        """`build(params)`."""
        with users_function("build"):
            model = self.build(jnp.asarray(self.values))
        if not isinstance(model, Model):
            raise TypeError(f"build must return a carmajax model, got {type(model).__name__}")
        return model

    def _space(self) -> Space:
        return self.model._space()

    def _system(self) -> System:
        return self.model._system()

    def _built(self) -> Model:
        return self.model._built()

    def _with_mean(self, mean: Array | None) -> "Parametric":
        if mean is None:  # a mean that `build` gives is among the parameters, and stays
            return self
        names = [*self.names, *column_names("mean", len(mean))]
        build = AppendedMean(self.build, len(self.names))
        return Parametric(build, backend(self.values, mean).concatenate([self.values, mean]), names)

    def _root_causes(self, tolerance: float) -> list[str]:
        return self.model._root_causes(tolerance)

    def _state_names(self) -> list[str]:
        return self.model._state_names()

    def _components(self) -> dict[str, Model]:
        return self.model._components()

    def _oscillates(self) -> bool:
        return self.model._oscillates()

    def _density(self, omega: Array) -> Array:
        return self.model._density(omega)

    def state_space(self) -> Space:
        return self.model.state_space()

    def _blocks(self) -> list[Block]:
        return [(list(self.names), self.values)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        return type(self)(self.build, blocks[0], self.names)

    @property
    def zeros(self) -> Complex[Array, " m"]:
        return self.model.zeros

    def __repr__(self) -> str:
        build = getattr(self.build, "build", self.build)  # the user's, if a mean was appended
        name = getattr(build, "__name__", type(build).__name__)
        if is_traced(self.values):
            return f"Parametric({name}, {self.values!r})"
        shown = ", ".join(
            f"{key}={value:.6g}" for key, value in zip(self.names, self.values.tolist())
        )
        return f"Parametric({name}, {shown})"
