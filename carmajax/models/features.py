"""What people publish of a model: its amplitude, time scales, periods and quality factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.models.parameters import column_names
from carmajax.models.roots import quality
from carmajax.models.system import System


class Feature(NamedTuple):
    name: str
    kind: str  # its name without a number
    value: float
    place: int  # the series, or the place of its pole among all, the slowest to decay first
    pole: complex = 0j


def rates_of(poles: Complex[Array, "*m p"], continuous: bool) -> Complex[Array, "*m p"]:
    """In continuous time. A discrete pole on the negative axis counts as a plain decay."""
    if continuous:
        return poles
    xp = backend(poles)
    rates = xp.log(xp.where(xp.abs(poles) < 1e-100, 1e-100, poles))
    return xp.where(poles.imag == 0, rates.real + 0j, rates)


def amplitudes(system: System) -> Float[Array, " d"]:
    """The standard deviation of each series, without noise."""
    loading = system.observation
    return backend(loading).sqrt(((loading @ system.stationary()) * loading).sum(axis=1))


def _numbered(kind: str, count: int) -> str:
    return f"{kind}[{count}]" if count else kind


def listed(sizes: Float[np.ndarray, " d"], rates: Complex[np.ndarray, " p"]) -> Iterator[Feature]:
    """A pair of poles is one mode. Periods and qualities are numbered among themselves."""
    for j, name in enumerate(column_names("amplitude", len(sizes))[: len(sizes)]):
        yield Feature(name, "amplitude", float(sizes[j]), j)
    modes = cycles = 0
    for place, pole in enumerate(rates[np.lexsort((-rates.imag, -rates.real))].tolist()):
        if pole.imag < 0 or pole.real >= 0:  # the latter is a unit root
            continue
        yield Feature(_numbered("time_scale", modes), "time_scale", -1 / pole.real, place, pole)
        modes += 1
        if pole.imag > 0:
            sharpness = float(quality(np.array([pole]))[0])
            yield Feature(_numbered("period", cycles), "period", 2 * np.pi / pole.imag, place, pole)
            yield Feature(_numbered("quality", cycles), "quality", sharpness, place, pole)
            cycles += 1


def values_of(
    names: list[str], sizes: Float[np.ndarray, "*m d"], rates: Complex[np.ndarray, "*m p"]
) -> Float[np.ndarray, "*m f"]:
    """`listed`, for many models at once; NaN for a feature that one of them lacks."""
    known = dict(zip(column_names("amplitude", sizes.shape[-1]), np.moveaxis(sizes, -1, 0)))
    for kinds, kept in ((["time_scale"], rates.imag >= 0), (["period", "quality"], rates.imag > 0)):
        own = np.where(kept & (rates.real < 0), rates, complex(np.nan, np.nan))
        own = np.moveaxis(np.take_along_axis(own, np.argsort(-own.real), -1), -1, 0)
        with np.errstate(all="ignore"):
            values = {
                "time_scale": -1 / own.real,
                "period": 2 * np.pi / own.imag,
                "quality": abs(own) / (-2 * own.real),
            }
        known |= {_numbered(kind, j): x for kind in kinds for j, x in enumerate(values[kind])}
    return np.stack([known[name] for name in names], axis=-1) if names else sizes[..., :0]


def features_of(system: System) -> list[Feature]:
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    poles, sizes = np.linalg.eigvals(system.dynamics) + 0j, np.zeros(0)
    if system.initial is None:
        drift, (units, _) = matrix_balance(system.dynamics, permute=False, separate=True)
        noise, loading = system.diffusion / np.outer(units, units), system.observation * units[None]
        solve = solve_continuous_lyapunov if system.continuous else solve_discrete_lyapunov
        states = solve(drift, np.asarray(-noise if system.continuous else noise))
        sizes = np.sqrt(np.einsum("ij,jk,ik->i", loading, states, loading))
    found = listed(sizes, np.asarray(rates_of(poles, system.continuous)))
    # The zero poles of a moving average in discrete time have no time scale.
    return [x for x in found if system.continuous or x.pole.real > -15]
