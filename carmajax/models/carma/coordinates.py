"""Coordinates in which every CARMA model is stable and free of aliased poles."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend, is_traced, namespace
from carmajax.core.compiled import static
from carmajax.core.types import Array, Order, Scalar
from carmajax.linalg import polynomials
from carmajax.linalg.eigen import eigenvalues
from carmajax.linalg.small import outer
from carmajax.models.cadence import Rates, Units
from carmajax.models.carma.forms import companion, observer_loading
from carmajax.models.carma.seeds import seeds
from carmajax.models.coordinates import Coordinates
from carmajax.models.modes import Modes, rational_modes
from carmajax.models.sketch import Sketch
from carmajax.models.system import System


def _caps(factors: Float[Array, "*s p"], nyquist: Scalar) -> Float[Array, "*s p"]:
    """Return the bound on each factor, or inf where there is none.

    The roots of z² + a z + b have an imaginary part below `nyquist` while b < a²/4 + nyquist².
    """
    xp = backend(factors, nyquist)
    unbounded = np.zeros(factors.shape)
    unbounded[..., ::2] = np.inf
    return 0.25 * xp.roll(factors, 1, axis=-1) ** 2 + nyquist**2 + unbounded


def _bounded(z: Sequence[Scalar], nyquist: Scalar) -> list[Scalar]:
    factors = [backend(x).exp(x) for x in z]
    for i in range(1, len(z), 2):
        factors[i] /= 1 + factors[i] / (0.25 * factors[i - 1] ** 2 + nyquist**2)
    return factors


def bounded_factors(z: Float[Array, " p"], nyquist: Scalar) -> Float[Array, " p"]:
    """Return positive factors, about exp(z), whose roots have an imaginary part below `nyquist`."""
    return backend(z, nyquist).array(_bounded(list(z), nyquist))


def unbounded_factors(factors: Float[Array, "*s p"], nyquist: Scalar) -> Float[Array, "*s p"]:
    """Return the inverse of `bounded_factors`."""
    xp = backend(factors, nyquist)
    return xp.log(factors / xp.maximum(1 - factors / _caps(factors, nyquist), 1e-12))


def factor_coordinates(roots: Array, rates: Rates, nyquist: Scalar) -> Array:
    """z for roots that are first moved into range."""
    if not len(roots):
        return np.zeros(0)
    xp, limit = backend(roots, rates, nyquist), (1 - 1e-9) * nyquist
    decay = xp.clip(abs(roots.real), rates.slowest, rates.fastest)
    factors = polynomials.to_factors(-decay + 1j * xp.clip(roots.imag, -limit, limit))
    return unbounded_factors(factors, nyquist)


def factor_penalty(
    z: Float[Array, " p"], rates: Rates, used: Array | bool = True
) -> Float[Array, ""]:
    """A quadratic penalty outside `rates`, for each factor's fast rate and its slow one."""
    second = np.arange(len(z)) % 2 == 1
    log_rate = z - jnp.where(second, jnp.concatenate([jnp.zeros(1), z[:-1]]), 0.0)
    # An oscillator's b / a is no rate, and exceeds them all if it is lightly damped.
    above = jnp.where(second, 0.5 * z, z) - jnp.log(2 * rates.fastest)
    below = jnp.log(rates.slowest) - log_rate
    return jnp.sum(used * (jnp.maximum(above, 0.0) ** 2 + jnp.maximum(below, 0.0) ** 2))


def user_polynomials(ar: Array, loading: Array, time: Scalar, scale: Scalar) -> tuple[Array, Array]:
    """ar and the loading (b in falling powers, of length p) in the user's units."""
    powers = time ** -np.arange(1.0, len(ar) + 1)
    return ar * powers, loading * powers * scale * time**0.5


