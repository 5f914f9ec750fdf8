"""Prior laws, each as an increasing function of one standard normal variable."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.types import Array, Record
from carmajax.core.validation import as_finite


def _from_power(power: Array, exponent: Array) -> Array:
    xp = backend(power, exponent)
    plain, logarithmic = exponent == 1, exponent == 0
    root = xp.where(plain | logarithmic, 1.0, power) ** (1 / xp.where(logarithmic, 1.0, exponent))
    return xp.where(plain, power, xp.where(logarithmic, xp.exp(power * logarithmic), root))


def quantiles(codes: Float[Array, "4 m"], normal: Float[Array, "*draws m"]) -> Array:
    """The values of m priors, given as `Prior.code`, at which they have these normal scores."""
    from scipy.special import ndtr

    xp = backend(codes, normal)
    start, width, exponent, bounded = (xp.broadcast_to(x, normal.shape) for x in codes)
    share = jax.scipy.special.ndtr(normal) if is_traced(normal) else ndtr(np.asarray(normal))
    return _from_power(start + width * xp.where(bounded > 0, share, normal), exponent)


class Prior:
    """A law under which a power of x, or for the exponent zero log x, is uniform or normal."""

    _bounded: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, float(as_finite(value, name, ())))
        first, second, exponent = self._terms()
        name = type(self).__name__
        if not second > (first if self._bounded else 0.0):
            raise ValueError(f"{name} needs {'low < high' if self._bounded else 'a positive sd'}")
        if exponent != 1 and (first < 0 or (first == 0 and exponent <= 0)):
            raise ValueError(f"{name} is a law of positive numbers, but got {first:g}")

    def _terms(self) -> tuple[float, float, float]:
        """The ends, or the centre and the spread; and the exponent."""
        raise NotImplementedError

    def _power(self, x: Array | float) -> np.ndarray:
        exponent = self._terms()[2]
        return np.log(x) if exponent == 0 else np.power(x, exponent)

    def _code(self) -> Float[np.ndarray, " 4"]:
        first, second, exponent = self._terms()
        width = self._power(second) - self._power(first) if self._bounded else second
        return np.array([self._power(first), width, exponent, self._bounded], dtype=float)

    def _score(self, x: float) -> float:
        """The inverse of `quantiles`, a little within any bounds."""
        from scipy.special import ndtri

        start, width, *_ = self._code()
        with np.errstate(all="ignore"):
            share = np.nan_to_num((self._power(x) - start) / width)
        inside = share if 1e-9 < share < 1 - 1e-9 else np.clip(share, 0.01, 0.99)
        return float(ndtri(inside) if self._bounded else share)

    def _record(self) -> Record:
        return {"law": type(self).__name__, **vars(self)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{x:.4g}' for x in vars(self).values())})"


@dataclasses.dataclass(frozen=True, repr=False)
class PowerLaw(Prior):
    """x^exponent is uniform, so the density is proportional to x^(exponent - 1) on (low, high).

    >>> cj.priors.PowerLaw(1, 1e4, -0.5)  # for a time scale: flat in the root of its rate
    PowerLaw(1, 1e+04, -0.5)
    """

    low: float
    high: float
    exponent: float

    def _terms(self) -> tuple[float, float, float]:
        return self.low, self.high, self.exponent


@dataclasses.dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """The density is constant on (low, high)."""

    low: float
    high: float

    def _terms(self) -> tuple[float, float, float]:
        return self.low, self.high, 1.0


@dataclasses.dataclass(frozen=True, repr=False)
class LogUniform(Prior):
    """The density is proportional to 1 / x on (low, high)."""

    low: float
    high: float

    def _terms(self) -> tuple[float, float, float]:
        return self.low, self.high, 0.0


@dataclasses.dataclass(frozen=True, repr=False)
class Normal(Prior):
    """x is normal. A feature is positive, and needs another law."""

    mean: float
    sd: float
    _bounded = False

    def _terms(self) -> tuple[float, float, float]:
        return self.mean, self.sd, 1.0


@dataclasses.dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """log x is normal, about log(median) and with the standard deviation `sd`."""

    median: float
    sd: float
    _bounded = False

    def _terms(self) -> tuple[float, float, float]:
        return self.median, self.sd, 0.0


_LAWS = {x.__name__: x for x in (PowerLaw, Uniform, LogUniform, Normal, LogNormal)}


def restore_prior(record: Record) -> Prior:
    return _LAWS[record["law"]](**{name: x for name, x in record.items() if name != "law"})
