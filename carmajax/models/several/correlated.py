"""One process for each of several series, with the same dynamics and correlated drivers."""

import re
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance, as_finite
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates
from carmajax.models.carma.model import CARMA
from carmajax.models.parameters import Block, as_mean, from_vech, mean_blocks, vech_block
from carmajax.models.several.coordinates import CorrelatedCoordinates, copied, rescaled
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.state_space.matrices import nan_unless_semidefinite
from carmajax.models.sums.matern import Matern
from carmajax.models.sums.model import Sum
from carmajax.models.sums.seasonal import Seasonal
from carmajax.models.sums.terms import (
    NO_MEAN,
    Composite,
    Cycle,
    Integrated,
    RandomWalk,
    as_term,
    term_coordinates,
)
from carmajax.models.system import System
from carmajax.models.wrappers.base import series_count


def _powers(model: Model) -> tuple[int, ...]:
    """Return the power of a factor on the process by which each parameter grows."""
    names = model.param_names
    return tuple(
        2 if x == "rate" else int(bool(re.fullmatch(r"sd(\[\d+\])?|b\d+", x))) for x in names
    )


def _size_place(model: Model) -> int:
    return int(np.flatnonzero(_powers(model))[0])


def _is_plain(model: Model) -> bool:
    if isinstance(model, Integrated):
        return _is_plain(model.model)
    return isinstance(model, CARMA | RandomWalk | Cycle | Seasonal | Matern)


@fingerprinted("Correlated", "model cov mean")
class Correlated(Composite):
    """d series with the covariances Cov(Y_i(t + h), Y_j(t)) = cov[i, j] Cov(X(t + h), X(t)).

    It is what each of `components` becomes for several series. X is rescaled so that its rate, b0
    or sd is one, and `cov` takes up the factor: for a random walk, `cov` is the matrix of rates.

    Args:
        model: X, without a mean: a `CARMA`, `RandomWalk`, `Cycle`, `Seasonal` or `Matern`, or an
            `Integrated` one.
        cov: (d, d).
        mean: (d,), or None if it is known to be zero or X has a unit root.

    >>> cj.Correlated(cj.CARMA([0.5], [1.0]), [[1.0, 0.3], [0.3, 2.0]]).param_names
    ['a1', 'cov[0,0]', 'cov[1,0]', 'cov[1,1]']
    """

    model: Model
    cov: Float[Array, "d d"]
    mean: Float[Array, " d"] | None

    def __init__(self, model: Model, cov: ArrayLike, mean: ArrayLike | None = None) -> None:
        if not _is_plain(as_term(model, "model")):
            raise ValueError(
                "a part that is correlated between series must be a CARMA, RandomWalk, Cycle, "
                f"Seasonal or Matern, or the integral of one, not a {model._title()}"
            )
        size = len(as_finite(cov, "cov", (None, None)))
        params = to_host(model.params)
        if not is_traced(params) and params[_size_place(model)] == 0:
            raise ValueError("the rate, b0 or sd of model cannot be zero; give its size as cov")
        unit, variance = rescaled(params, _powers(model))
        self.model = model.with_params(unit)
        self.cov = jnp.asarray(as_covariance(cov, "cov", size) * variance)
        self.mean = as_mean(mean, size)
        if mean is not None and model._system().unit_roots:
            raise ValueError(NO_MEAN)

    __repr__ = Model.__repr__

    def _system(self) -> System:
        cov, mean = to_host((self.cov, self.mean))
        return to_host(copied(self.model._system(), nan_unless_semidefinite(cov)).with_mean(mean))

    def _space(self) -> Space:
        space, (cov, mean) = self.model._space(), to_host((self.cov, self.mean))
        (a, _, c), (b, driver_cov) = space._matrices(), space._driver()  # type: ignore[misc]
        xp, identity = backend(space, cov), np.eye(len(cov))
        matrices = (xp.kron(identity, x) for x in (a, b, c))
        return unchecked_space(*matrices, xp.kron(cov, driver_cov), mean)  # type: ignore[call-arg]

    def _blocks(self) -> list[Block]:
        names, params = self.model.param_names, to_host(self.model.params)
        kept = np.delete(np.arange(len(names)), _size_place(self.model))
        shape = [names[i] for i in kept], params[kept]
        return [shape, vech_block("cov", self.cov), *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        params = backend(blocks).insert(blocks[0], _size_place(self.model), 1.0)
        return type(self)(self.model.with_params(params), from_vech(blocks[1]), *blocks[2:])

    def _coordinates(self, rates: Rates) -> CorrelatedCoordinates:
        inner = term_coordinates(self.model, rates)
        return CorrelatedCoordinates(inner, len(self.cov), _powers(self.model))

    def _root_causes(self, tolerance: float) -> list[str]:
        cov = np.asarray(self.cov)
        sizes = np.sqrt(cov.diagonal()) + 1e-300
        is_singular = np.linalg.eigvalsh(cov / sizes[:, None] / sizes[None])[0] < tolerance**2
        return ["some series are perfectly correlated in one part; try factors="] * int(is_singular)

    def _title(self) -> str:
        return f"Correlated({self.model._title()})"

    def _oscillates(self) -> bool:
        return self.model._oscillates()

    def _state_names(self) -> list[str]:
        return [f"{x}[{j}]" for j in range(len(self.cov)) for x in self.model._state_names()]

    def _density(self, omega: Array) -> Array:
        return self.model._density(omega) * self.cov[None]


def widened(model: Model, columns: int) -> Model:
    """Return a sum of parts of one series as a sum of parts that are correlated between so many."""
    if columns == 1 or series_count(model) > 1:
        return model
    parts = model._components().items()
    return Sum({name: Correlated(x, np.eye(columns)) for name, x in parts})
