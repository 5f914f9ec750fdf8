"""One series as a sum over pairs of poles: the form in which many models are scored side by side.

Each pair adds α c(h) + β s(h) to the autocovariance, with c and s as in `linalg.pairs`. With more
than one pair the terms cancel where two pairs share a root, so that form only guides a search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.linalg import closed
from carmajax.linalg.pairs import pair_curves
from carmajax.linalg.small import characteristic, matvec
from carmajax.models.system import System


class Modes(NamedTuple):
    """Poles at the roots of z² + a z + b. Without b and β, there is one pole at -a in each row."""

    a: Float[Array, "pairs *models"]
    b: Float[Array, "pairs *models"] | None
    alpha: Float[Array, "pairs *models"]
    beta: Float[Array, "pairs *models"] | None


def has_modes(system: System) -> bool:
    """Whether `system_modes` can hold the system without loss."""
    sizes = [x.stop - x.start for x in system.parts or ()] or [len(system.dynamics)]
    small = len(system.observation) == 1 and max(sizes) <= 2
    return small and system.continuous and system.initial is None


def _as_pair(modes: Modes) -> Modes:
    """A single pole counts as a double one."""
    if modes.b is not None:
        return modes
    return Modes(2 * modes.a, modes.a**2, modes.alpha, jnp.zeros_like(modes.alpha))


def system_modes(system: System) -> Modes:
    """Of one series with one or two states, or of a sum of such terms."""
    if system.parts:
        terms = [system_modes(system.part(x)) for x in system.parts]
        terms = terms if all(x.b is None for x in terms) else list(map(_as_pair, terms))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *terms)
    drift, loading = system.dynamics, system.observation[0]
    cross = matvec(closed.lyapunov(drift, system.diffusion), loading)
    alpha = jnp.sum(loading * cross)[None]
    if len(drift) == 1:
        return Modes(-drift[0], None, alpha, None)
    a, b = characteristic(drift)
    beta = jnp.sum(loading * matvec(drift + 0.5 * a * np.eye(2), cross))
    return Modes(jnp.asarray(a)[None], jnp.asarray(b)[None], alpha, beta[None])


def rational_modes(factors: Float[Array, " p"], numerator: Float[Array, " p"]) -> Modes:
    """Of the spectrum |numerator / from_factors(factors)|², by partial fractions.

    Trailing zeros in both stand for a lower order. The spectrum is a function of u = z², and is
    reduced modulo each pair's own polynomial in u, so that no root is ever formed.
    """
    padding = jnp.zeros(len(factors) % 2)
    a, b = jnp.concatenate([factors, padding]).reshape(-1, 2).T
    even, odd = jnp.concatenate([jnp.zeros(1), numerator, padding, jnp.zeros(1)]).reshape(-1, 2).T
    used, paired = a > 0, b > 0
    # A single pole counts as a double one, and an absent pair as anything that is harmless.
    rate = jnp.where(used, a, 1.0)
    own_a, own_b = jnp.where(paired, a, 2 * rate), jnp.where(paired, b, rate**2)
    total, product = own_a**2 - 2 * own_b, own_b**2

    def times(x: tuple, y: tuple) -> tuple:
        """Of x[0] + x[1] u and the like, where u² = total u - product."""
        high = x[1] * y[1]
        return x[0] * y[0] - product * high, x[0] * y[1] + x[1] * y[0] + total * high

    def horner(coefficients: Array) -> tuple:
        x = (jnp.zeros_like(a), jnp.zeros_like(a))
        for coefficient in coefficients:
            x = (coefficient - product * x[1], x[0] + total * x[1])
        return x

    evens, odds = horner(even[1:]), horner(odd[:-1])
    square, shifted = times(evens, evens), times((0.0, 1.0), times(odds, odds))
    x = (square[0] - shifted[0], square[1] - shifted[1])
    for shift in range(1, len(a)):
        other_a, other_b = jnp.roll(a, shift), jnp.roll(b, shift)
        low, high = other_b**2 - product, total - other_a**2 + 2 * other_b
        norm = jnp.where(used, low * (low + total * high) + product * high**2, 1.0)
        x = times(x, ((low + total * high) / norm, -high / norm))
    single = (x[0] + own_b * x[1]) / (-2 * rate**3)
    alpha = jnp.where(paired, (x[0] - own_b * x[1]) / (2 * own_a * own_b), single)
    beta = jnp.where(paired, (x[0] + own_b * x[1]) / (4 * own_b), 0.0)
    return Modes(own_a, own_b, jnp.where(used, alpha, 0.0), beta)


def sampled_density(modes: Modes, step: Array, omega: Float[Array, " m"]) -> Float[Array, "m k"]:
    """2π times the spectral density of the samples, for k models with pairs of poles."""
    assert modes.b is not None and modes.beta is not None
    c, s = pair_curves(modes.a, modes.b, step)
    alpha, d = modes.alpha, jnp.exp(-modes.a * step)
    g = modes.beta * s - alpha * c
    slope = 4 * alpha * c * d + 2 * g * (1 + d)
    level = alpha * (1 - 4 * c**2 - d**2) - 4 * g * c + slope
    # 1 - cos ω, which keeps its digits at low frequencies.
    drop = 2 * jnp.sin(omega / 2)[None, :, None] ** 2
    level, slope, gap, d = (x[:, None] for x in (level, slope, 1 + d - 2 * c, d))
    modulus = (gap - (1 + d) * drop) ** 2 + (1 - d) ** 2 * drop * (2 - drop)
    return sum((level - slope * drop) / modulus)  # type: ignore[return-value]
