"""Start values of the compiled search for CARMA models, the most promising first."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.models.sketch import PEAKS, Sketch

# Each start is the factors of a, and the angles of b (see `CARMACoordinates`).
Start = tuple[Float[Array, " p"], Float[Array, " q"]]


def _oscillator(frequency: Array, damping: Array | float) -> Array:
    return jnp.stack([2 * damping * frequency, frequency**2 * (1 + damping**2)])


def _two_rates(first: Array, second: Array) -> Array:
    return jnp.stack([first + second, first * second])


def _drawn(sketch: Sketch, p: int, q: int, draws: Array) -> Start:
    """Each pair of poles is two decays, or an oscillator at a peak or anywhere."""
    highest = jnp.minimum(np.pi / sketch.cadence.step, 0.98 * sketch.cadence.rates.nyquist)
    factors = []
    for kind, u, v in draws[: 3 * (p // 2)].reshape(-1, 3):
        anywhere = jnp.where(kind < 0.45, u * highest, jnp.minimum(sketch.rate(u), highest))
        frequency = jnp.where(kind < 0.3, sketch.peaks[(u * PEAKS).astype(int)], anywhere)
        decays = _two_rates(sketch.rate(u), sketch.rate(v))
        factors.append(jnp.where(kind < 0.6, _oscillator(frequency, 0.01**v), decays))
    single = sketch.rate(draws[-1:])[: p % 2]
    return jnp.concatenate([*factors, single]), 0.1 + 1.3 * draws[-1 - q : -1]


def _chosen(sketch: Sketch, decay: Array, p: int, q: int) -> list[Start]:
    """One pair of poles from each feature of the data, and the others at strong peaks."""
    if p == 1:
        rates = (decay, sketch.rate(0.5), decay / 6, jnp.minimum(6 * decay, sketch.rate(1.0)))
        return [(x[None], jnp.zeros(0)) for x in rates]
    peaks = sketch.peaks

    def beside(position: float, zero: float) -> tuple[Array, Array]:
        """The data's own decay, with another that a zero all but cancels."""
        other = sketch.rate(position)
        return _two_rates(decay, other), jnp.arctan(jnp.sqrt(decay / other) / zero)

    leading = [
        (_oscillator(peaks[0], 0.1), 0.7),
        beside(0.9, 2.0),
        (_two_rates(sketch.rate(0.25), sketch.rate(0.75)), 0.4),
        (_oscillator(jnp.minimum(decay**0.5, 2 / sketch.cadence.step), 0.6), 0.5),
        beside(0.55, 1.5),
        (_oscillator(peaks[1], 0.03), 0.7),
        beside(0.1, 1.5),
        beside(0.7, 0.6),
        beside(1.2, 3.0),
        (_oscillator(peaks[2], 0.1), 1.3),
        beside(0.35, 0.7),
        (_oscillator(peaks[3], 0.03), 0.7),
    ]
    starts: list[Start] = []
    for i, (pair, angle) in enumerate(leading):
        others = [_oscillator(peaks[(i + j) % PEAKS], 0.1) for j in range(1, p // 2)]
        single = (decay, sketch.rate(0.8), sketch.rate(0.4))[i % 3][None][: p % 2]
        angles = jnp.full(q, angle if p == 2 else 0.7)
        starts.append((jnp.concatenate([pair, *others, single]), angles))
    return starts


def seeds(
    sketch: Sketch, decay: Array, p: int, q: int, draws: Float[Array, "s u"]
) -> tuple[Float[Array, "s {p}"], Float[Array, "s {q}"]]:
    """One start for each row of `draws`, along a leading axis."""
    chosen = jax.tree.map(lambda *x: jnp.stack(x), *_chosen(sketch, decay, p, q)[: len(draws)])
    if len(chosen[0]) == len(draws):
        return chosen
    drawn = jax.vmap(lambda row: _drawn(sketch, p, q, row))(draws[len(chosen[0]) :])
    return jax.tree.map(lambda *x: jnp.concatenate(x), chosen, drawn)
