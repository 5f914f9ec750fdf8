"""The built-in drivers."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Scalar
from carmajax.core.validation import as_covariance, as_finite, as_step
from carmajax.linalg.small import matmul, semidefinite_root
from carmajax.simulation.cumulants import Cumulants, gaussian, subordinated
from carmajax.simulation.driver import (
    Driver,
    Exponent,
    as_frequencies,
    dimension,
    increments_in,
    own_cumulants,
)


def _vector_and_matrix(
    vector: ArrayLike | None, matrix: ArrayLike | None, names: tuple[str, str]
) -> tuple[Array, Array]:
    """Shapes (m,) and (m, m), where a single number serves for each entry and None for I."""
    vector = as_finite(vector, names[0], (None,))
    matrix = np.eye(len(vector)) if matrix is None else as_finite(matrix, names[1], (None, None))
    size = len(matrix)
    vector = as_finite(vector * np.ones(size) if len(vector) == 1 else vector, names[0], (size,))
    return vector, 1.0 * as_covariance(matrix, names[1], size)


def _brownian(key: PRNGKeyArray, times: Float[Array, " k"], drift: Array, cov: Array) -> Array:
    normals = matmul(jax.random.normal(key, (len(times), len(cov))), semidefinite_root(cov).T)
    return times[:, None] * drift[None, :] + jnp.sqrt(times)[:, None] * normals


def _brownian_exponent(u: ArrayLike, drift: Array, cov: Array) -> Exponent:
    vectors = as_frequencies(u, len(cov))
    if len(cov) == 1:  # NumPy is slow over a last axis of one
        return vectors[..., 0] * (1j * drift[0] - 0.5 * cov[0, 0] * vectors[..., 0])
    return 1j * (vectors @ drift) - 0.5 * ((vectors @ cov) * vectors).sum(axis=-1)


@jax.custom_jvp
def _gamma(key: PRNGKeyArray, shapes: Float[Array, " k"]) -> Float[Array, " k"]:
    """Marsaglia and Tsang's method for whole arrays; jax.random.gamma loops over the entries.

    It draws with shape a + 1, and multiplies by U^(1/a), which serves small shapes too.
    """
    boost_key, loop_key = jax.random.split(key)
    d = shapes + 2 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple:
        key, normal_key, uniform_key = jax.random.split(carry[0], 3)
        x = jax.random.normal(normal_key, d.shape)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        limit = 0.5 * x**2 + d * (1 - v + jnp.log(v))
        rejected = (v <= 0) | (jnp.log(jax.random.uniform(uniform_key, d.shape)) >= limit)
        return key, jnp.where((carry[1] < 0) & ~rejected, d * v, carry[1])

    draws = lax.while_loop(lambda x: (x[1] < 0).any(), attempt, (loop_key, -jnp.ones_like(d)))[1]
    return draws * jnp.exp(-jax.random.exponential(boost_key, d.shape) / shapes)


# A draw that is accepted or chosen by chance jumps as its parameter moves. Its quantile does not,
# and gives the gradients of expectations.
_gamma.defjvps(None, lambda change, draws, _, shapes: change * lax.random_gamma_grad(shapes, draws))


@jax.custom_jvp
def _inverse_gaussian(keys: jax.Array, shapes: Float[Array, " k"]) -> Float[Array, " k"]:
    """Return draws of mean one, by the method of Michael, Schucany and Haas.

    This form does not cancel at short steps, where jax.random.wald gives invalid draws.
    """
    r = jax.random.normal(keys[0], shapes.shape) ** 2 / (2 * shapes)
    larger = jnp.where(shapes > 0, 1 + r + jnp.sqrt(r) * jnp.sqrt(r + 2), 1.0)
    rare = jax.random.uniform(keys[1], shapes.shape) * (1 + larger) < 1
    return jnp.where(rare, larger, 1 / larger)


def _quantile_change(change: Array, draws: Array, _: jax.Array, shapes: Array) -> Array:
    shapes = jnp.where(shapes > 0, shapes, 1.0)
    far = jnp.sqrt(shapes / draws) * (draws + 1)
    mills = np.sqrt(2 * np.pi) * jnp.exp(jax.scipy.special.log_ndtr(-far) + far**2 / 2)
    return change * draws * (1 / shapes - 2 * mills * jnp.sqrt(draws / shapes))


_inverse_gaussian.defjvps(None, _quantile_change)


@jax.custom_jvp
def _counted(expected: Float[Array, " k"]) -> Float[Array, " k"]:
    """Return the expected numbers of jumps, refusing a derivative that the counts would lose."""
    return expected


@_counted.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(
        "the draws of a CompoundPoisson driver have no derivative in its rate or in dt, for the "
        "number of jumps changes in steps; differentiate its cumulants() instead"
    )


@fingerprinted("Brownian", "cov drift")
class Brownian(Driver):
    """Brownian motion, with L(1) ~ N(drift, cov). Its paths are exact.

    `cov` (m, m) and `drift` (m,) matter only within a sum, or as the law of jumps.

    >>> cj.levy.Brownian()
    Brownian(cov=1, drift=0)
    """

    cov: Float[Array, "m m"]
    drift: Float[Array, " m"]

    def __init__(self, cov: ArrayLike | None = None, drift: ArrayLike = 0.0) -> None:
        self.drift, self.cov = _vector_and_matrix(drift, cov, ("drift", "cov"))

    __repr__ = Driver.__repr__

    def _dimension(self) -> int:
        return len(self.drift)

    def cumulants(self) -> Cumulants:
        return gaussian(self.drift, self.cov)

    def exponent(self, u: ArrayLike) -> Exponent:
        return _brownian_exponent(u, *to_host((self.drift, self.cov)))

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        return _brownian(key, steps, self.drift, self.cov)


@fingerprinted("NIG", "alpha beta delta dispersion")
class NIG(Driver):
    """The normal inverse Gaussian process, L(1) = W Δ β + sqrt(W) Δ^(1/2) Z.

    W is inverse Gaussian with mean δ/κ and shape δ², where κ² = α² - β' Δ β, and Z is standard
    normal. The tails are heavy where δκ is small.

    Args:
        alpha: α > 0, the rate at which the tails decay.
        beta: β, the skewness; a number or (m,).
        delta: δ > 0.
        dispersion: Δ, (m, m); by default the identity.

    >>> driver = cj.levy.NIG(3.0, [1.0, 1.0], 1.0, [[1.25, -0.5], [-0.5, 1.0]])
    >>> driver.cumulants().cov.round(4).tolist()
    [[0.4751, -0.1622], [-0.1622, 0.3708]]
    """

    alpha: Float[Array, ""]
    beta: Float[Array, " m"]
    delta: Float[Array, ""]
    dispersion: Float[Array, "m m"]

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        delta: ArrayLike,
        dispersion: ArrayLike | None = None,
    ) -> None:
        self.alpha, self.delta = as_step(alpha, "alpha"), as_step(delta, "delta")
        self.beta, self.dispersion = _vector_and_matrix(beta, dispersion, ("beta", "dispersion"))
        skew = self.beta @ self.dispersion @ self.beta
        if not is_traced(skew, self.alpha) and self.alpha**2 <= skew:
            raise ValueError(
                f"alpha must exceed sqrt(beta' dispersion beta) = {np.sqrt(skew):.6g}, "
                f"got {self.alpha:.6g}"
            )

    __repr__ = Driver.__repr__

    def _kappa(self) -> Array:
        return backend(self).sqrt(self.alpha**2 - self.beta @ self.dispersion @ self.beta)

    def _dimension(self) -> int:
        return len(self.beta)

    def cumulants(self) -> Cumulants:
        kappa, delta = self._kappa(), self.delta
        clock = (delta / kappa, delta / kappa**3, 3 * delta / kappa**5, 15 * delta / kappa**7)
        return subordinated(clock, gaussian(self.dispersion @ self.beta, self.dispersion))

    def exponent(self, u: ArrayLike) -> Exponent:
        """δ (κ - √(κ² - 2 b)), for the exponent b of a Brownian motion with drift Δ β."""
        law = to_host(self)
        inner, kappa = (
            _brownian_exponent(u, law.dispersion @ law.beta, law.dispersion),
            law._kappa(),
        )
        return 2 * law.delta * inner / (kappa + backend(inner, kappa).sqrt(kappa**2 - 2 * inner))

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        keys, kappa, length = jax.random.split(key, 3), self._kappa(), self.delta * steps
        times = length / kappa * _inverse_gaussian(keys[:2], kappa * length)
        return _brownian(keys[2], times, self.dispersion @ self.beta, self.dispersion)


@fingerprinted("Gamma", "shape")
class Gamma(Driver):
    """The gamma process: L(t) is gamma distributed with shape `shape` × t and scale one.

    >>> [float(k) for k in cj.levy.Gamma(2.0).cumulants()]
    [2.0, 2.0, 4.0, 12.0]
    """

    shape: Float[Array, ""]

    def __init__(self, shape: ArrayLike) -> None:
        self.shape = as_step(shape, "shape")

    __repr__ = Driver.__repr__

    def cumulants(self) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        return self.shape, self.shape, 2 * self.shape, 6 * self.shape

    def exponent(self, u: ArrayLike) -> Exponent:
        """-shape log(1 - i u)."""
        u = as_frequencies(u, 1)[..., 0]
        return -to_host(self.shape) * backend(u).log1p(-1j * u)

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        draws = _gamma(key, self.shape * jnp.where(steps > 0, steps, 1.0))
        return jnp.where(steps > 0, draws, 0.0)


@fingerprinted("VarianceGamma", "shape skew dispersion")
class VarianceGamma(Driver):
    """The variance gamma process, L(1) = W θ + sqrt(W) Δ^(1/2) Z.

    W is gamma distributed with mean one and variance 1 / shape, and Z is standard normal. Without
    skew the excess kurtosis of L(1) is 3 / shape.

    Args:
        shape: positive.
        skew: θ; a number or (m,).
        dispersion: Δ, (m, m); by default the identity.

    >>> cj.levy.VarianceGamma(2.0).standard_cumulants(1)[1].item()
    1.5
    """

    shape: Float[Array, ""]
    skew: Float[Array, " m"]
    dispersion: Float[Array, "m m"]

    def __init__(
        self, shape: ArrayLike = 1.0, skew: ArrayLike = 0.0, dispersion: ArrayLike | None = None
    ) -> None:
        self.shape = as_step(shape, "shape")
        self.skew, self.dispersion = _vector_and_matrix(skew, dispersion, ("skew", "dispersion"))

    __repr__ = Driver.__repr__

    def _dimension(self) -> int:
        return len(self.skew)

    def cumulants(self) -> Cumulants:
        clock = (1.0, 1 / self.shape, 2 / self.shape**2, 6 / self.shape**3)
        return subordinated(clock, gaussian(self.skew, self.dispersion))

    def exponent(self, u: ArrayLike) -> Exponent:
        """-shape log(1 - b / shape), for the exponent b of a Brownian motion with drift θ."""
        law = to_host(self)
        inner = _brownian_exponent(u, law.skew, law.dispersion) / law.shape
        return -law.shape * backend(inner).log1p(-inner)

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        clock_key, normal_key = jax.random.split(key)
        times = Gamma(self.shape).increments(clock_key, steps) / self.shape
        return _brownian(normal_key, times, self.skew, self.dispersion)


_JUMPS = {
    "normal": Brownian,
    "exponential": lambda: Gamma(1.0),
    "laplace": VarianceGamma,
    "constant": lambda: Brownian(0.0, 1.0),
}


@fingerprinted("CompoundPoisson", "rate jumps")
class CompoundPoisson(Driver):
    """Independent jumps at the times of a Poisson process. Its paths are exact.

    The k-th cumulant of L(1) is `rate` times the k-th moment of a jump.

    Args:
        rate: the expected number of jumps in a unit of time.
        jumps: "normal", "exponential", "laplace", "constant", or any driver, whose L(1) is then
            the law of a jump. `Brownian(np.eye(2))` makes two inputs jump at the same times.

    >>> cj.levy.CompoundPoisson(0.5, "exponential").cumulants().third.item()
    3.0
    """

    rate: Float[Array, ""]
    jumps: Driver

    def __init__(self, rate: ArrayLike, jumps: str | Driver = "normal") -> None:
        self.rate = as_step(rate, "rate")
        if not isinstance(jumps, Driver) and not (isinstance(jumps, str) and jumps in _JUMPS):
            raise ValueError(
                f"jumps must be a driver or one of {', '.join(map(repr, _JUMPS))}; got {jumps!r}"
            )
        self.jumps = jumps if isinstance(jumps, Driver) else _JUMPS[jumps]()  # type: ignore[operator]

    def __repr__(self) -> str:
        text = Driver.__repr__(self)
        names = {repr(law()): repr(name) for name, law in _JUMPS.items()}  # type: ignore[operator]
        return text.replace(repr(self.jumps), names.get(repr(self.jumps), repr(self.jumps)))

    def _has_cumulants(self) -> bool:
        return self.jumps._has_cumulants()

    def _dimension(self) -> int:
        return dimension(self.jumps)

    def cumulants(self) -> Cumulants:
        return subordinated((self.rate,) * 4, own_cumulants(self.jumps))

    def exponent(self, u: ArrayLike) -> Exponent:
        """rate (E exp(i u' J) - 1), for a jump J."""
        inner = self.jumps.exponent(u)
        return to_host(self.rate) * backend(inner).expm1(inner)

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        # The sum of N jumps is the jump law's own process at time N.
        count_key, size_key = jax.random.split(key)
        counts = jax.random.poisson(count_key, _counted(self.rate * steps)).astype(float)
        return increments_in(self.jumps, size_key, counts, dimension(self.jumps))
