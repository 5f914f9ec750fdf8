"""Series that wander, but are drawn back to some equilibria."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_covariance, as_finite, require_x64
from carmajax.models.base import Model, Space
from carmajax.models.cadence import Rates
from carmajax.models.parameters import Block, from_vech, matrix_block, vech_block
from carmajax.models.several.relations import CointegratedCoordinates, Relations
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.state_space.matrices import nan_unless_semidefinite
from carmajax.models.sums.terms import Composite
from carmajax.models.system import System


def _as_columns(value: ArrayLike, name: str, shape: tuple[int | None, int | None]) -> Array:
    given = as_finite(value, name)
    return as_finite(given[:, None] if given.ndim == 1 else given, name, shape)


@fingerprinted("Cointegrated", "alpha beta cov constant drift")
class Cointegrated(Composite):
    """dY = α (β'Y + c) dt + γ dt + dL, whose r equilibrium errors β'Y + c are drawn back to zero.

    It is what `fit` gives with `cointegration=r`. The likelihood is that of the later rows given
    the first, or given the rows until each series has been seen. Paths start in equilibrium.

    Args:
        alpha: (d, r) or (d,), the rates at which each series answers each error.
        beta: (d, r) or (d,), the relations. They are combined so that the first r rows become the
            identity, and `alpha` and `constant` change to match.
        cov: (d, d), the covariance of L(1).
        constant: (r,), c; by default zeros.
        drift: (d,), γ, with β'γ = 0; or None for no drift.

    >>> cj.Cointegrated([-0.5, 0.1], [1.0, -2.0], np.eye(2)).param_names[:4]
    ['alpha[0,0]', 'alpha[1,0]', 'beta[1,0]', 'constant[0]']
    """

    alpha: Float[Array, "d r"]
    beta: Float[Array, "d r"]
    cov: Float[Array, "d d"]
    constant: Float[Array, " r"]
    drift: Float[Array, " d"] | None

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike,
        cov: ArrayLike,
        constant: ArrayLike | None = None,
        drift: ArrayLike | None = None,
    ) -> None:
        require_x64()
        alpha = _as_columns(alpha, "alpha", (None, None))
        size, rank = alpha.shape
        require_rank(rank, size, drift is not None)
        beta = _as_columns(beta, "beta", (size, rank))
        constant = as_finite(np.zeros(rank) if constant is None else constant, "constant", (rank,))
        xp, top = backend(alpha, beta, constant), beta[:rank]
        if not is_traced(top) and rank and np.linalg.det(top) == 0:
            raise ValueError(
                f"the first {rank} row(s) of beta are singular; put series first that are in the "
                "relations"
            )
        normal = xp.linalg.inv(top) if rank > 1 else 1 / top
        self.alpha, self.constant = jnp.asarray(alpha @ top.T), jnp.asarray(constant @ normal)
        self.beta = jnp.asarray(xp.concatenate([np.eye(rank), beta[rank:] @ normal]))
        self.cov = jnp.asarray(as_covariance(cov, "cov", size))
        slope = None if drift is None else as_finite(drift, "drift", (size,))
        known = np.zeros(size) if slope is None else slope
        xp = backend(known, beta)
        leaks = xp.abs(known @ beta) - 1e-4 * xp.abs(known) @ xp.abs(beta)
        if not is_traced(leaks) and np.any(leaks > 0):
            raise ValueError("drift must leave the equilibria alone: beta' drift must be zero")
        self.drift = None if slope is None else jnp.asarray(slope)

    __repr__ = Model.__repr__

    @classmethod
    def _blank(cls, size: int, rank: int) -> Self:
        require_rank(rank, size, False)
        return cls(-np.eye(size, rank), np.eye(size, rank), np.eye(size))

    def _with_drift(self) -> Self:
        drift = np.zeros(len(self.cov)) if self.drift is None else self.drift
        return type(self)(self.alpha, self.beta, self.cov, self.constant, drift)

    def _relations(self) -> Relations:
        model, rank = to_host(self), len(self.constant)
        drift = np.zeros(0) if model.drift is None else model.drift[rank:]
        return Relations(model.alpha, model.beta[rank:], model.constant, drift)

    def _system(self) -> System:
        return to_host(self._relations().system(nan_unless_semidefinite(to_host(self.cov))))

    def _space(self) -> Space:
        system, states = self._system(), self._relations().states()
        matrices = system.dynamics, states, system.observation
        return unchecked_space(*matrices, to_host(self.cov), system.mean)

    def _blocks(self) -> list[Block]:
        relations, rank = self._relations(), len(self.constant)
        return [
            matrix_block("alpha", relations.alpha),
            (matrix_block("beta", relations.beta)[0][rank**2 :], relations.lower.ravel()),
            ([f"constant[{j}]" for j in range(rank)], relations.constant),
            ([f"drift[{j}]" for j in range(rank, rank + len(relations.drift))], relations.drift),
            vech_block("cov", self.cov),
        ]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        size, rank = self.beta.shape
        alpha, lower = blocks[0].reshape(size, rank), blocks[1].reshape(size - rank, rank)
        relations = Relations(alpha, lower, blocks[2], blocks[3])
        return type(self)(
            alpha, relations.beta, from_vech(blocks[4]), relations.constant, relations.slope
        )

    def _coordinates(self, rates: Rates) -> CointegratedCoordinates:
        identity, rank = np.eye(len(self.cov)), len(self.constant)
        return CointegratedCoordinates(identity, identity, rank, self.drift is not None)

    def _title(self) -> str:
        return f"Cointegration of rank {len(self.constant)}"

    def _root_causes(self, tolerance: float) -> list[str]:
        return ["the rank may be too high (see select_rank), or the first series in no relation"]

    def _oscillates(self) -> bool:
        """Errors that spiral in are left to the descent, and no lines are sought."""
        return False

    def _state_names(self) -> list[str]:
        size, rank = self.beta.shape
        return [f"error[{j}]" if j < rank else f"level[{j}]" for j in range(size)]

    def _density(self, omega: Array) -> Array:
        shifted = 1j * omega[:, None, None] * np.eye(len(self.cov))[None]
        transfer = jnp.linalg.inv(shifted - (self.alpha @ self.beta.T)[None])
        return transfer @ self.cov[None] @ transfer.conj().mT / (2 * np.pi)


def require_rank(rank: int, size: int, has_drift: bool) -> None:
    if size < 2:
        raise ValueError("cointegration needs two or more series, one in each column")
    if rank > size:
        raise ValueError(
            f"the rank of cointegration, {rank}, is too high: {size} series have at most {size} "
            f"relations, and at most {size - 1} if they wander; select_rank chooses it"
        )
    if rank == size and has_drift:
        raise ValueError(
            f"at the rank of cointegration {rank} no series wanders, so there is no drift; leave "
            "out trend=True, or lower the rank"
        )


def cointegrated_part(model: Model) -> Cointegrated:
    """Return the model itself, or that component of a sum."""
    for part in (model, *model._components().values()):
        if isinstance(part, Cointegrated):
            return part
    raise ValueError("this is for a fit with cointegration=, and this fit has none")


def trend_drift(model: Model, span: float) -> float | None:
    """Return how far the common trends drift over the span, in their deviations over it.

    An estimate of its square is too great by one for each trend, which is taken off.
    """
    if (part := to_host(cointegrated_part(model))).drift is None:
        return None
    trends = np.linalg.qr(part.alpha, mode="complete")[0][:, len(part.constant) :]
    drift = trends.T @ part.drift
    square = span * drift @ np.linalg.pinv(trends.T @ part.cov @ trends) @ drift
    return float(np.sqrt(max(square - len(drift), 0.0)))
