"""Cumulant tensors up to order four."""

from functools import reduce
from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Scalar


class Cumulants(NamedTuple):
    """The joint cumulants of a random vector. Those of L(t) are t times those of L(1)."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    third: Float[Array, "m m m"]
    fourth: Float[Array, "m m m m"]


def _symmetric_product(*factors: Array) -> Array:
    """The tensor product, averaged over all orders of its axes."""
    xp = backend(factors)
    product = reduce(lambda a, b: xp.tensordot(a, b, 0), factors)
    orders = list(permutations(range(product.ndim)))
    terms = [product.transpose(order) for order in orders]
    return sum(terms[1:], terms[0]) / len(orders)


def subordinated(clock: tuple[Scalar, Scalar, Scalar, Scalar], inner: Cumulants) -> Cumulants:
    """The cumulants of L(W), from those of the time W and of L(1), by Faà di Bruno's formula."""
    (w1, w2, w3, w4), (k1, k2, k3, k4), product = clock, inner, _symmetric_product
    return Cumulants(
        w1 * k1,
        w1 * k2 + w2 * product(k1, k1),
        w1 * k3 + 3 * w2 * product(k1, k2) + w3 * product(k1, k1, k1),
        w1 * k4
        + w2 * (4 * product(k1, k3) + 3 * product(k2, k2))
        + 6 * w3 * product(k1, k1, k2)
        + w4 * product(k1, k1, k1, k1),
    )


def gaussian(mean: Array, cov: Array) -> Cumulants:
    return Cumulants(mean, cov, np.zeros((len(mean),) * 3), np.zeros((len(mean),) * 4))


def independent_copies(scalar: Cumulants, size: int) -> Cumulants:
    """The cumulants of `size` independent copies of one variable."""
    tensors = []
    for order, value in enumerate(scalar, 1):
        diagonal = np.zeros((size,) * order)
        diagonal[(np.arange(size),) * order] = 1.0
        tensors.append(value.reshape(()) * diagonal)
    return Cumulants(*tensors)


def transformed(tensor: Array, matrix: Float[Array, "k m"]) -> Array:
    """A cumulant tensor of `matrix @ X`, from that of X."""
    for _ in range(tensor.ndim):
        tensor = backend(tensor, matrix).tensordot(tensor, matrix, (0, 1))
    return tensor
