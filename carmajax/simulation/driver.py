"""What a driving Lévy process must offer, and sums of drivers."""

import abc
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PRNGKeyArray

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Key, Scalar
from carmajax.core.validation import as_count, as_finite, as_key, as_real, as_step
from carmajax.linalg.small import semidefinite_root
from carmajax.simulation.cumulants import Cumulants, independent_copies, transformed

Exponent = Complex[Array, "..."] | complex


class Driver(eqx.Module):
    """A Lévy process L; an immutable JAX pytree.

    A driver gives only the shape of a model's noise: `simulate` centres and whitens it, and the
    model sets the scale. A scalar driver serves a model with several inputs as independent copies.
    `a + b` is the sum of independent drivers, and `2.0 * a` weights a term of a sum.

    For a new driver, declare its parameters as fields and write `cumulants` and `increments`.
    Likelihoods and predictive laws also need its `exponent`.

    >>> class Poisson(cj.levy.Driver):
    ...     rate: float
    ...     def cumulants(self):
    ...         return self.rate, self.rate, self.rate, self.rate
    ...     def increments(self, key, steps):
    ...         return jax.random.poisson(key, self.rate * steps)
    >>> Poisson(4.0).standard_cumulants(1)[1].item()
    0.25
    """

    @abc.abstractmethod
    def cumulants(self) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """The first four cumulants of L(1): numbers, or tensors of shapes (m,) to (m, m, m, m)."""

    @abc.abstractmethod
    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        """Independent draws of L(step), not centred, of shape (k,) or (k, m). It is compiled."""

    def exponent(self, u: ArrayLike) -> Exponent:
        """ψ(u) = log E exp(i u' L(1)), of the driver as it is: neither centred nor whitened.

        The result has the shape of the real `u`, without its last axis (m,) if m > 1. It is
        differentiable in `u` and in the driver's parameters.

        >>> complex(cj.levy.Brownian(2.0, 1.0).exponent(3.0))
        (-9+3j)
        """
        raise ValueError(
            f"the driver {type(self).__name__} has no exponent, which likelihoods and predictive "
            "laws need; give its class the method exponent(u), log E exp(i u L(1))"
        )

    def sample(self, n: int, *, key: Key, dt: ArrayLike = 1.0) -> Array:
        """n increments over steps `dt`, neither centred nor whitened: (n,), or (n, m) if m > 1.

        >>> bool((cj.levy.Gamma(2.0).sample(5, key=0) > 0).all())
        True
        """
        size = dimension(self)
        draws = draw_increments(self, as_key(key), as_step(dt) * np.ones(as_count(n, "n")), size)
        return draws[:, 0] if size == 1 else draws

    def standard_cumulants(
        self, size: int
    ) -> tuple[Float[Array, "m m m"], Float[Array, "m m m m"]]:
        """The third and fourth cumulants of L(1) in `size` dimensions, once it is whitened.

        Whitening multiplies by the inverse of the lower Cholesky factor of Cov(L(1)).

        >>> round(cj.levy.CompoundPoisson(0.2).standard_cumulants(1)[1].item(), 9)
        15.0
        """
        cumulants, white = cumulants_in(self, size), whitening(self, size)
        return transformed(cumulants.third, white), transformed(cumulants.fourth, white)

    def _terms(self) -> list[tuple[Scalar, "Driver"]]:
        return [(1.0, self)]

    def _has_cumulants(self) -> bool:
        return True

    def _dimension(self) -> int:
        return len(own_cumulants(self).mean)

    def __add__(self, other: object) -> "Sum":
        if not isinstance(other, Driver):
            return NotImplemented
        weights, parts = zip(*terms(self), *terms(other))
        return Sum(parts, weights)

    def __mul__(self, factor: ArrayLike) -> "Sum":
        weights, parts = zip(*terms(self))
        return Sum(parts, [as_finite(factor, "a driver's weight", ()) * w for w in weights])

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number times a driver comes here too

    def __repr__(self) -> str:
        fields = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return f"{type(self).__name__}({', '.join(f'{k}={_text(v)}' for k, v in fields)})"


@fingerprinted("Sum", "parts weights")
class Sum(Driver):
    """A weighted sum of independent drivers, as made by `+` and `*`.

    >>> cj.levy.Gamma(1.0) + 0.5 * cj.levy.Gamma(3.0)
    Gamma(shape=1) + 0.5 * Gamma(shape=3)
    """

    parts: tuple[Driver, ...]
    weights: Float[Array, " k"]

    def __init__(self, parts: Iterable[Driver], weights: ArrayLike) -> None:
        self.parts = tuple(parts)
        self.weights = as_finite(weights, "weights", (len(self.parts),))
        sizes = sorted({dimension(part) for part in self.parts} - {1})
        if len(sizes) > 1:
            raise ValueError(f"drivers of dimensions {sizes} cannot be added")

    def _terms(self) -> list[tuple[Scalar, Driver]]:
        return [(self.weights[i], part) for i, part in enumerate(self.parts)]

    def _has_cumulants(self) -> bool:
        return all(part._has_cumulants() for part in self.parts)

    def _dimension(self) -> int:
        return max(map(dimension, self.parts))

    def cumulants(self) -> Cumulants:
        size = dimension(self)
        each = [(weight, cumulants_in(part, size)) for weight, part in terms(self)]
        return Cumulants._make(sum(w ** (i + 1) * k[i] for w, k in each) for i in range(4))

    def exponent(self, u: ArrayLike) -> Exponent:
        size, each = dimension(self), []
        vectors = as_frequencies(u, size)
        for weight, part in terms(to_host(self)):
            term = part.exponent(weight * (vectors[..., 0] if size == 1 else vectors))
            each.append(backend(term).sum(term, axis=-1) if dimension(part) < size else term)
        return sum(each[1:], each[0])

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        size, keys = dimension(self), jax.random.split(key, len(self.parts))
        draws = [w * increments_in(part, k, steps, size) for (w, part), k in zip(terms(self), keys)]
        return sum(draws[1:], draws[0])

    def __repr__(self) -> str:
        shown = ((_text(weight), part) for weight, part in terms(self))
        return " + ".join(f"{part}" if w == "1" else f"{w} * {part}" for w, part in shown)


