"""Stable monic polynomials, as coefficients in falling powers. NumPy and JAX arrays both serve."""

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array


def _shifted(row: Array, places: int) -> Array:
    """`row` moved right, or left if `places` is negative, with zeros coming in."""
    zeros = np.zeros(abs(places))
    parts = [zeros, row[:-places]] if places > 0 else [row[-places:], zeros]
    return backend(row).concatenate(parts)[: len(row)]


def from_factors(factors: Float[Array, " p"]) -> Float[Array, " p+1"]:
    """The product of z² + f[0] z + f[1], z² + f[2] z + f[3], ..., and z + f[-1] if p is odd.

    It is stable exactly when all the f are positive.
    """
    size = len(factors)
    product: Array = np.eye(size + 1)[0]
    for i in range(0, size, 2):
        terms = (factors[i + j] * _shifted(product, j + 1) for j in range(min(2, size - i)))
        product = sum(terms, product)
    return product


def factor_roots(factors: Float[Array, " p"]) -> Complex[np.ndarray, " p"]:
    """The roots of `from_factors`, accurate however far apart they are."""
    linear, constant = factors[: len(factors) - 1 : 2], factors[1::2]
    large = -0.5 * (linear + np.sqrt(linear**2 - 4 * constant + 0j))
    small = np.where(large.imag == 0, constant / large, large.conj())
    return np.concatenate([large, small, -factors[2 * len(constant) :]])


def to_factors(roots: Complex[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """The inverse of `factor_roots`.

    The closest real roots share a factor, for only there can they merge into a complex pair.
    """
    factors = [x for root in roots[roots.imag > 0] for x in (-2 * root.real, abs(root) ** 2)]
    rates = sorted(-roots[roots.imag == 0].real)
    while len(rates) > 1:
        i = min(range(len(rates) - 1), key=lambda k: rates[k + 1] / rates[k])
        first, second = rates.pop(i), rates.pop(i)
        factors += [first + second, first * second]
    return np.array(factors + rates)


def routh_basis(polynomial: Float[Array, " terms"]) -> Float[Array, "terms-1 terms-1"]:
    """Numerators b_k of degree p - 1 - k whose processes b_k / a are uncorrelated, of variance one.

    They are the scaled rows of Routh's table (Åström 1970, chapter 5). Trailing zeros in
    `polynomial` stand for a lower degree, and give zero rows.
    """
    xp, size = backend(polynomial), len(polynomial) - 1
    odd = np.arange(size + 1) % 2
    before, row = polynomial * (1 - odd), polynomial * odd
    rows = []
    for k in range(1, size + 1):
        used = row[k] > 0
        ratio = xp.where(used, before[k - 1], 1.0) / xp.where(used, row[k], 1.0)
        rows.append(row[1:] * xp.sqrt(2 * ratio))
        before, row = row, (before - ratio * _shifted(row, -1)) * (np.arange(size + 1) > k)
    return xp.stack(rows)


def expand(numerator: Float[Array, " p"], basis: Float[Array, "p p"]) -> Float[Array, " p"]:
    """The weights of `routh_basis` that sum to `numerator`; their norm is the process's sd."""
    weights = []
    for k in range(len(numerator)):
        weights.append(numerator[k] / basis[k, k])
        numerator = numerator - weights[-1] * basis[k]
    return backend(weights).stack(weights)


def mirrored(coefficients: Float[Array, " q"]) -> Float[np.ndarray, " q"]:
    """The polynomial of the same modulus on the imaginary axis that has no negative coefficient."""
    roots = np.roots(coefficients)
    if np.all(roots.real <= 0):
        return np.abs(coefficients)
    monic = np.poly(-abs(roots.real) + 1j * roots.imag).real
    result = np.zeros(len(coefficients))
    result[-len(monic) :] = abs(coefficients[-len(monic)]) * monic
    return result
