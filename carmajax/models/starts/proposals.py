"""How a family proposes starts to the wide search, and what it may know in doing so.

A family runs no search. It yields `Proposal`s; after each, the `Site` that it named holds the
optima found so far, from which the next starts can be made.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from carmajax.core.types import Array, Order
from carmajax.models.coordinates import Coordinates
from carmajax.models.lines import Line
from carmajax.models.starts.summaries import Summaries

# Optima whose log-likelihoods are closer than this count as one.
SAME = 5e-3
# An optimum this close to the best may be ahead on another objective, or in a larger model.
RIVAL = 15.0
# A model or a term that gains less than this may lose to a line of any kind, if only by chance.
FAINT = 25.0


class Maximum(NamedTuple):
    """A local maximum of the likelihood."""

    z: np.ndarray
    loglik: float  # but for a constant


class Site(Protocol):
    """One model for the data. A whole z is its coordinates, and then the mean and the like."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def summaries(self) -> Summaries: ...

    @property
    def guesses(self) -> list[np.ndarray]:
        """The user's start values, each as a whole z."""

    @property
    def seeds(self) -> list[np.ndarray]:
        """The best few of the coordinates' own, each as a whole z."""

    @property
    def starts(self) -> int | None:
        """The number of local searches that the user asked for."""

    @property
    def seed(self) -> int: ...

    @property
    def optima(self) -> list[Maximum]:
        """The distinct ones that the proposals so far have led to, the best first."""

    @property
    def best(self) -> float:
        """The log-likelihood of the first of them, or -inf."""

    @property
    def has_lines(self) -> bool:
        """Whether narrow lines have to be sought with `lines`."""

    def lines(self, z: np.ndarray | None, count: int) -> list[Line]:
        """Return so many sharp ones and a few broad, in the residuals at z or else in the data."""

    def leaves_nothing(self, z: np.ndarray) -> bool:
        """Return whether z is admissible, with white residuals, at times that make no aliases."""

    def rounds(self, patience: Callable[[], int], most: int) -> Iterator[int]:
        """Count rounds of proposals, until `patience()` of them in a row have gained nothing."""

    def start(self, dynamics: Array, like: np.ndarray | None = None) -> np.ndarray:
        """Return a whole z from these coordinates, and the rest of `like` or the defaults."""

    def canonical(self, z: np.ndarray) -> np.ndarray:
        """Return the whole z of the minimum-phase model."""

    def with_coordinates(self, coordinates: Coordinates) -> "Site":
        """Return the site of the same data in other coordinates, with no optima yet."""

    def of_column(self, column: int, coordinates: Coordinates) -> "Site":
        """Return the site of one series alone, without guesses."""


class Proposal(NamedTuple):
    """Starts, each a whole z. Those that do best in a brief run are followed to their optima."""

    site: Site
    starts: Sequence[np.ndarray] = ()
    finalists: int | None = None  # how many are followed; by default all
    # Of each group of alternatives, only the `keep` with the highest likelihood join the starts.
    groups: Sequence[Sequence[np.ndarray]] = ()
    keep: int = 1
    # From a start to a factor on the variance of the first step in each coordinate.
    caution: Callable[[np.ndarray], np.ndarray] | None = None
    # Whether a new optimum takes the place of an equivalent one, such as one with other signs.
    displaces: bool = True


class Nested(NamedTuple):
    """One order of a family in which lower orders are special cases of higher ones."""

    site: Site
    lower: Sequence[Order]  # those that are nested in it directly
    cancelled: Order  # the one in which a pole and a zero of it cancel
    embedded: Callable[[Order, np.ndarray], np.ndarray]  # a lower order's z as one of its own


class Searched(NamedTuple):
    """Where the optima of a family's proposals are."""

    site: Site  # of the whole model
    orders: Mapping[Order, Nested] = {}  # if they passed through the lower orders too


Proposals = Generator[Proposal, None, Searched]


def from_nested(order: Order, orders: Mapping[Order, Nested]) -> Proposal:
    """Return the optima of any nested orders that are ahead, so that no order scores below them."""
    site, lower, _, embedded = orders[order]
    ahead = [x for x in lower if x in orders and orders[x].site.best > site.best]
    return Proposal(site, [embedded(x, orders[x].site.optima[0].z) for x in ahead])
