"""What a local search and a global one give back."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.types import Array, Order


class Solution(NamedTuple):
    """Where a local search ended."""

    z: Float[np.ndarray, " k"]
    value: Float[np.ndarray, ""]  # inf if the start was not valid
    inverse_hessian: Float[np.ndarray, "k k"]  # the estimate from which a later run can go on
    converged: Bool[np.ndarray, ""]  # whether the scaled gradient met the tolerance
    evaluations: Int[np.ndarray, ""]

    @classmethod
    def untried(cls, z: np.ndarray, inverse_hessian: np.ndarray) -> "Solution":
        """Return a start, from which a search is to go on with this first inverse Hessian."""
        return cls(z, np.asarray(np.inf), inverse_hessian, np.asarray(False), np.asarray(0))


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
