"""Densities of structural shocks, all with zero mean and unit variance."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, Scalar

# Nodes for integrals over the real line, fine near zero and reaching far into heavy tails.
GRID = 0.1 * np.sinh(np.linspace(-16, 16, 16000))


class Shape(NamedTuple):
    """A parameter of a density."""

    name: str
    start: float
    valid: tuple[float, float] = (-np.inf, np.inf)
    searched: tuple[float, float] | None = None
    odd: bool = False  # whether it changes sign with the shock


@fingerprinted("Density", "name function shapes kinked own flipped")
@dataclasses.dataclass(frozen=True, repr=False)
class Density:
    name: str
    function: Callable[..., Array]  # log f(x, *shape)
    shapes: tuple[Shape, ...] = ()
    kinked: bool = False  # whether the second derivative misses part of the curvature
    own: bool = False  # whether it is the user's
    flipped: bool = False  # whether it is that of minus the variable that `function` describes

    def log(self, x: Array, *shape: Scalar) -> Array:
        return self.function(-x if self.flipped else x, *shape)

    def reflected(self) -> "Density":
        """The family of minus the shock. Those built in hold their own reflections."""
        return dataclasses.replace(self, flipped=not self.flipped) if self.own else self

    def __repr__(self) -> str:
        return repr("-" * self.flipped + self.name)


# A name or a log-density function, for all shocks or in a list with one for each.
OneDensity = str | Density | Callable[..., Array]
Densities = OneDensity | Sequence[OneDensity]


def _gaussian(x: Array) -> Array:
    return -0.5 * (x**2 + np.log(2 * np.pi))


def _laplace(x: Array) -> Array:
    return -np.sqrt(2) * abs(x) - 0.5 * np.log(2)


def _log_peak(df: Array) -> Array:
    return gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(np.pi * (df - 2))


def _t(x: Array, df: Array) -> Array:
    return _log_peak(df) - 0.5 * (df + 1) * jnp.log(1 + x**2 / (df - 2))


def two_piece_moments(df: Array, skew: Array) -> tuple[Array, Array]:
    """The mean and deviation of a unit t whose halves are stretched by 1 - skew and 1 + skew."""
    mean = 4 * skew * jnp.exp(_log_peak(df)) * (df - 2) / (df - 1)
    return mean, jnp.sqrt(1 + 3 * skew**2 - mean**2)


def _skewed_t(x: Array, df: Array, skew: Array) -> Array:
    """Hansen's (1994) density."""
    mean, deviation = two_piece_moments(df, skew)
    raw = mean + deviation * x
    return jnp.log(deviation) + _t(raw / jnp.where(raw < 0, 1 - skew, 1 + skew), df)


_DF = Shape("df", 5.0, (2.0, np.inf), (2.1, 500.0))
_SKEW = Shape("skew", 0.0, (-1.0, 1.0), (-0.99, 0.99), odd=True)
GAUSSIAN = Density("gaussian", _gaussian)
LAPLACE = Density("laplace", _laplace, kinked=True)
STUDENT = Density("t", _t, (_DF,))
SKEWED = Density("skewed_t", _skewed_t, (_DF, _SKEW))
DENSITIES = {x.name: x for x in (STUDENT, LAPLACE, SKEWED, GAUSSIAN)}


@lru_cache(maxsize=256)
def require_standard(function: Callable[..., Array], shape: tuple[float, ...]) -> np.ndarray:
    """The mass at each node of `GRID`, for a user's density that passes the checks."""
    with jax.ensure_compile_time_eval():
        values = np.asarray(function(jnp.asarray(GRID), *shape))
    if values.shape != GRID.shape:
        raise ValueError("a function in shocks must return one log-density for each entry of x")
    with np.errstate(all="ignore"):
        mass = np.exp(values) * np.gradient(GRID)
        moments = [mass @ GRID**power for power in range(3)]
    if not np.allclose(moments, [1, 0, 1], rtol=0, atol=[1e-3, 1e-2, 2e-2]):
        raise ValueError(
            "a function in shocks must be a log-density with mass 1, mean 0 and variance 1 at all "
            f"values of its parameters; at {list(shape)} its moments of order 0, 1 and 2 are "
            + ", ".join(f"{x:.4g}" for x in moments)
        )
    return mass


@lru_cache(maxsize=64)
def _own_density(function: Callable[..., Array]) -> Density:
    extra = list(inspect.signature(function).parameters.values())[1:]
    if not all(x.kind == x.POSITIONAL_OR_KEYWORD and np.isreal(x.default) for x in extra) or any(
        not isinstance(x.default, int | float) for x in extra
    ):
        raise TypeError(
            "a function in shocks takes x and then its parameters, each with a number as its "
            "default, like log_density(x, tail=1.0)"
        )
    shapes = tuple(Shape(x.name, float(x.default)) for x in extra)
    start = tuple(x.start for x in shapes)
    mass = require_standard(function, start)
    score = jax.grad(lambda x: function(x, *start).sum())
    with jax.ensure_compile_time_eval():
        slope, bend = map(np.asarray, jax.jvp(score, (GRID,), (np.ones_like(GRID),)))
    # The two forms of the information about location agree unless the score jumps.
    used = mass > 1e-200
    kinked = abs(mass[used] @ bend[used] / (mass[used] @ slope[used] ** 2) + 1) > 0.02
    name = getattr(function, "__name__", "own")
    return Density(name, function, shapes, bool(kinked), own=True)


def as_densities(shocks: Densities, size: int) -> tuple[Density, ...]:
    """One density for each shock, from a name, a function or a list of these."""
    entries = list(shocks) if isinstance(shocks, list | tuple) else [shocks] * size
    if len(entries) != size:
        raise ValueError(f"shocks must be one density, or {size} of them; got {len(entries)}")
    densities = []
    for entry in entries:
        if isinstance(entry, Density) or callable(entry):
            densities.append(entry if isinstance(entry, Density) else _own_density(entry))
        elif isinstance(entry, str) and entry in DENSITIES:
            densities.append(DENSITIES[entry])
        else:
            raise ValueError(
                f"shocks must be {', '.join(map(repr, DENSITIES))} or a log-density function, or "
                f"a list with one of these for each series; got {entry!r}"
            )
    return tuple(densities)


def all_shapes(densities: tuple[Density, ...]) -> list[Shape]:
    return [shape for density in densities for shape in density.shapes]


def by_shock(densities: tuple[Density, ...], shape: Array) -> list[Array]:
    """A flat vector of shape parameters, cut into each shock's own."""
    ends = np.cumsum([len(x.shapes) for x in densities])
    return [shape[end - len(x.shapes) : end] for x, end in zip(densities, ends)]
