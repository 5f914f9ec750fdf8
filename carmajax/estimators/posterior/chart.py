"""The variables that have priors, and their map to the coordinates of a fit."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.inference.priors import quantiles

Mode = tuple[str, ...]  # the one or two kinds of feature that give it


def _factor(mode: Mode, values: list[Array]) -> list[Array]:
    """a of z + a, or (a, b) of z² + a z + b."""
    features = dict(zip(mode, values))
    if "time_scale" in features:
        decay = 1 / features["time_scale"]
    else:
        decay = 2 * np.pi / features["period"] / (4 * features["quality"] ** 2 - 1) ** 0.5
    if len(mode) == 1:
        return [decay]
    if "period" in features:
        return [2 * decay, decay**2 + (2 * np.pi / features["period"]) ** 2]
    return [2 * decay, (2 * decay * features["quality"]) ** 2]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """Each variable is a function of one standard normal score, so no bound is ever met.

    With `modes` the variables are the amplitude, the features of each mode, and the shape of the
    numerator; without, the free coordinates themselves. Any jitter variances come last.
    """

    codes: Float[Array, "4 m"]  # of their priors
    rest: Float[Array, " k"]  # the z that gives all else
    ordered: Float[Array, ""]  # one if the priors tell the modes apart, which must keep their order
    modes: tuple[Mode, ...] | None = static()

    @property
    def has_ridge(self) -> bool:
        """Whether the second variable is the longest time scale."""
        return self.modes is not None and self.modes[0][0] == "time_scale"

    def _factors(self, values: Array) -> list[list[Array]]:
        ends = np.cumsum([1, *map(len, self.modes or ())])
        return [_factor(x, list(values[a:b])) for x, a, b in zip(self.modes or (), ends, ends[1:])]

    def z(self, problem: ArrayProblem, scores: Float[Array, " m"]) -> Float[Array, " k"]:
        layout, x = problem.layout, quantiles(self.codes, scores)
        xp, size, (time, _, scale) = backend(x, problem), layout.coordinates.size, layout.units
        free, last = np.array(problem.free), size + len(problem.flat)
        dynamics, jitter = xp.split(x, [int(free[:size].sum())])
        if self.modes is not None:
            factors = [
                [y * time ** (j + 1) for j, y in enumerate(f)] for f in self._factors(dynamics)
            ]
            shape = dynamics[1 + sum(map(len, self.modes)) :]
            dynamics = layout.coordinates.composed(factors, xp.log(dynamics[0] / scale[0]), shape)
        values = xp.concatenate(
            [dynamics, xp.sqrt(jitter) / scale[: len(free) - last][free[last:]]]
        )
        moving = np.concatenate([free[:size], np.zeros(last - size, dtype=bool), free[last:]])
        return xp.where(moving, values[np.maximum(np.cumsum(moving) - 1, 0)], self.rest)

    def disorder(self, scores: Float[Array, " m"]) -> Array:
        """A steep penalty, on the log scale, for a mode that is slower than the one before it."""
        xp, factors = backend(self, scores), self._factors(quantiles(self.codes, scores))
        decays = xp.log(xp.stack([f[0] / len(f) for f in factors])) if factors else xp.zeros(1)
        return 200 * self.ordered * xp.sum(xp.minimum(xp.diff(decays), 0.0) ** 2)
