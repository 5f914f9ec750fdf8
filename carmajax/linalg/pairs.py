"""The transition of a pair of poles, the roots of z² + a z + b, in closed form.

With m = -a/2 and δ = m² - b, a 2 x 2 matrix with these eigenvalues has exp(A h) = c + s (A - m),
where c = exp(m h) cosh(√δ h) and s = exp(m h) sinh(√δ h) / √δ. Both are analytic in δ, so nothing
is lost where the roots meet. Only products and one kind of exponential occur, which vectorise.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from carmajax.core.types import Array, Scalar

# Enough terms for every digit while |δ h²| is at most (π/2)².
_TERMS = 11
_COSH = [1 / math.factorial(2 * k) for k in range(_TERMS)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(_TERMS)]
_SLOPE = [(k + 1) / math.factorial(2 * k + 3) for k in range(_TERMS - 1)]
# Below these products of a rate and a step, a series or a quadrature takes a formula's place.
_TINY, _SHORT = 1e-4, 0.125
_DECAY = [1.0, -1 / 2, 1 / 6, -1 / 24]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def _series(coefficients: list[float], w: Array) -> Array:
    total = coefficients[-1] * w + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * w + coefficient
    return total


def pair_transition(a: Array, b: Array, h: Array) -> tuple[Array, Array, Array]:
    """c, s and ∂s/∂δ over steps h, for arguments of equal rank that broadcast."""
    half, delta = 0.5 * a, 0.25 * a * a - b
    real, safe = delta > 0, jnp.where(delta == 0, 1.0, delta)
    root = jnp.sqrt(jnp.abs(safe))
    phase = jnp.where(delta == 0, 0.0, root) * h
    near = phase <= np.pi / 2
    apart = real & ~near
    turns = jnp.round(phase * (1 / np.pi))
    rest = phase - np.pi * turns
    w = jnp.where(near, delta * h * h, -rest * rest)
    # The slow root is b over the fast one; their difference would lose its digits.
    fast = half + jnp.where(real, root, 0.0)
    first = jnp.exp(-h * jnp.where(apart, b / jnp.where(real, fast, 1.0), half))
    second = jnp.exp(-h * fast)
    signed = first * (1 - 2 * (turns - 2 * jnp.floor(0.5 * turns)))
    c = jnp.where(apart, 0.5 * (first + second), signed * _series(_COSH, w))
    wave = signed * _series(_SINH, w) * jnp.where(near, h, rest * (1 / root))
    s = jnp.where(apart, (first - second) * (0.5 / root), wave)
    slope = jnp.where(near, first * h * h * h * _series(_SLOPE, w), (h * c - s) * (0.5 / safe))
    return c, s, slope


@jax.custom_jvp
def pair_curves(a: Array, b: Array, h: Array) -> tuple[Array, Array]:
    """Return c and s, with derivatives in closed form, which are far quicker to compile."""
    return pair_transition(a, b, h)[:2]


@pair_curves.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (a, b, h), (d_a, d_b, d_h) = primals, tangents
    c, s, slope = pair_transition(a, b, h)
    d_delta = 0.5 * a * d_a - d_b
    d_decay = 0.5 * (h * d_a + a * d_h)
    d_c = s * (0.5 * h * d_delta + (0.25 * a * a - b) * d_h) - c * d_decay
    return (c, s), (d_c, slope * d_delta + c * d_h - s * d_decay)


def decay_integral(rate: Array, h: Array) -> Array:
    """Return ∫ exp(-rate u) du from 0 to h, which is h for a rate of zero."""
    x = rate * h
    tiny = jnp.abs(x) < _TINY
    safe = jnp.where(tiny, 1.0, x)
    return h * jnp.where(tiny, _series(_DECAY, x), -jnp.expm1(-safe) / safe)


def pair_energies(a: Scalar, b: Scalar, h: Array, c: Array, s: Array) -> tuple[Array, Array]:
    """Return ∫ s² and ∫ (ds/du)² from 0 to each h, for numbers a and b that are not negative.

    The first has three forms, each of which keeps its digits where the others cancel.
    """
    half = 0.5 * a
    delta = half * half - b
    # The roots are real, and one is over four times the other.
    stiff = delta > 0.36 * half * half
    root = jnp.sqrt(jnp.where(stiff, delta, 1.0))
    fast = half + root
    slow, whole, quick = decay_integral(jnp.stack([2 * b / fast, a, 2 * fast])[:, None], h[None])
    apart = (slow - 2 * whole + quick) / (4 * root * root)
    together = (whole - s * (c + half * s)) / jnp.where(b > 0, 2 * b, 1.0)

    short = jnp.where(stiff, fast * fast, b) * h * h < _SHORT**2
    u = (0.5 + 0.5 * _NODES[:, None]) * jnp.where(short, h, 0.0)[None]
    squares = jnp.exp(-a * u) * (u * _series(_SINH[:5], delta * u * u)) ** 2
    by_gauss = h * jnp.sum(0.5 * _WEIGHTS[:, None] * squares, axis=0)

    energy = jnp.where(short, by_gauss, jnp.where(stiff, apart, together))
    return energy, 0.5 * (whole + s * (c - half * s))
