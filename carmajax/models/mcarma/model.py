"""Multivariate CARMA models in echelon form."""

from collections.abc import Iterator, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Keywords, Order
from carmajax.core.validation import as_count, as_covariance, as_finite, require_x64
from carmajax.models.base import Model, Structure, system_of
from carmajax.models.cadence import Rates
from carmajax.models.mcarma import starts
from carmajax.models.mcarma.coordinates import MCARMACoordinates
from carmajax.models.mcarma.echelon import as_indices, echelon
from carmajax.models.mcarma.realisation import in_echelon_form, realise
from carmajax.models.parameters import Block, as_mean, from_vech, mean_blocks, vech_block
from carmajax.models.roots import require_stable
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.state_space.continuous import StateSpace, unchecked_space


@fingerprinted("MCARMA", "indices coefficients cov mean", optional="drivers")
class MCARMA(Model):
    """The solution of P(D) (Y - mean) = Q(D) DL in the echelon form of Schlemm and Stelzer (2012).

    The state space form has one block of states for each series. The last row of each block of A
    is free, C picks the first state of each block, and B = A T, where C T = I. The transfer
    function is therefore -I at frequency zero, and `cov` is the long-run covariance of Y.

    With m < d drivers only the first m rows of C T are the identity, and the others are free. With
    m > d, C T = (I, 0); the data then do not identify the model, unless `fixed=` restricts it.

    Args:
        indices: the d Kronecker indices; their sum is the number of states.
        coefficients: the free entries of A, and then those of T, row by row.
        cov: (m, m), Cov(L(1)).
        mean: (d,), or None if it is known to be zero.
        drivers: m, the dimension of L; by default d.

    >>> model = cj.MCARMA((1, 1), [-1.0, 0.2, 0.3, -1.1], cov=np.eye(2))
    >>> model.state_space().A.tolist()
    [[-1.0, 0.2], [0.3, -1.1]]
    """

    _search_is_costly = True

    indices: tuple[int, ...] = eqx.field(static=True)
    coefficients: Float[Array, " k"]
    cov: Float[Array, "m m"]
    mean: Float[Array, " d"] | None
    # None if they are as many as the series.
    drivers: int | None = eqx.field(default=None, static=True)

    def __init__(
        self,
        indices: Sequence[int],
        coefficients: ArrayLike,
        cov: ArrayLike,
        mean: ArrayLike | None = None,
        *,
        drivers: int | None = None,
    ) -> None:
        require_x64()
        self.indices = as_indices(indices)
        count = len(self.indices) if drivers is None else as_count(drivers, "drivers")
        self.drivers = None if count == len(self.indices) else count
        form = echelon(self.indices, self.drivers)
        name = f"coefficients for indices {self.indices}"
        values = as_finite(coefficients, name, (form.coefficient_count,))
        if not is_traced(values):
            require_stable(np.linalg.eigvals(form.drift(values)), True, "coefficients")
        self.coefficients = jnp.asarray(values)
        self.cov = jnp.asarray(as_covariance(cov, "cov", count))
        self.mean = as_mean(mean, len(self.indices))

    __repr__ = Model.__repr__

    def _space(self) -> StateSpace:
        m, form = to_host(self), echelon(self.indices, self.drivers)
        drift = form.drift(m.coefficients)
        return unchecked_space(
            drift, drift @ form.gain(m.coefficients), form.observation, m.cov, m.mean
        )

    def _blocks(self) -> list[Block]:
        names = [f"theta{i + 1}" for i in range(len(self.coefficients))]
        covariance = vech_block("cov", self.cov)
        return [(names, self.coefficients), covariance, *mean_blocks(self.mean)]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        fields = (blocks[0], from_vech(blocks[1]), *blocks[2:])
        return type(self)(self.indices, *fields, drivers=self.drivers)

    def _title(self) -> str:
        drivers = f" and {self.drivers} driver(s)" if self.drivers else ""
        return f"MCARMA with indices {self.indices}{drivers}"

    def _starts_itself(self) -> bool:
        return len(self.cov) <= len(self.indices)

    def _coordinates(self, rates: Rates) -> MCARMACoordinates | None:
        return MCARMACoordinates(self.indices, self.drivers) if self._starts_itself() else None

    def _proposals(self, site: Site) -> Proposals:
        return starts.explore(site) if self._starts_itself() else super()._proposals(site)

    def _structure(self) -> Structure | None:
        return None if self.drivers else Structure(MCARMA, self.indices)

    @classmethod
    def _keywords(cls, order: Order) -> Keywords:
        return {"indices": order}

    @classmethod
    def _example(cls, order: Order, columns: int) -> Model:
        if len(order) != columns:
            raise ValueError(
                f"indices needs one entry for each of y's {columns} column(s), got {order}"
            )
        form = echelon(order)
        drift = form.shift.copy()
        for i, index in enumerate(order):
            block = np.flatnonzero(form.series == i)
            drift[block[-1], block] = -np.poly(-np.ones(index))[:0:-1]
        coefficients = np.concatenate(form.coefficients(drift, form.observation.T))
        return cls(order, coefficients, np.eye(columns))

    def _raised(self, order: Order, step: float) -> Iterator[Model]:
        rise = np.subtract(order, self.indices)
        if rise.min() == 0 and rise.sum() == 1:
            yield from (with_index_raised(self, int(rise.argmax()), r / step) for r in (0.11, 1.1))

    def polynomials(self) -> tuple[Float[Array, "terms d d"], Float[Array, "terms-1 d m"]]:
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
            ma: (q + 1, d, m), those of Q. Each row of Q has a lower degree than that row of P.
            cov: (m, m), Cov(L(1)). The result's driver is rescaled so that H(0) = -I.
            mean: (d,), or None.
            indices: the Kronecker indices; by default the degrees of P's rows.

        >>> cj.MCARMA.from_polynomials([[[0.5]], [[1.0]]], [[[1.0]]], cov=1.0)
        MCARMA(indices=(1,), coefficients=[-0.5], cov=[[4]])
        """
        left = as_finite(ar, "ar", (None, None, None))
        size = left.shape[1]
        left = as_finite(left, "ar", (None, size, size))
        right = as_finite(ma, "ma", (None, size, None))
        drift, loading, observation, degrees = realise(np.asarray(left), np.asarray(right))
        require_stable(np.linalg.eigvals(drift), True, "ar")
        space = StateSpace(drift, loading, observation, cov, mean)
        return cls.from_state_space(space, degrees if indices is None else indices)

    @classmethod
    def from_state_space(cls, model: Model, indices: Sequence[int]) -> Self:
        """The echelon form with these Kronecker indices of a concrete model in continuous time.

        Its driver is rescaled so that H(0) = -I.

        >>> cj.MCARMA.from_state_space(cj.StateSpace(-0.5, 1.0, 1.0, 1.0), (1,))
        MCARMA(indices=(1,), coefficients=[-0.5], cov=[[4]])
        """
        system_of(model).require_stationary()
        if not isinstance(space := model._space(), StateSpace):
            raise TypeError(f"model must be in continuous time, got {type(model).__name__}")
        indices = as_indices(indices)
        a, b, c = map(np.asarray, (space.A, space.B, space.C))
        values, level = in_echelon_form(a, b, c, indices)
        return cls(indices, values, level @ space.cov @ level.T, space.mean, drivers=len(level))


def with_fewer_drivers(indices: tuple[int, ...], drivers: int) -> MCARMA:
    """Some model of this structure."""
    if drivers > len(indices):
        raise ValueError(
            f"{drivers} drivers give no spectrum that {len(indices)} do not, so they are not "
            "identified; to fit such a model, give it as model= and restrict it with fixed="
        )
    form, full = echelon(indices, drivers), MCARMA._example(indices, len(indices))._space()
    assert isinstance(full, StateSpace)
    # Each series has its own rates, so that few drivers reach all states.
    drift = form.shift + (full.A - form.shift) * (1 + 0.1 * form.series)[:, None]
    gain = np.full((form.size, drivers), 0.5)
    values = np.concatenate(form.coefficients(drift, gain))
    return MCARMA(indices, values, np.eye(drivers), drivers=drivers)


def with_index_raised(model: MCARMA, series: int, rate: float) -> MCARMA:
    """The same process with one more state, of pole -rate, which the driver does not reach."""
    space, size = model._space(), sum(model.indices)
    ar = np.asarray(model.polynomials()[0])
    # Seen along this vector, the new mode changes only that series' row of P.
    mode = np.linalg.inv(np.tensordot((-rate) ** np.arange(len(ar)), ar, 1))[:, series]
    drift = np.diag(np.append(np.zeros(size), -rate))
    drift[:size, :size] = space.A
    form = echelon(tuple(index + (i == series) for i, index in enumerate(model.indices)))
    basis = form.basis(drift, np.column_stack([space.C, mode]))
    gain = basis[:, :size] @ echelon(model.indices).gain(np.asarray(model.coefficients))
    coefficients = form.coefficients(basis @ drift @ np.linalg.inv(basis), gain)
    return MCARMA(form.indices, np.concatenate(coefficients), model.cov)
