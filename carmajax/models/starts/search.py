"""What a family's global search may ask of an estimator, and what it gives back."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.tasks import Task
from carmajax.core.types import Array, Order
from carmajax.models.coordinates import Coordinates
from carmajax.models.lines import Line
from carmajax.models.starts.summaries import Summaries

# Optima whose log-likelihoods are closer than this count as one.
SAME = 5e-3
# An optimum this close to the best on a stand-in objective might be ahead on the real one.
RIVAL = 15.0


class Solution(NamedTuple):
    """Where a local search ended."""

    z: Float[np.ndarray, " k"]
    value: Float[np.ndarray, ""]  # inf if the start was not valid
    inverse_hessian: Float[np.ndarray, "k k"]  # the estimate from which a later run can go on
    converged: Bool[np.ndarray, ""]  # whether the scaled gradient met the tolerance
    evaluations: Int[np.ndarray, ""]


@dataclasses.dataclass(frozen=True, eq=False)
class Optima:
    """The outcome of a global search."""

    solutions: list[Solution]  # best first
    # Twice the log-likelihood gained over the order with one pole and one zero fewer.
    gain_over_cancelled: float = np.inf
    # The optima of each order that the search passed through, and the coordinates that each uses.
    orders: Mapping[Order, "Optima"] = dataclasses.field(default_factory=dict)
    used: Bool[Array, " k"] | None = None

    def among(self, solutions: list[Solution]) -> "Optima":
        return dataclasses.replace(self, solutions=solutions)

    def narrowed(self) -> "Optima":
        """Without the coordinates that this order does not use."""
        assert self.used is not None
        used = np.ones(len(self.solutions[0].z), dtype=bool)
        used[: len(self.used)] = self.used
        return self.among(
            [
                x._replace(z=x.z[used], inverse_hessian=x.inverse_hessian[np.ix_(used, used)])
                for x in self.solutions
            ]
        )


class LocalSearch(Protocol):
    """Descents on one objective. Gains are on the scale of a log-likelihood."""

    @property
    def scales(self) -> Callable[[Array], Array]:
        """A natural step in each coordinate of a whole z; zero for one that is held."""

    def screen(self, starts: Sequence[np.ndarray], keep: int) -> Task[list[np.ndarray]]:
        """The starts with the lowest objective."""

    def race(self, starts: Sequence[np.ndarray | Solution], finalists: int) -> Task[list[Solution]]:
        """Optima, best first, from the `finalists` starts that do best in a brief run."""

    def refine(self, rough: Sequence[Solution], scored: bool) -> Task[list[Solution]]:
        """Optima from those of a stand-in objective."""

    def ranked(self, solutions: Sequence[Solution]) -> list[Solution]:
        """The distinct valid solutions, best first."""

    def gain(self, new: Sequence[Solution], old: Sequence[Solution]) -> float:
        """What the best of `new` adds to the best of `old`."""


class Search(Protocol):
    """One estimation problem as a family sees it. A whole z is its coordinates and then others."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def local(self) -> LocalSearch: ...

    @property
    def summaries(self) -> Summaries: ...

    @property
    def guesses(self) -> list[np.ndarray]:
        """The user's start values, each as a whole z."""

    @property
    def starts(self) -> int | None:
        """The number of local searches that the user asked for."""

    @property
    def seed(self) -> int: ...

    @property
    def has_lines(self) -> bool:
        """Whether narrow lines have to be sought with `lines`."""

    def lines(self, z: np.ndarray | None, count: int) -> Task[list[Line]]:
        """So many sharp ones and a few broad, in the residuals at a whole z or else in the data."""

    def start(self, dynamics: Array, like: np.ndarray | None = None) -> np.ndarray:
        """A whole z from the family's coordinates, with the rest from `like` or the defaults."""

    def canonical(self, z: np.ndarray) -> np.ndarray:
        """The whole z of the minimum-phase model."""

    def with_coordinates(self, coordinates: Coordinates) -> "Search":
        """The same problem in other coordinates."""

    def of_column(self, column: int, coordinates: Coordinates) -> "Search":
        """The problem for one series alone, without guesses."""