def _text(value: object) -> str:
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray | float):
        return repr(value)
    rows = np.asarray(value)
    return f"[{', '.join(map(_text, rows))}]" if rows.size > 1 else f"{rows.item():.6g}"


def as_frequencies(u: ArrayLike, size: int) -> Float[Array, "... m"]:
    """The argument of an exponent, with a last axis even for a scalar driver."""
    array = as_real(u, "u")
    if size > 1 and array.shape[-1:] != (size,):
        raise ValueError(f"u must have a last axis of {size} for this driver, got {array.shape}")
    return array if size > 1 else array[..., None]


def terms(driver: Driver) -> list[tuple[Scalar, Driver]]:
    """The weights and independent parts of a driver."""
    return driver._terms()


def own_cumulants(driver: Driver) -> Cumulants:
    """`driver.cumulants()`, checked and as tensors."""
    name = f"{type(driver).__name__}.cumulants()"
    given = to_host(driver).cumulants()
    if not isinstance(given, tuple | list) or len(given) != 4:
        raise TypeError(f"{name} must return the four cumulants of L(1), got {given!r}")
    size = len(as_finite(given[0], f"the mean from {name}", (None,)))
    return Cumulants(
        *(as_finite(x, f"cumulant {i} from {name}", (size,) * i) for i, x in enumerate(given, 1))
    )


def dimension(driver: Driver) -> int:
    return driver._dimension()


def _require_suited(given: int, size: int) -> None:
    if given not in (1, size):
        raise ValueError(
            f"driver has {given} dimensions, but the model has {size} noise input(s); "
            "use a driver of that dimension, or a scalar one for independent copies"
        )


def cumulants_in(driver: Driver, size: int) -> Cumulants:
    """The cumulants of a driver for a model with `size` inputs."""
    cumulants = own_cumulants(driver)
    _require_suited(len(cumulants.mean), size)
    return cumulants if len(cumulants.mean) == size else independent_copies(cumulants, size)


def centre_and_cov(driver: Driver, size: int) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """What paths take out of a driver. One without cumulants is taken as it is."""
    if driver._has_cumulants():
        return cumulants_in(driver, size)[:2]
    _require_suited(dimension(driver), size)
    return np.zeros(size), np.eye(size)


def increments_in(
    driver: Driver, key: PRNGKeyArray, steps: Float[Array, " k"], size: int
) -> Float[Array, "k size"]:
    """The increments of a driver for a model with `size` inputs."""
    width = dimension(driver)
    lengths = jnp.repeat(steps, size // width)
    draws = jnp.asarray(driver.increments(key, lengths), dtype=float)
    if draws.shape != (len(lengths), width) and (width > 1 or draws.shape != lengths.shape):
        raise ValueError(
            f"{type(driver).__name__}.increments must return one row of {width} value(s) for each "
            f"of the {len(lengths)} steps, got shape {draws.shape}"
        )
    return draws.reshape(len(steps), size)


draw_increments = jax.jit(increments_in, static_argnums=3)


def whitening(driver: Driver, size: int) -> Float[Array, "m m"]:
    """The inverse Cholesky factor of Cov(L(1))."""
    root = semidefinite_root(centre_and_cov(driver, size)[1])
    if not is_traced(root) and not np.all(np.diagonal(root) > 0):
        raise ValueError(f"driver must have a positive definite covariance, but {driver} has not")
    return backend(root).linalg.inv(root)


def require_law(driver: Driver, size: int) -> None:
    """Refuse a driver that gives a model of so many inputs no predictive law."""
    if not driver._has_cumulants():
        raise ValueError(
            f"the driver {driver} has no variance, and so gives the errors of a linear prediction "
            "no law to scale by; use one such as levy.NIG"
        )
    whitening(driver, size)
    width, cumulants = dimension(driver), own_cumulants(driver)
    step = 1e-3 * np.asarray(whitening(driver, width))[:1]
    value = np.asarray(driver.exponent(step[:, 0] if width == 1 else step))
    expected = 1j * step @ cumulants.mean - 0.5e-6
    higher = sum(np.abs(transformed(x, step)).item() for x in cumulants[2:])
    if value.shape != (1,) or not abs(value - expected) < 1e-9 + higher:
        raise ValueError(
            f"{type(driver).__name__}.exponent(u) must be log E exp(i u L(1)), in the shape of u, "
            "but it does not agree with the driver's mean and variance"
        )


def as_driver(driver: object) -> Driver:
    """A user's `driver` argument."""
    if not isinstance(driver, Driver):
        raise TypeError(
            f"driver must be a carmajax.levy driver such as levy.Gamma(2.0), got {driver!r}"
        )
    for leaf in jax.tree.leaves(driver):
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"driver has a field that is no number or array ({leaf!r}); declare it with "
                "equinox.field(static=True)"
            )
    return driver
