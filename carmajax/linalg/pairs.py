"""The transition of a pair of poles, the roots of z² + a z + b, in closed form.

With m = -a/2 and δ = m² - b, a 2 x 2 matrix with these eigenvalues has exp(A h) = c + s (A - m),
where c = exp(m h) cosh(√δ h) and s = exp(m h) sinh(√δ h) / √δ. Both are analytic in δ, so nothing
is lost where the roots meet. Only products and one kind of exponential occur, which vectorise.
"""

import math

import jax.numpy as jnp
import numpy as np

from carmajax.core.types import Array

# Enough terms for every digit while |δ h²| is at most (π/2)².
_TERMS = 11
_COSH = [1 / math.factorial(2 * k) for k in range(_TERMS)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(_TERMS)]
_SLOPE = [(k + 1) / math.factorial(2 * k + 3) for k in range(_TERMS - 1)]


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
