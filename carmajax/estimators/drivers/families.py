"""The families of drivers that can be fitted. Saved fits store their coordinates z."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from carmajax.core.types import ArrayLike
from carmajax.core.validation import as_choice, as_finite
from carmajax.models.parameters import column_names
from carmajax.simulation.driver import Driver, as_driver, whitening
from carmajax.simulation.laws import NIG, Brownian, CompoundPoisson, Gamma, VarianceGamma

# A family's name, or a function from a vector of parameters to a driver.
Choice = str | Callable[[np.ndarray], Driver]


class Family(NamedTuple):
    # From z, and the Cholesky factor of the covariance that the driver should have.
    build: Callable[[np.ndarray, np.ndarray], Driver]
    # From a driver's excess kurtosis and its dimension, to first values of z.
    starts: Callable[[float, int], list[np.ndarray]]
    values: Callable[[Driver], dict[str, ArrayLike]] | None = None  # by default, z itself
    has_edge: bool = False  # whether its densities may have an atom, or end abruptly

    def named(self, z: np.ndarray, root: np.ndarray) -> dict[str, float]:
        """Return the parameters as they are reported."""
        if self.values is None:
            return {f"theta{i + 1}": x for i, x in enumerate(z)}
        fields = {name: np.ravel(x) for name, x in self.values(self.build(z, root)).items()}
        return {k: y for name, x in fields.items() for k, y in zip(column_names(name, len(x)), x)}


def _nig(z: np.ndarray, root: np.ndarray) -> NIG:
    alpha, beta, delta = np.sqrt(1 + z[1:] @ z[1:]), z[1:], np.exp(z[0])
    matrix = root @ whitening(NIG(alpha, beta, delta), len(root))
    scale = np.exp(np.log(matrix.diagonal()).mean())  # leaves a dispersion of determinant one
    dispersion = (matrix / scale) @ (matrix / scale).T
    return NIG(alpha / scale, np.linalg.solve(matrix.T, beta), delta * scale, dispersion)


def _variance_gamma(z: np.ndarray, root: np.ndarray) -> VarianceGamma:
    skew = z[1:] * np.exp(z[0] / 2)
    matrix = root @ whitening(VarianceGamma(np.exp(z[0]), skew), len(root))
    return VarianceGamma(np.exp(z[0]), matrix @ skew, matrix @ matrix.T)


def _jump_diffusion(z: np.ndarray, root: np.ndarray) -> Driver:
    """z holds the log rate, the log odds of the jumps' share in the variance, and mean / sd."""
    rate, variance, odds = np.exp(z[0]), root.item() ** 2, np.exp(z[1])
    spread = variance * odds / (1 + odds) / (rate * (1 + z[2] ** 2))
    jumps = Brownian(spread, z[2] * np.sqrt(spread))
    return Brownian(variance / (1 + odds)) + CompoundPoisson(rate, jumps)


def _jump_values(driver: Driver) -> dict[str, ArrayLike]:
    diffusion, jumping = driver.parts  # type: ignore[attr-defined]
    sizes = {"jump_mean": jumping.jumps.drift, "jump_sd": np.sqrt(jumping.jumps.cov)}
    return {"sigma": np.sqrt(diffusion.cov), "rate": jumping.rate} | sizes


def _jump_starts(kurtosis: float, _: int) -> list[np.ndarray]:
    return [
        np.array([np.log(3 * x**2 / kurtosis), np.log(x / (1 - x)), 0]) for x in (0.2, 0.5, 0.85)
    ]


def _plain(kurtosis: float, _: int) -> list[np.ndarray]:
    return [np.log([3 / kurtosis])]


def _skewed(kurtosis: float, size: int) -> list[np.ndarray]:
    return [np.append(np.log(3 / kurtosis), np.zeros(size))]


def _fields(*names: str) -> Callable[[Driver], dict[str, ArrayLike]]:
    return lambda driver: {name: getattr(driver, name) for name in names}


FAMILIES = {
    "nig": Family(_nig, _skewed, _fields("alpha", "beta", "delta")),
    "variance_gamma": Family(_variance_gamma, _skewed, _fields("shape", "skew")),
    "gamma": Family(lambda z, _: Gamma(np.exp(z[0])), _plain, _fields("shape"), True),
    "compound_poisson": Family(
        lambda z, _: CompoundPoisson(np.exp(z[0])), _plain, _fields("rate"), True
    ),
    "jump_diffusion": Family(_jump_diffusion, _jump_starts, _jump_values),
}


def as_family(family: Choice, start: ArrayLike | None = None) -> Family:
    if callable(family) != (start is not None):
        raise ValueError(
            "a family that is a function needs start, its first parameters; a named one takes none"
        )
    if not callable(family):
        return FAMILIES[as_choice(family, "family", FAMILIES)]
    first = np.asarray(as_finite(start, "start", (None,)))
    return Family(lambda z, _: as_driver(family(z)), lambda *_: [first])


def only(driver: Driver) -> Family:
    """Return the family of one law, which has no coordinates."""
    return Family(lambda *_: driver, lambda *_: [np.zeros(0)])
