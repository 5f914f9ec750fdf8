"""A linear Gaussian model with its data, as plain arrays.

    x[i] = F[i] x[i-1] + c[i] + shock of covariance Q[i]
    y[i, j] = Z[i, j] x[i] + noise of variance H[i, j]

At a restart the state forgets its past: it has the mean c[i] and the covariance `initial`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from carmajax.core.types import Array


class LinearGaussian(NamedTuple):
    """There are m steps, each with e entries, and k states. A leading axis of one serves all steps.

    Several columns of values are filtered side by side, for they share all variances and gains.
    """

    transition: Float[Array, "#m k k"]  # F
    state_noise: Float[Array, "#m k k"]  # Q
    loading: Float[Array, "#m e k"]  # Z
    values: Float[Array, "m e c"]  # y less its mean
    noise: Float[Array, "m e"]  # H, which is one where nothing is seen
    seen: Bool[Array, "m e"]
    restarts: Bool[Array, " m"]
    initial: Float[Array, "k k"]
    intercept: Float[Array, "m k c"] | None = None  # c
    # Under a diffuse start, the entries that each determine one diffuse direction, and their gains.
    pinned: Bool[Array, "m e"] | None = None
    pinned_gain: Float[Array, "m e k"] | None = None
    length: Int[Array, ""] | None = None  # the steps before the padding, if it is to be skipped

    def by_step(self, *names: str) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return those of these arrays that vary from step to step, and those that do not."""
        given = {name: x for name in names if (x := getattr(self, name)) is not None}
        constant = {name: x[0] for name, x in given.items() if len(x) < len(self.seen)}
        return {name: x for name, x in given.items() if name not in constant}, constant

    def with_columns(self, values: Float[Array, "m e f"]) -> "LinearGaussian":
        """Return the model with further columns of values, which have no intercept."""
        intercept = self.intercept
        if intercept is not None:
            intercept = jnp.pad(intercept, ((0, 0), (0, 0), (0, values.shape[2])))
        return self._replace(values=jnp.concatenate([self.values, values], 2), intercept=intercept)
