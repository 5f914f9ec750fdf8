"""Contamination of sample paths."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.arrays import is_traced
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Record
from carmajax.core.validation import as_count, as_finite, users_function
from carmajax.simulation.driver import Driver, as_driver, dimension, increments_in

Law = Callable[[PRNGKeyArray, tuple[int, ...]], ArrayLike]


@fingerprinted("Sampler")
class _Sampler(eqx.Module):
    """A user's law."""

    function: Law = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        with users_function("size"):
            draws = jnp.asarray(self.function(key, shape), dtype=float)
        if draws.shape != shape:
            raise ValueError(f"size(key, {shape}) must return that shape, got {draws.shape}")
        return draws

    def fingerprint_fields(self) -> Record:
        """A function's name does not tell it from another, and its draws do."""
        return {"draws": self.draw(jax.random.key(0), (64, 1)).astype("float32")}

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


def _as_size(size: ArrayLike | Driver | Law) -> Array | Driver | _Sampler:
    if isinstance(size, Driver):
        return as_driver(size)
    if hasattr(size, "rvs"):
        raise TypeError(
            "size must draw with JAX, not SciPy: give a function of (key, shape), such as "
            "lambda key, shape: 5 * jax.random.t(key, 3.0, shape)"
        )
    if callable(size):
        return _Sampler(size)
    if (fixed := 1.0 * as_finite(size, "size")).ndim > 1:
        raise ValueError(f"size must be a number or have shape (d,), got {fixed.shape}")
    return fixed


@fingerprinted("Outliers", "rate size kind patch")
class Outliers(eqx.Module):
    """The outlier model of Fasen-Hartmann and Kimmig (2020), for `simulate` and `monte_carlo`.

    A row is hit independently of the path. An additive outlier is Y + size, and a replacement
    outlier is `size` itself. Patches start independently with probability
    1 - (1 - rate)^(1 / patch), so that `rate` is the expected share of rows whatever `patch` is.

    Args:
        rate: the probability that a row is an outlier, from 0 to 1.
        size: in the units of the data; a number, or (d,) with one for each series. For random
            sizes, a function of (key, shape) such as `jax.random.cauchy`, which is asked for shape
            (n, d), or a driver of `carmajax.levy`, whose L(1) is then the law. Each row of a patch
            has its own draw.
        kind: "additive" or "replacement".
        patch: the number of consecutive rows in a patch; 1 gives isolated outliers.

    >>> cj.Outliers(0.1, 5.0)
    Outliers(rate=0.1, size=5.0, kind='additive', patch=1)
    """

    rate: Float[Array, ""]
    size: Float[Array, "*d"] | Driver | _Sampler
    kind: str = eqx.field(static=True)
    patch: int = eqx.field(static=True)

    def __init__(
        self,
        rate: ArrayLike,
        size: ArrayLike | Driver | Law,
        kind: str = "additive",
        patch: int = 1,
    ) -> None:
        self.rate, self.size = as_finite(rate, "rate", ()), _as_size(size)
        if not is_traced(self.rate) and not 0 <= self.rate <= 1:
            raise ValueError(f"rate is a share of the rows, from 0 to 1; got {self.rate:g}")
        if kind not in ("additive", "replacement"):
            raise ValueError(f"kind must be 'additive' or 'replacement', got {kind!r}")
        self.kind, self.patch = kind, as_count(patch, "patch")

    def __repr__(self) -> str:
        rate, size = (
            x if is_traced(x) or isinstance(x, eqx.Module) else np.asarray(x).tolist()
            for x in (self.rate, self.size)
        )
        return f"Outliers(rate={rate}, size={size}, kind={self.kind!r}, patch={self.patch})"


def as_outliers(outliers: object, columns: int) -> Outliers | None:
    """A user's `outliers` argument, for a model of `columns` series."""
    if not isinstance(outliers, Outliers | None):
        raise TypeError(f"outliers must be like carmajax.Outliers(0.1, 5.0), got {outliers!r}")
    if outliers is not None and not isinstance(size := outliers.size, _Sampler):
        count = dimension(size) if isinstance(size, Driver) else size.size
        if count not in (1, columns):
            raise ValueError(f"outliers has {count} sizes for {columns} series")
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
    size, size_key = outliers.size, jax.random.fold_in(key, 1)
    if isinstance(size, Driver):
        size = increments_in(size, size_key, jnp.ones(len(path)), path.shape[1])
    elif isinstance(size, _Sampler):
        size = size.draw(size_key, path.shape)
    return jnp.where(hit[:, None], base + jnp.atleast_2d(size), path)
