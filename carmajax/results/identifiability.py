"""The result of `identifiability`."""

import dataclasses

import numpy as np
from jaxtyping import Float

from carmajax.results.text import Text, report


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """Whether regular samples determine a model's parameters; true in an `if` when they do.

    Attributes:
        identified: whether the information has full rank and no pole is aliased.
        rank: the rank of the information.
        param_names: the names of the k parameters.
        eigenvalues: (k,), those of the information scaled to about a unit diagonal, rising.
        null_directions: (k - rank, k), unit changes of the parameters that the data do not see.
        undetermined: the names of the parameters that move along them.
        problems: the causes, in words; empty if the model is identified.
    """

    identified: bool
    rank: int
    param_names: list[str]
    eigenvalues: Float[np.ndarray, " k"]
    null_directions: Float[np.ndarray, "r k"]
    undetermined: list[str]
    problems: list[str]

    def summary(self) -> Text:
        """The verdict, each combination that is not determined, and the causes."""
        lines = [f"Rank of the information: {self.rank} of {len(self.param_names)}"]
        for direction in self.null_directions:
            terms = [f"{x:+.3g} {name}" for x, name in zip(direction, self.param_names) if x]
            lines.append(f"Not determined: {' '.join(terms)}")
        return report("Identified" if self.identified else "Not identified", [lines], self.problems)

    def __bool__(self) -> bool:
        return self.identified

    def __repr__(self) -> str:
        return self.summary()
