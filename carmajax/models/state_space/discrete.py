"""Linear state space models in discrete time."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance, as_finite, require_x64
from carmajax.linalg.riccati import steady_state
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


@fingerprinted("DiscreteStateSpace", "F H Q R S mean")
class DiscreteStateSpace(Space):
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

    _continuous = False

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
        self.F = jnp.asarray(as_dynamics(F, "F", continuous=False))
        self.H = jnp.asarray(as_finite(H, "H", (None, len(self.F))))
        outputs, states = self.H.shape
        self.Q = jnp.asarray(as_covariance(Q, "Q", states))
        self.S = None if S is None else jnp.asarray(as_covariance(S, "S", outputs))
        self.R = None if R is None else jnp.asarray(as_finite(R, "R", (states, outputs)))
        self.mean = as_mean(mean, outputs)
        if R is not None:
            as_covariance(self._joint_noise(), "[[Q, R], [R', S]]", states + outputs)

    __repr__ = Model.__repr__

    def _matrices(self) -> tuple[Array, Array, Array]:
        return self.F, self.Q, self.H

    def _joint_noise(self) -> Array:
        """The covariance of (Z, W)."""
        q, r, s = to_host((self.Q, self.R, self.S))
        r = np.zeros(self.H.shape[::-1]) if r is None else r
        s = np.zeros((len(self.H),) * 2) if s is None else s
        return backend(q, r, s).block([[q, r], [r.T, s]])

    def _blocks(self) -> list[Block]:
        blocks = [
            (vech_block if name in "QS" else matrix_block)(name, getattr(self, name))
            for name in "FHQRS"
            if getattr(self, name) is not None
        ]
        return blocks + mean_blocks(self.mean)

    def _from_blocks(self, blocks: list[Array]) -> Self:
        names = [name for name in (*"FHQRS", "mean") if getattr(self, name) is not None]
        fields = {
            name: from_vech(x) if name in "QS" else x.reshape(getattr(self, name).shape)
            for name, x in zip(names, blocks)
        }
        return type(self)(**fields)

    def _system(self) -> System:
        m = self._space()
        outputs, states = m.H.shape
        mean = np.zeros(outputs) if m.mean is None else m.mean
        if m.S is None and m.R is None:
            return System(m.F, nan_unless_semidefinite(m.Q), m.H, mean, continuous=False)
        # With the state (X[k+1], Y[k]), both noises are state noise and may be correlated.
        xp = backend(m)
        dynamics = xp.hstack([xp.vstack([m.F, m.H]), np.zeros((states + outputs, outputs))])
        observation = np.eye(outputs, states + outputs, k=states)
        noise = nan_unless_semidefinite(self._joint_noise())
        return System(dynamics, noise, observation, mean, continuous=False)

    @property
    def poles(self) -> Complex[Array, " n"]:
        return sorted_roots(backend(self.F).linalg.eigvals(self.F), continuous=False)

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
        return sorted_roots(roots if is_traced(roots) else roots[abs(roots) > 1e-7], False)
