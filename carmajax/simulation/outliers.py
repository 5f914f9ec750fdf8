"""Contamination of sample paths."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_count, as_finite


class Outliers(eqx.Module):
    """The outlier model of Fasen-Hartmann and Kimmig (2020), for `simulate` and `monte_carlo`.

    A row is hit independently of the path. An additive outlier is Y + size, and a replacement
    outlier is `size` itself. Patches start independently with probability
    1 - (1 - rate)^(1 / patch), so that `rate` is the expected share of rows whatever `patch` is.

    Args:
        rate: the probability that a row is an outlier, from 0 to 1.
        size: in the units of the data; a number, or (d,) with one for each series.
        kind: "additive" or "replacement".
        patch: the number of consecutive rows in a patch; 1 gives isolated outliers.

    >>> cj.Outliers(0.1, 5.0)
    Outliers(rate=0.1, size=5.0, kind='additive', patch=1)
    """

    rate: Float[Array, ""]
    size: Float[Array, "*d"]
    kind: str = eqx.field(static=True)
    patch: int = eqx.field(static=True)

    def __init__(
        self, rate: ArrayLike, size: ArrayLike, kind: str = "additive", patch: int = 1
    ) -> None:
        self.rate, self.size = as_finite(rate, "rate", ()), 1.0 * as_finite(size, "size")
        if not is_traced(self.rate) and not 0 <= self.rate <= 1:
            raise ValueError(f"rate is a share of the rows, from 0 to 1; got {self.rate:g}")
        if self.size.ndim > 1:
            raise ValueError(f"size must be a number or have shape (d,), got {self.size.shape}")
        if kind not in ("additive", "replacement"):
            raise ValueError(f"kind must be 'additive' or 'replacement', got {kind!r}")
        self.kind, self.patch = kind, as_count(patch, "patch")

    def __repr__(self) -> str:
        rate, size = (x if is_traced(x) else np.asarray(x).tolist() for x in (self.rate, self.size))
        return f"Outliers(rate={rate}, size={size}, kind={self.kind!r}, patch={self.patch})"


def as_outliers(outliers: object, columns: int) -> Outliers | None:
    """A user's `outliers` argument, for a model of `columns` series."""
    if not isinstance(outliers, Outliers | None):
        raise TypeError(f"outliers must be like carmajax.Outliers(0.1, 5.0), got {outliers!r}")
    if outliers is not None and outliers.size.size not in (1, columns):
        raise ValueError(f"outliers has {outliers.size.size} sizes for {columns} series")
    return outliers


def contaminate(
    path: Float[Array, "n d"], outliers: Outliers, key: PRNGKeyArray
) -> Float[Array, "n d"]:
    """A path in time order, with outliers."""
    patch = outliers.patch
    chance = -jnp.expm1(jnp.log1p(-outliers.rate) / patch)
    starts = jnp.cumsum(jax.random.uniform(key, (len(path) + patch,)) < chance)
    hit = starts[patch:] > starts[:-patch]
    base = path if outliers.kind == "additive" else 0.0
    return jnp.where(hit[:, None], base + outliers.size.reshape(1, -1), path)
