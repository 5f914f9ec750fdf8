"""The stable driver, whose variance is infinite."""

from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.simulation.driver import Driver, Exponent, as_frequencies


@fingerprinted("Stable", "alpha skew")
class Stable(Driver):
    """The α-stable process: log E exp(iu L(1)) = -|u|^α (1 - i β sign(u) tan(πα / 2)).

    For α = 1 the tangent is replaced by -(2 / π) log|u|. Unlike the other drivers, this one and any
    sum with it are not whitened: the path is ∫ f(t - s) dL(s) for the model's kernel f, with the
    root of its `cov` as a factor. The model's autocovariances then give only a shape, and whatever
    needs cumulants refuses. Increments are exact (Chambers, Mallows and Stuck 1976).

    Args:
        alpha: α, above 0 and up to 2, which is Brownian motion of variance 2.
        skew: β, from -1 to 1.

    >>> cj.simulate(cj.CARMA([0.5], [1.0]), 100, key=0, driver=cj.levy.Stable(1.5)).shape
    (100,)
    """

    alpha: Float[Array, ""]
    skew: Float[Array, ""]

    def __init__(self, alpha: ArrayLike, skew: ArrayLike = 0.0) -> None:
        self.alpha = 1.0 * as_finite(alpha, "alpha", ())
        self.skew = 1.0 * as_finite(skew, "skew", ())
        if not is_traced(self.alpha) and not 0 < self.alpha <= 2:
            raise ValueError(f"alpha must be above 0 and at most 2, got {self.alpha:g}")
        if not is_traced(self.skew) and not -1 <= self.skew <= 1:
            raise ValueError(f"skew must lie between -1 and 1, got {self.skew:g}")

    __repr__ = Driver.__repr__

    def _has_cumulants(self) -> bool:
        return False

    def _dimension(self) -> int:
        return 1

    def cumulants(self) -> NoReturn:
        raise ValueError(
            "this needs the driver's cumulants, and a stable driver has none: its variance is "
            "infinite (for alpha = 2, use Brownian); simulate and monte_carlo can take it"
        )

    def exponent(self, u: ArrayLike) -> Exponent:
        u, (alpha, skew) = as_frequencies(u, 1)[..., 0], to_host((self.alpha, self.skew))
        xp = backend(u, alpha, skew)
        size = xp.where(u == 0, 1.0, abs(u))
        tilt = xp.where(alpha == 1, -2 / np.pi * xp.log(size), xp.tan(np.pi * alpha / 2))
        return xp.where(u == 0, 0j, -(size**alpha) * (1 - 1j * skew * xp.sign(u) * tilt))

    def increments(self, key: PRNGKeyArray, steps: Float[Array, " k"]) -> Array:
        angle_key, wait_key = jax.random.split(key)
        alpha, skew, length = self.alpha, self.skew, jnp.where(steps > 0, steps, 1.0)
        angle = np.pi * (jax.random.uniform(angle_key, steps.shape) - 0.5)
        wait, cosine = jax.random.exponential(wait_key, steps.shape), jnp.cos(angle)
        shift = jnp.arctan(skew * jnp.tan(np.pi * alpha / 2))
        turned = alpha * angle + shift
        # In logarithms, since each factor can overflow where their product does not.
        size = jnp.log(length / (jnp.cos(shift) * cosine))
        size += (1 - alpha) * jnp.log(abs(jnp.cos(angle - turned)) / wait)
        lever = np.pi / 2 + skew * angle
        cauchy = lever * jnp.tan(angle) - skew * jnp.log(np.pi / 2 * wait * cosine / lever / length)
        usual = jnp.sin(turned) * jnp.exp(size / alpha)
        return jnp.where(steps > 0, jnp.where(alpha == 1, 2 / np.pi * length * cauchy, usual), 0.0)
