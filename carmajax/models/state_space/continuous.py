"""Linear state space models in continuous time."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance, as_finite, require_x64
from carmajax.linalg.small import semidefinite_root
from carmajax.linalg.zeros import transmission_zeros
from carmajax.models.base import Model, Space
from carmajax.models.parameters import (
    Block,
    as_mean,
    from_vech,
    matrix_block,
    mean_blocks,
    vech_block,
)
from carmajax.models.roots import sorted_roots
from carmajax.models.state_space.matrices import as_dynamics, nan_unless_semidefinite
from carmajax.models.system import System


def _zeros(a: Array, b: Array, c: Array) -> Complex[Array, " m"]:
    if b.shape[1] != c.shape[0]:
        return sorted_roots(np.empty(0))
    # Any point serves that is neither a pole nor a zero; no stable pole is positive.
    shift = 0.7310586 * abs(backend(a).linalg.eigvals(a)).min()
    try:
        return sorted_roots(transmission_zeros(a, b, c, shift))
    except np.linalg.LinAlgError as error:
        raise ValueError("the transfer function is singular everywhere: it has no zeros") from error


@fingerprinted("StateSpace", "A B C cov mean")
class StateSpace(Space):
    """dX = A X dt + B dL and Y = mean + C X, where the Lévy process L has Cov(L(1)) = cov.

    Args:
        A: (n, n), with all eigenvalues in the left half plane.
        B: (n, m).
        C: (d, n).
        cov: (m, m).
        mean: (d,), or None if it is known to be zero.

    The parameters are A, B and C row by row, vech(cov) and the mean. They are not all identified:
    fit this model with `fixed=`, or use `Parametric` or `MCARMA`.

    >>> model = cj.StateSpace(A=[[-0.5]], B=[[1.0]], C=[[1.0]], cov=[[2.0]])
    >>> round(float(model.autocovariance(0.0)), 6)
    2.0
    """

    _continuous = True

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "d n"]
    cov: Float[Array, "m m"]
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        cov: ArrayLike,
        mean: ArrayLike | None = None,
    ) -> None:
        require_x64()
        self.A = jnp.asarray(as_dynamics(A, "A", continuous=True))
        loading = as_finite(B, "B")
        loading = loading[:, None] if loading.ndim == 1 and len(self.A) > 1 else loading
        self.B = jnp.asarray(as_finite(loading, "B", (len(self.A), None)))
        self.C = jnp.asarray(as_finite(C, "C", (None, len(self.A))))
        self.cov = jnp.asarray(as_covariance(cov, "cov", self.B.shape[1]))
        self.mean = as_mean(mean, len(self.C))

    __repr__ = Model.__repr__

    def _matrices(self) -> tuple[Array, Array, Array]:
        return self.A, self.B @ self.cov @ self.B.T, self.C

    def _noise_loading(self) -> Float[Array, "n m"]:
        return self.B @ semidefinite_root(self.cov)

    def _driver(self) -> tuple[Float[Array, "n m"], Float[Array, "m m"]]:
        return self.B, self.cov

    def _blocks(self) -> list[Block]:
        matrices = [matrix_block(name, getattr(self, name)) for name in "ABC"]
        return [*matrices, vech_block("cov", self.cov), *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        a, b, c = (x.reshape(old.shape) for x, old in zip(blocks, (self.A, self.B, self.C)))
        return type(self)(a, b, c, from_vech(blocks[3]), *blocks[4:])

    def _system(self) -> System:
        m = self._space()
        mean = np.zeros(len(m.C)) if m.mean is None else m.mean
        return System(m.A, m.B @ nan_unless_semidefinite(m.cov) @ m.B.T, m.C, mean)  # type: ignore[arg-type]

    @property
    def poles(self) -> Complex[Array, " n"]:
        return sorted_roots(backend(self.A).linalg.eigvals(self.A))

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """The finite zeros of C (z - A)^-1 B; empty unless that matrix is square."""
        return _zeros(*to_host((self.A, self.B, self.C)))


def unchecked_space(a: Array, b: Array, c: Array, cov: Array, mean: Array | None) -> StateSpace:
    """A `StateSpace` from the matrices of a model that has been checked already."""
    space = object.__new__(StateSpace)
    for name, value in {"A": a, "B": b, "C": c, "cov": cov, "mean": mean}.items():
        object.__setattr__(space, name, value)
    return space
