"""Starts for the first stage of the search for a CARMA model, the most promising first.

Each is the factors of a and the angles of b (see `CARMACoordinates`), with the starts in rows.
"""

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import namespace
from carmajax.core.types import Array
from carmajax.models.sketch import PEAKS, Sketch

Starts = tuple[Float[Array, "s p"], Float[Array, "s q"]]
# The order in which `_chosen` tries its five oscillators, six cancelled decays and plain pair.
_TURNS = np.array([0, 5, 11, 1, 6, 2, 7, 8, 9, 3, 10, 4])


def _oscillators(frequency: Array, damping: Array | float) -> Float[Array, "*s 2"]:
    return namespace().stack([2 * damping * frequency, frequency**2 * (1 + damping**2)], axis=-1)


def _two_rates(first: Array, second: Array) -> Float[Array, "*s 2"]:
    return namespace().stack([first + second, first * second], axis=-1)


def _drawn(sketch: Sketch, p: int, q: int, draws: Float[Array, "s u"]) -> Starts:
    """Return starts in which each pair of poles is two decays, or an oscillator."""
    xp, cadence = namespace(), sketch.cadence
    highest = xp.minimum(np.pi / cadence.step, 0.98 * cadence.rates.nyquist)
    kind, u, v = (draws[:, j : 3 * (p // 2) : 3] for j in range(3))
    anywhere = xp.where(kind < 0.45, u * highest, xp.minimum(sketch.rate(u), highest))
    frequency = xp.where(kind < 0.3, sketch.peaks[(u * PEAKS).astype(int)], anywhere)
    decays = _two_rates(sketch.rate(u), sketch.rate(v))
    pairs = xp.where(kind[..., None] < 0.6, _oscillators(frequency, 0.01**v), decays)
    single = sketch.rate(draws[:, -1:])[:, : p % 2]
    factors = xp.concatenate([pairs.reshape(len(draws), -1), single], axis=1)
    return factors, 0.1 + 1.3 * draws[:, -1 - q : -1]


def _chosen(sketch: Sketch, decay: Array, p: int, q: int) -> Starts:
    """Return starts with one pair of poles from a feature of the data, and the others at peaks."""
    xp = namespace()
    if p == 1:
        rates = [decay, sketch.rate(0.5), decay / 6, xp.minimum(6 * decay, sketch.rate(1.0))]
        return xp.stack(rates)[:, None], np.zeros((len(rates), 0))
    peaks, broad = sketch.peaks, xp.minimum(decay**0.5, 2 / sketch.cadence.step)
    frequencies = xp.concatenate([peaks[:1], broad[None], peaks[1:4]])
    oscillators = _oscillators(frequencies, np.array([0.1, 0.6, 0.03, 0.1, 0.03]))
    # The data's own decay, with another that a zero all but cancels.
    others = sketch.rate(np.array([0.9, 0.55, 0.1, 0.7, 1.2, 0.35]))
    cancelling = xp.arctan(xp.sqrt(decay / others) / np.array([2.0, 1.5, 1.5, 0.6, 3.0, 0.7]))
    plain = _two_rates(sketch.rate(0.25), sketch.rate(0.75))[None]
    pairs = xp.concatenate([oscillators, _two_rates(decay, others), plain])[_TURNS]
    angles = xp.concatenate([np.array([0.7, 0.5, 0.7, 1.3, 0.7]), cancelling, np.array([0.4])])

    turns = np.arange(len(_TURNS))
    factors = [pairs] + [_oscillators(peaks[(turns + j) % PEAKS], 0.1) for j in range(1, p // 2)]
    if p % 2:
        factors.append(xp.stack([decay, sketch.rate(0.8), sketch.rate(0.4)])[turns % 3, None])
    angles = angles[_TURNS, None][:, :q] if p == 2 else np.full((len(turns), q), 0.7)
    return xp.concatenate(factors, axis=1), angles


def seeds(sketch: Sketch, decay: Array, p: int, q: int, draws: Float[Array, "s u"]) -> Starts:
    """Return one start for each row of uniform `draws`."""
    factors, angles = (x[: len(draws)] for x in _chosen(sketch, decay, p, q))
    if len(factors) == len(draws):
        return factors, angles
    drawn, xp = _drawn(sketch, p, q, draws[len(factors) :]), namespace()
    return xp.concatenate([factors, drawn[0]]), xp.concatenate([angles, drawn[1]])