def standard_loading(ma: Array, size: int, time: Scalar, scale: Scalar) -> Array:
    """The inverse of `user_polynomials`, from `ma`."""
    return observer_loading(ma, size) * time ** np.arange(0.5, size) / scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CARMACoordinates(Coordinates):
    """z = (log factors of a, log sd of the process, q angles that give the direction of b).

    b is expanded in the Routh basis of a, so that the variance is one coordinate and the angles
    weigh the modes evenly. The order in use is an input, which lets one compiled program fit all
    the lower orders too: spare states are decoupled and spare coordinates stay at zero.
    """

    may_alias, has_features = False, True

    rates: Rates
    order: Int[Array, " 2"]
    p: int = static()
    q: int = static()

    @property
    def size(self) -> int:
        return self.p + self.q + 1

    @property
    def amplitude(self) -> int:
        return self.p

    def at_order(self, p: int, q: int) -> "CARMACoordinates":
        return dataclasses.replace(self, order=np.array([p, q]))

    def _factors(self, z: Sequence[Scalar]) -> list[Scalar]:
        """Return those of a, which are zero beyond the order in use."""
        factors, used = _bounded(z[: self.p], self.rates.nyquist), self.order[0]
        return factors[:1] + [x * (i < used) for i, x in enumerate(factors[1:], 1)]

    def _polynomials(self, z: Array) -> tuple[Array, Array]:
        """Return ar, and b in falling powers from z^(p-1), for the p in use; zeros fill both.

        Single numbers compile sooner than short vectors, whose shifts would each be a kernel.
        """
        xp, entries = backend(z, self), list(z)
        polynomial = polynomials.multiplied(self._factors(entries))
        weights, length = [], xp.exp(entries[self.p])
        for angle in entries[self.p + 1 : self.size]:
            weights.append(length * xp.cos(angle))
            length = length * xp.sin(angle)
        weights.append(length)
        loading: list[Scalar] = [0.0] * self.p
        used = self.order[0]
        for k, row in enumerate(polynomials.routh_rows(polynomial)):
            # Weight j belongs to the row of degree j, in the order that is in use.
            masked = [x * (used == k + 1 + j) for j, x in enumerate(weights[: self.p - k])]
            weight = sum(masked[1:], masked[0])
            for i, x in enumerate(row):
                loading[k + 2 * i] = weight * x if k < 2 else loading[k + 2 * i] + weight * x
        return xp.array(polynomial[1:]), xp.array(loading)

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        ar, loading = self._polynomials(z)
        used = np.arange(self.p) < self.order[0]
        spare = -ar[0] * np.eye(self.p)
        drift = backend(ar).where(used[None, :], companion(ar), spare)
        return System(drift, outer(loading, loading), np.eye(1, self.p), np.zeros(1))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        ar, loading = user_polynomials(*self._polynomials(z), units.time, units.scale[0])
        return backend(ar).concatenate([ar, loading[::-1][: self.q + 1]])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""]:
        return factor_penalty(z[: self.p], self.rates, jnp.arange(self.p) < self.order[0])

    @property
    def _in_use(self) -> Order:
        """Only the wide search, which is not traced, asks for the roots of a lower order."""
        return (self.p, self.q) if is_traced(self.order) else tuple(self.order.tolist())

    def poles(self, z: Array, units: Units | None = None) -> Array:
        return polynomials.factor_roots(bounded_factors(z[: self._in_use[0]], self.rates.nyquist))

    def numerator(self, z: Array) -> Array:
        """b in falling powers, from z^q for the q in use."""
        p, q = self._in_use
        return self._polynomials(z)[1][p - q - 1 : p]

    def point(self, poles: Array, numerator: Array) -> Array:
        """z for these poles and this b, in falling powers and standard units."""
        xp, p, terms = backend(poles, numerator, self), len(poles), len(numerator)
        factors = factor_coordinates(poles, self.rates, self.rates.nyquist)
        polynomial = polynomials.from_factors(bounded_factors(factors, self.rates.nyquist))
        loading = xp.concatenate([np.zeros(p - terms), numerator])
        weights = polynomials.expand(loading, polynomials.routh_basis(polynomial))[::-1]
        spare = np.zeros(self.p - p), np.zeros(self.q + 1 - terms)
        return xp.concatenate([factors, spare[0], _polar(weights[:terms]), spare[1]])

    def locate(self, params: Array, units: Units) -> Array:
        ar, ma = params[: self.p], params[self.p :]
        loading = standard_loading(ma, self.p, units.time, units.scale[0])
        return self.point(eigenvalues(companion(ar)) * units.time, loading[-len(ma) :])

    def canonical(self, z: Array, units: Units | None = None) -> Array:
        if self.p == 1:
            return z
        # The bounds are soft, so a pole may lie beyond them, and must not be moved.
        unbounded = dataclasses.replace(self, rates=Rates(0.0, np.inf, self.rates.nyquist))
        moved = unbounded.point(self.poles(z), polynomials.mirrored(self.numerator(z)))
        xp = backend(moved)
        return xp.where(xp.isfinite(moved).all(), moved, z)

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        return np.ones(self.size, dtype=bool)

    def scales(self, z: Array) -> Array:
        p, q = self.order
        used = [np.arange(self.p) < p, np.arange(self.q + 1) <= q]
        return backend(used).concatenate(used).astype(float)

    @property
    def shape_ranges(self) -> list[tuple[float, float]]:
        """With one zero, a quarter turn holds the minimum-phase models."""
        return [(0.0, np.pi / 2)] if self.q == 1 else [(0.0, np.pi)] * self.q

    def composed(self, factors: list[list[Array]], log_sd: Array, shape: Array) -> Array:
        xp, decays = backend(factors, shape), [f[0] for f in factors if len(f) == 1]
        pairs = [f for f in factors if len(f) == 2]
        pairs += [[a + b, a * b] for a, b in zip(decays[::2], decays[1::2])]
        whole = xp.stack([x for pair in pairs for x in pair] + decays[len(decays) // 2 * 2 :])
        return xp.concatenate([unbounded_factors(whole, self.rates.nyquist), log_sd[None], shape])

    def decomposed(self, z: Array) -> tuple[Array, Array]:
        return backend(z).exp(z[self.p]), z[self.p + 1 :]

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        xp = namespace()
        factors, angles = seeds(sketch, sketch.decay[0], self.p, self.q, draws)
        logarithms = unbounded_factors(factors, self.rates.nyquist)
        size = xp.full((len(draws), 1), 0.5 * xp.log(sketch.variance[0]))
        return xp.concatenate([logarithms, size, angles], axis=1)

    @property
    def is_simple(self) -> bool:
        return self.p <= 2

    @property
    def slow_direction(self) -> Float[np.ndarray, " k"]:
        return np.array([-1.0, 0.5]) if self.p == 1 else np.zeros(self.size)

    @property
    def simpler_order(self) -> Order | None:
        return (self.p - 1, max(self.q - 1, 0)) if self.p > 1 else None

    def at_simpler_order(self, wanted: Bool[Array, ""]) -> "CARMACoordinates":
        order = namespace().where(wanted, np.array(self.simpler_order), np.array([self.p, self.q]))
        return dataclasses.replace(self, order=order)

    def modes(self, z: Float[Array, " k"]) -> Modes:
        return rational_modes(jnp.array(self._factors(list(z))), self._polynomials(z)[1])


def _polar(weights: Array) -> Array:
    """The log of the length of `weights`, and its angles."""
    xp = backend(weights)
    tails = xp.sqrt(xp.cumsum(weights[::-1] ** 2))[::-1]
    opposite = xp.concatenate([tails[1:-1], weights[1:][-1:]])
    return xp.concatenate([xp.log(tails[:1]), xp.arctan2(opposite, weights[:-1])])
