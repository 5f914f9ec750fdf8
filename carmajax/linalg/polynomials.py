"""Stable monic polynomials, as coefficients in falling powers. NumPy and JAX arrays both serve."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Scalar
from carmajax.linalg.eigen import polynomial_roots


def multiplied(factors: Sequence[Scalar]) -> list[Scalar]:
    """Return `from_factors` for single numbers."""
    product: list[Scalar] = []  # without its leading one
    for i in range(0, len(factors), 2):
        coefficients = list(factors[i : i + 2])
        terms = [[x] for x in product] + [[] for _ in coefficients]
        for j, factor in enumerate(coefficients):
            terms[j].append(factor)
            for k, x in enumerate(product):
                terms[j + k + 1].append(factor * x)
        product = [sum(x[1:], x[0]) for x in terms]
    return [1.0, *product]


def from_factors(factors: Float[Array, " p"]) -> Float[Array, " p+1"]:
    """The product of z² + f[0] z + f[1], z² + f[2] z + f[3], ..., and z + f[-1] if p is odd.

    It is stable exactly when all the f are positive.
    """
    return backend(factors).array(multiplied(list(factors)))


def factor_roots(factors: Float[Array, " p"]) -> Complex[Array, " p"]:
    """The roots of `from_factors`, accurate however far apart they are."""
    xp, linear, constant = backend(factors), factors[: len(factors) - 1 : 2], factors[1::2]
    discriminant = linear**2 - 4 * constant
    root = xp.sqrt(abs(discriminant)) * xp.where(linear < 0, -1.0, 1.0)
    large = -0.5 * (linear + root * xp.where(discriminant < 0, 1j, 1.0))
    small = xp.where(discriminant < 0, large.conj(), constant / xp.where(large == 0, 1.0, large))
    return xp.concatenate([large, small, -factors[2 * len(constant) :]])


def to_factors(roots: Complex[Array, " p"]) -> Float[Array, " p"]:
    """The inverse of `factor_roots`.

    The closest real roots share a factor, for only there can they merge into a complex pair.
    """
    xp, size = backend(roots), len(roots)
    if size < 3:
        return xp.stack([-roots.sum().real, roots.prod().real][:size])
    left, right, real = roots[:, None], roots[None], roots.imag == 0
    apart = xp.abs(left - right.conj()) / (xp.abs(left) + xp.abs(right) + 1e-300)
    # Conjugates are paired first, and a root is never paired with itself.
    costs = xp.where(
        real[:, None] | real[None], 2 + apart + 2 * (real[:, None] ^ real[None]), apart
    )
    spare, factors = xp.ones(size, dtype=bool), []
    for _ in range(size // 2):
        allowed = spare[:, None] & spare[None] & ~np.tri(size, dtype=bool)
        i, j = divmod(xp.argmin(xp.where(allowed, costs, np.inf)), size)
        factors += [-(roots[i] + roots[j]).real, (roots[i] * roots[j]).real]
        spare = spare & (np.arange(size) != i) & (np.arange(size) != j)
    return xp.stack(factors + [-xp.where(spare, roots.real, 0.0).sum()] * (size % 2))


def routh_rows(polynomial: Sequence[Scalar]) -> list[list[Scalar]]:
    """Return the rows of `routh_basis`, each as every second entry from its diagonal on."""
    xp, rows = backend(polynomial), []
    before, row = list(polynomial[::2]), list(polynomial[1::2])
    while row:
        used = row[0] > 0
        ratio = xp.where(used, before[0], 1.0) / xp.where(used, row[0], 1.0)
        size = xp.sqrt(2 * ratio)
        rows.append([size * x for x in row])
        lowered = [x - ratio * y for x, y in zip(before[1:], row[1:])]
        before, row = row, lowered + before[len(row) :]
    return rows


def routh_basis(polynomial: Float[Array, " terms"]) -> Float[Array, "terms-1 terms-1"]:
    """Numerators b_k of degree p - 1 - k whose processes b_k / a are uncorrelated, of variance one.

    They are the scaled rows of Routh's table (Åström 1970, chapter 5). Trailing zeros in
    `polynomial` stand for a lower degree, and give zero rows.
    """
    basis: list[list[Scalar]] = []
    for k, row in enumerate(routh_rows(list(polynomial))):
        basis.append([0.0] * (len(polynomial) - 1))
        basis[k][k::2] = row
    return backend(polynomial).array(basis)


def expand(numerator: Float[Array, " p"], basis: Float[Array, "p p"]) -> Float[Array, " p"]:
    """The weights of `routh_basis` that sum to `numerator`; their norm is the process's sd."""
    weights = []
    for k in range(len(numerator)):
        weights.append(numerator[k] / basis[k, k])
        numerator = numerator - weights[-1] * basis[k]
    return backend(weights).stack(weights)


def mirrored(coefficients: Float[Array, " q"]) -> Float[Array, " q"]:
    """The polynomial of the same modulus on the imaginary axis that has no negative coefficient."""
    xp, size = backend(coefficients), len(coefficients)
    if size < 3:
        return xp.abs(coefficients)
    if size == 3:
        high, middle, low = coefficients
        return xp.stack([abs(high), xp.sqrt(middle**2 + 4 * xp.maximum(-high * low, 0)), abs(low)])
    if xp is np and coefficients[0] == 0:
        return np.append(0.0, mirrored(coefficients[1:]))
    roots = polynomial_roots(coefficients)
    monic = xp.poly(-xp.abs(roots.real) + 1j * roots.imag).real
    return xp.where(xp.any(roots.real > 0), xp.abs(coefficients[0]) * monic, xp.abs(coefficients))
