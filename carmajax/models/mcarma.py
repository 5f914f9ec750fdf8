"""Multivariate CARMA models in echelon form."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from carmajax.linalg.arrays import as_finite, backend, is_traced, require_x64, to_host
from carmajax.models import base
from carmajax.models.base import Model
from carmajax.models.echelon import as_indices, echelon
from carmajax.models.state_space import StateSpace, unchecked_space


class MCARMA(Model):
    """The solution of P(D) (Y - mean) = Q(D) DL in the echelon form of Schlemm and Stelzer (2012).

    The state space form has one block of states for each series. The last row of each block of A
    is free, C picks the first state of each block, and B = A T, where C T = I. The transfer
    function is therefore -I at frequency zero, and `cov` is the long-run covariance of Y.

    Args:
        indices: the d Kronecker indices; their sum is the number of states.
        coefficients: the free entries of A, and then those of T, row by row.
        cov: (d, d), Cov(L(1)).
        mean: (d,), or None if it is known to be zero.

    >>> model = cj.MCARMA((1, 1), [-1.0, 0.2, 0.3, -1.1], cov=np.eye(2))
    >>> model.state_space().A.tolist()
    [[-1.0, 0.2], [0.3, -1.1]]
    """

    indices: tuple[int, ...] = eqx.field(static=True)
    coefficients: Float[Array, " k"]
    cov: Float[Array, "d d"]
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        indices: Sequence[int],
        coefficients: ArrayLike,
        cov: ArrayLike,
        mean: ArrayLike | None = None,
    ) -> None:
        require_x64()
        self.indices = as_indices(indices)
        form = echelon(self.indices)
        name = f"coefficients for indices {self.indices}"
        values = as_finite(coefficients, name, (form.coefficient_count,))
        if not is_traced(values):
            base.require_stable(np.linalg.eigvals(form.drift(values)), True, "coefficients")
        self.coefficients = jnp.asarray(values)
        self.cov = jnp.asarray(base.as_covariance(cov, "cov", len(self.indices)))
        self.mean = base.as_mean(mean, len(self.indices))

    __repr__ = Model.__repr__

    def _space(self) -> StateSpace:
        m, form = to_host(self), echelon(self.indices)
        drift = form.drift(m.coefficients)
        return unchecked_space(
            drift, drift @ form.gain(m.coefficients), form.observation, m.cov, m.mean
        )

    def _blocks(self) -> list[tuple[list[str], Any]]:
        names = [f"theta{i + 1}" for i in range(len(self.coefficients))]
        covariance = base.vech_block("cov", self.cov)
        return [(names, self.coefficients), covariance, *base.mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Any]) -> Self:
        return type(self)(self.indices, blocks[0], base.from_vech(blocks[1]), *blocks[2:])

    def polynomials(self) -> tuple[Float[Array, "p+1 d d"], Float[Array, "p d d"]]:
        """The coefficients of P and Q in rising powers of z, with C (z - A)^-1 B = P(z)^-1 Q(z).

        Row i of P has degree `indices[i]`, and p is the largest index.

        >>> ar, ma = cj.MCARMA((2,), [-2.0, -0.6, 0.5], cov=1.0).polynomials()
        >>> np.asarray(ar).round(9).ravel().tolist(), np.asarray(ma).round(9).ravel().tolist()
        ([2.0, 0.6, 1.0], [-2.0, 0.5])
        """
        space, form, xp = self._space(), echelon(self.indices), backend(self)
        degree, last = max(self.indices), np.cumsum(self.indices) - 1
        leading = np.equal.outer(np.arange(degree + 1), self.indices)
        at_depth = np.equal.outer(np.arange(degree + 1), form.depth)
        in_block = np.equal.outer(form.series, np.arange(len(last)))
        lower = xp.einsum("ks,is,sj->kij", 1.0 * at_depth, space.A[last], 1.0 * in_block)
        ar = leading[:, :, None] * np.eye(len(last))[None] - lower
        # Q is the polynomial part of P times the expansion Σ C A^k B z^(-k-1).
        markov = [space.C @ xp.linalg.matrix_power(space.A, k) @ space.B for k in range(degree)]
        ma = [sum(ar[j + k + 1] @ markov[k] for k in range(degree - j)) for j in range(degree)]
        return jnp.asarray(ar), jnp.asarray(xp.stack(ma))

    @classmethod
    def from_polynomials(
        cls,
        ar: ArrayLike,
        ma: ArrayLike,
        cov: ArrayLike,
        mean: ArrayLike | None = None,
        *,
        indices: Sequence[int] | None = None,
    ) -> Self:
        """The echelon form of P(D) (Y - mean) = Q(D) DL, for concrete coefficients.

        Args:
            ar: (p + 1, d, d), the coefficients of P in rising powers of z.
            ma: (q + 1, d, d), those of Q. Each row of Q has a lower degree than that row of P.
            cov: (d, d), Cov(L(1)). The result's driver is rescaled so that H(0) = -I.
            mean: (d,), or None.
            indices: the Kronecker indices; by default the degrees of P's rows.

        >>> cj.MCARMA.from_polynomials([[[0.5]], [[1.0]]], [[[1.0]]], cov=1.0)
        MCARMA(indices=(1,), coefficients=[-0.5], cov=[[4]])
        """
        left = as_finite(ar, "ar", (None, None, None))
        size = left.shape[1]
        left = as_finite(left, "ar", (None, size, size))
        right = as_finite(ma, "ma", (None, size, size))
        drift, loading, observation, degrees = _realise(left, right)
        base.require_stable(np.linalg.eigvals(drift), True, "ar")
        form = echelon(degrees if indices is None else as_indices(indices))
        basis = form.basis(drift, observation) if len(form.indices) == size else np.empty((0, 0))
        mismatch = f"ar and ma do not have the Kronecker indices {form.indices}; set indices="
        if basis.shape != drift.shape or _is_singular(basis):
            raise ValueError(mismatch)
        drift = basis @ drift @ np.linalg.inv(basis)
        gain = np.linalg.solve(drift, basis @ loading)
        level = form.observation @ gain
        if _is_singular(level):
            raise ValueError(
                "ma[0] is singular, so the echelon form, with H(0) = -I, does not exist"
            )
        values = np.concatenate(form.coefficients(drift, gain @ np.linalg.inv(level)))
        if not np.allclose(form.drift(values), drift, atol=1e-9 * abs(drift).max()):
            raise ValueError(mismatch)
        covariance = level @ base.as_covariance(cov, "cov", size) @ level.T
        return cls(form.indices, values, covariance, mean)


def _is_singular(matrix: np.ndarray) -> bool:
    for axis in (0, 1):
        norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1.0)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def _realise(
    ar: np.ndarray, ma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
    """An observer form (A, B, C) of P^-1 Q, and the degrees of P's rows."""
    size = ar.shape[1]
    degrees = tuple(int(np.flatnonzero(ar[:, i].any(axis=1)).max(initial=0)) for i in range(size))
    leading = ar[degrees, np.arange(size)]
    if min(degrees) < 1 or _is_singular(leading):
        raise ValueError("the highest coefficients of ar's rows must form an invertible matrix")
    if any(ma[degree:, i].any() for i, degree in enumerate(degrees)):
        raise ValueError("each row of ma must have a lower degree than that row of ar")
    form = echelon(degrees)
    powers = np.array(degrees)[form.series] - 1 - form.depth
    observation = np.linalg.solve(leading, form.observation)
    padded = np.concatenate([ma, np.zeros_like(ar)])
    drift = form.shift - ar[powers, form.series] @ observation
    return drift, padded[powers, form.series], observation, degrees
