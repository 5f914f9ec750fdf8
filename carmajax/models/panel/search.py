"""A panel's search as its family sees it."""

import dataclasses

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Array
from carmajax.models.coordinates import Coordinates
from carmajax.models.lines import Line
from carmajax.models.starts.search import Search


@dataclasses.dataclass(frozen=True, eq=False)
class InnerSearch:
    """The panel's own coordinates follow the family's, and count among the others of a whole z."""

    whole: Search
    coordinates: Coordinates
    defaults: np.ndarray

    local = property(lambda self: self.whole.local)
    summaries = property(lambda self: self.whole.summaries)
    guesses = property(lambda self: self.whole.guesses)
    starts = property(lambda self: self.whole.starts)
    seed = property(lambda self: self.whole.seed)
    has_lines = property(lambda self: self.whole.has_lines)

    def lines(self, z: np.ndarray | None, count: int) -> Task[list[Line]]:
        return self.whole.lines(z, count)

    def start(self, dynamics: Array, like: np.ndarray | None = None) -> np.ndarray:
        own = self.defaults
        if like is not None:
            own = like[self.coordinates.size :][: len(own)]
            own = np.where(abs(own) < 0.1 * self.defaults, 0.1 * self.defaults, own)
        return self.whole.start(np.concatenate([dynamics, own]), like)

    def canonical(self, z: np.ndarray) -> np.ndarray:
        return self.whole.canonical(z)

    def with_coordinates(self, coordinates: Coordinates) -> Search:
        outer = dataclasses.replace(self.whole.coordinates, inner=coordinates)  # type: ignore[type-var]
        return InnerSearch(self.whole.with_coordinates(outer), coordinates, self.defaults)

    def of_column(self, column: int, coordinates: Coordinates) -> Search:
        return self.whole.of_column(column, coordinates)
