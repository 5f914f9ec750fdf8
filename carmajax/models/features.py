"""What people publish of a model: its amplitude, time scales, periods and quality factors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array
from carmajax.models.host import state_covariance
from carmajax.models.parameters import column_names
from carmajax.models.roots import quality
from carmajax.models.system import Part, System

_TUNED = ("period", "quality")  # a season has neither to estimate


class Feature(NamedTuple):
    name: str
    kind: str  # its name without a number
    value: float
    place: int  # in `amplitudes`, or of its pole among its part's, the slowest to decay first
    pole: complex = 0j
    part: Part | None = None


def rates_of(poles: Complex[Array, "*m p"], continuous: bool) -> Complex[Array, "*m p"]:
    """In continuous time. A discrete pole on the negative axis counts as a plain decay."""
    if continuous:
        return poles
    xp = backend(poles)
    rates = xp.log(xp.where(xp.abs(poles) < 1e-100, 1e-100, poles))
    return xp.where(poles.imag == 0, rates.real + 0j, rates)


def amplitudes(system: System) -> Float[Array, " a"]:
    """The standard deviation of each series without noise, and then of each part's share in it."""
    loading, covariance, sizes = system.observation, system.first_covariance(), []
    for states in (slice(None), *(x.states for x in system.parts or ())):
        sizes.append(
            ((loading[:, states] @ covariance[states, states]) * loading[:, states]).sum(axis=1)
        )
    variances = backend(sizes).concatenate(sizes)
    # A part that starts at zero has none, and must not spoil the others' derivatives.
    xp, none = backend(variances), variances == 0
    return xp.sqrt(xp.where(none, 1.0, variances)) * ~none


def has_amplitudes(system: System) -> bool:
    return system.initial is None or system.flat is not None


def _numbered(kind: str, count: int) -> str:
    return f"{kind}[{count}]" if count else kind


def listed(sizes: Float[np.ndarray, " d"], rates: Complex[np.ndarray, " p"]) -> Iterator[Feature]:
    """A pair of poles is one mode. Periods and qualities are numbered among themselves."""
    for j, name in enumerate(column_names("amplitude", len(sizes))[: len(sizes)]):
        yield Feature(name, "amplitude", float(sizes[j]), j)
    modes = cycles = 0
    for place, pole in enumerate(rates[np.lexsort((-rates.imag, -rates.real))].tolist()):
        if pole.imag >= 0 > pole.real:
            yield Feature(_numbered("time_scale", modes), "time_scale", -1 / pole.real, place, pole)
            modes += 1
        if pole.imag > 0:
            sharpness = float(quality(np.array([pole]))[0])
            yield Feature(_numbered("period", cycles), "period", 2 * np.pi / pole.imag, place, pole)
            if pole.real < 0:
                yield Feature(_numbered("quality", cycles), "quality", sharpness, place, pole)
            cycles += 1


def _of_modes(rates: Complex[np.ndarray, "*m p"]) -> dict[str, np.ndarray]:
    known: dict[str, np.ndarray] = {}
    decays, swings = (rates.imag >= 0) & (rates.real < 0), rates.imag > 0
    for kinds, kept in ((["time_scale"], decays), (["period", "quality"], swings)):
        modes = np.where(kept, rates, complex(np.nan, np.nan))
        modes = np.moveaxis(np.take_along_axis(modes, np.argsort(-modes.real), -1), -1, 0)
        with np.errstate(all="ignore"):
            values = {
                "time_scale": -1 / modes.real,
                "period": 2 * np.pi / modes.imag,
                "quality": abs(modes) / (-2 * modes.real),
            }
        known |= {_numbered(kind, j): x for kind in kinds for j, x in enumerate(values[kind])}
    return known


def values_of(
    features: list[Feature], sizes: Float[np.ndarray, "*m a"], rates: Complex[np.ndarray, "*m p"]
) -> Float[np.ndarray, "*m f"]:
    """Of many models at once; NaN for a feature that one of them lacks."""
    parts = {x.part for x in features}
    modes = {x: _of_modes(rates if x is None else rates[..., x.states]) for x in parts}
    values = [
        sizes[..., x.place] if x.kind == "amplitude" else modes[x.part][x.name.rpartition(".")[2]]
        for x in features
    ]
    return np.stack(values, axis=-1) if values else sizes[..., :0]


def _spreads(system: System) -> Float[np.ndarray, " d"]:
    loading = system.observation
    return np.sqrt(np.einsum("ij,jk,ik->i", loading, state_covariance(system), loading))


def features_of(system: System) -> list[Feature]:
    """Those of a sum are its whole amplitude, and then each part's own."""
    bounded, none = has_amplitudes(system) and not system.unit_roots, np.zeros(0)
    # Where modes are repeated, as for each series or each harmonic, the first stand for all.
    copies = system.copies or (1,) * len(system.parts or [None])
    seasons = system.seasons or (False,) * len(copies)
    if not system.parts:
        first = Part("", 0, len(system.dynamics) // copies[0], False)
        rates = np.asarray(rates_of(system.poles(), system.continuous))
        rates = np.asarray(system.part(first).poles()) if system.copies else rates
        features = listed(_spreads(system) if bounded else none, rates)
        features = (x._replace(part=first) for x in features) if system.copies else features
        features = (x for x in features if not (seasons[0] and x.kind in _TUNED))
        # The zero poles of a moving average in discrete time have no time scale.
        return [x for x in features if system.continuous or x.pole.real > -15]
    terms = [system.part(x) for x in system.parts]
    sizes = [none if x.wanders else _spreads(term) for x, term in zip(system.parts, terms)]
    entries = list(listed(np.linalg.norm(sizes, axis=0) if bounded else none, none + 0j))
    for i, (whole, count) in enumerate(zip(system.parts, copies)):
        part = whole._replace(stop=whole.start + (whole.stop - whole.start) // count)
        for x in listed(sizes[i], np.asarray(system.part(part).poles())):
            if seasons[i] and x.kind in _TUNED:
                continue
            place = x.place + (1 + i) * len(system.mean) * (x.kind == "amplitude")
            entries.append(x._replace(name=f"{part.name}.{x.name}", place=place, part=part))
    return entries
