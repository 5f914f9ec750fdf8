"""Linear state space models in continuous and in discrete time."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from carmajax.linalg.arrays import as_finite, backend, is_traced, require_x64, to_host
from carmajax.linalg.riccati import steady_state
from carmajax.linalg.small import is_semidefinite
from carmajax.linalg.zeros import transmission_zeros
from carmajax.models import base
from carmajax.models.base import Model
from carmajax.models.system import System


def _square(value: Any, name: str, continuous: bool) -> Any:
    matrix = as_finite(value, name, (None, None))
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    if not is_traced(matrix):
        base.require_stable(np.linalg.eigvals(matrix), continuous, name)
    return matrix


def _nan_unless_semidefinite(covariance: Any) -> Any:
    """Concrete covariances were checked when the model was made; traced ones cannot raise."""
    if not is_traced(covariance):
        return covariance
    return 0.5 * (covariance + covariance.T) * jnp.where(is_semidefinite(covariance), 1.0, jnp.nan)


def _zeros(a: Any, b: Any, c: Any) -> Complex[Array, " m"]:
    if b.shape[1] != c.shape[0]:
        return base.sorted_roots(np.empty(0))
    # Any point serves that is neither a pole nor a zero; no stable pole is positive.
    shift = 0.7310586 * abs(backend(a).linalg.eigvals(a)).min()
    try:
        return base.sorted_roots(transmission_zeros(a, b, c, shift))
    except np.linalg.LinAlgError as error:
        raise ValueError("the transfer function is singular everywhere: it has no zeros") from error


class StateSpace(Model):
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
        self.A = jnp.asarray(_square(A, "A", continuous=True))
        loading = as_finite(B, "B")
        loading = loading[:, None] if loading.ndim == 1 and len(self.A) > 1 else loading
        self.B = jnp.asarray(as_finite(loading, "B", (len(self.A), None)))
        self.C = jnp.asarray(as_finite(C, "C", (None, len(self.A))))
        self.cov = jnp.asarray(base.as_covariance(cov, "cov", self.B.shape[1]))
        self.mean = base.as_mean(mean, len(self.C))

    __repr__ = Model.__repr__

    def _space(self) -> Self:
        return to_host(self)

    def _blocks(self) -> list[tuple[list[str], Any]]:
        matrices = [base.matrix_block(name, getattr(self, name)) for name in "ABC"]
        return [*matrices, base.vech_block("cov", self.cov), *base.mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Any]) -> Self:
        a, b, c = (x.reshape(old.shape) for x, old in zip(blocks, (self.A, self.B, self.C)))
        return type(self)(a, b, c, base.from_vech(blocks[3]), *blocks[4:])

    def _system(self) -> System:
        m = self._space()
        mean = np.zeros(len(m.C)) if m.mean is None else m.mean
        return System(m.A, m.B @ _nan_unless_semidefinite(m.cov) @ m.B.T, m.C, mean)  # type: ignore[arg-type]

    @property
    def poles(self) -> Complex[Array, " n"]:
        return base.sorted_roots(backend(self.A).linalg.eigvals(self.A))

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """The finite zeros of C (z - A)^-1 B; empty unless that matrix is square."""
        return _zeros(*to_host((self.A, self.B, self.C)))


def unchecked_space(a: Any, b: Any, c: Any, cov: Any, mean: Any) -> StateSpace:
    """A `StateSpace` from the matrices of a model that has been checked already."""
    space = object.__new__(StateSpace)
    for name, value in {"A": a, "B": b, "C": c, "cov": cov, "mean": mean}.items():
        object.__setattr__(space, name, value)
    return space


class DiscreteStateSpace(Model):
    """X[k+1] = F X[k] + Z[k] and Y[k] = mean + H X[k] + W[k], as in Schlemm and Stelzer (2012).

    Args:
        F: (n, n), with all eigenvalues inside the unit circle.
        H: (d, n).
        Q: Cov(Z), (n, n).
        R: Cov(Z[k], W[k]), (n, d), or None for zero.
        S: Cov(W), (d, d), or None for zero.
        mean: (d,), or None if it is known to be zero.

    Time is counted in steps. The parameters are F, H, vech(Q), R, vech(S) and the mean; what is
    None is not a parameter.

    >>> model = cj.DiscreteStateSpace(F=[[0.5]], H=[[1.0]], Q=[[0.75]], S=[[1.0]])
    >>> np.round(model.autocovariance([0, 1]), 6).tolist()
    [2.0, 0.5]
    """

    F: Float[Array, "n n"]
    H: Float[Array, "d n"]
    Q: Float[Array, "n n"]
    R: Float[Array, "n d"] | None
    S: Float[Array, "d d"] | None
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        F: ArrayLike,
        H: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike | None = None,
        S: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        require_x64()
        self.F = jnp.asarray(_square(F, "F", continuous=False))
        self.H = jnp.asarray(as_finite(H, "H", (None, len(self.F))))
        outputs, states = self.H.shape
        self.Q = jnp.asarray(base.as_covariance(Q, "Q", states))
        self.S = None if S is None else jnp.asarray(base.as_covariance(S, "S", outputs))
        self.R = None if R is None else jnp.asarray(as_finite(R, "R", (states, outputs)))
        self.mean = base.as_mean(mean, outputs)
        if R is not None:
            base.as_covariance(self._joint_noise(), "[[Q, R], [R', S]]", states + outputs)

    __repr__ = Model.__repr__

    def _space(self) -> Self:
        return to_host(self)

    def _joint_noise(self) -> Any:
        """The covariance of (Z, W)."""
        q, r, s = to_host((self.Q, self.R, self.S))
        r = np.zeros(self.H.shape[::-1]) if r is None else r
        s = np.zeros((len(self.H),) * 2) if s is None else s
        return backend(q, r, s).block([[q, r], [r.T, s]])

    def _blocks(self) -> list[tuple[list[str], Any]]:
        blocks = [
            (base.vech_block if name in "QS" else base.matrix_block)(name, getattr(self, name))
            for name in "FHQRS"
            if getattr(self, name) is not None
        ]
        return blocks + base.mean_blocks(self.mean)

    def _from_blocks(self, blocks: list[Any]) -> Self:
        names = [name for name in (*"FHQRS", "mean") if getattr(self, name) is not None]
        fields = {
            name: base.from_vech(x) if name in "QS" else x.reshape(getattr(self, name).shape)
            for name, x in zip(names, blocks)
        }
        return type(self)(**fields)

    def _system(self) -> System:
        m = self._space()
        outputs, states = m.H.shape
        mean: Any = np.zeros(outputs) if m.mean is None else m.mean
        if m.S is None and m.R is None:
            return System(m.F, _nan_unless_semidefinite(m.Q), m.H, mean, continuous=False)
        # With the state (X[k+1], Y[k]), both noises are state noise and may be correlated.
        xp = backend(m)
        dynamics = xp.hstack([xp.vstack([m.F, m.H]), np.zeros((states + outputs, outputs))])
        observation: Any = np.eye(outputs, states + outputs, k=states)
        noise = _nan_unless_semidefinite(self._joint_noise())
        return System(dynamics, noise, observation, mean, continuous=False)

    @property
    def poles(self) -> Complex[Array, " n"]:
        return base.sorted_roots(backend(self.F).linalg.eigvals(self.F), continuous=False)

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """The non-zero roots of the moving average of the innovations form."""
        system = self._system()
        steady = steady_state(
            system.dynamics,
            system.diffusion,
            system.observation,
            jnp.zeros(len(self.H)),
            system.stationary(),
        )
        roots = backend(steady).linalg.eigvals(steady.closed_loop)
        return base.sorted_roots(roots if is_traced(roots) else roots[abs(roots) > 1e-7], False)
