"""Several CARMA series with correlated drivers."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Keywords, Order
from carmajax.core.validation import as_covariance, as_finite, require_x64
from carmajax.models.base import Model, Structure
from carmajax.models.cadence import Rates
from carmajax.models.carma import forms
from carmajax.models.carma.forms import (
    companion,
    ma_roots,
    observer_loading,
    require_valid,
    side_by_side,
)
from carmajax.models.carma.model import CARMA
from carmajax.models.diagonal import starts
from carmajax.models.diagonal.coordinates import DiagonalCoordinates
from carmajax.models.parameters import Block, as_mean, correlation_matrix, mean_blocks
from carmajax.models.roots import sorted_roots
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.state_space.continuous import StateSpace, unchecked_space


@fingerprinted("DiagonalCARMA", "ar ma correlation mean")
class DiagonalCARMA(Model):
    """d CARMA(p, q) series whose unit-variance drivers are correlated.

    Args:
        ar: (d, p), each row as in `CARMA`.
        ma: (d, q + 1), each row as in `CARMA`.
        correlation: (d, d), of the drivers.
        mean: (d,), or None if it is known to be zero.

    This is the model that `fit(y, order=(p, q), diagonal=True)` returns. Its parameters are `ar`
    and `ma` row by row, the correlations below the diagonal, and the mean.

    >>> cj.DiagonalCARMA([[0.5], [2.0]], [[1.0], [3.0]], [[1, 0.8], [0.8, 1]]).param_names
    ['a1[0]', 'a1[1]', 'b0[0]', 'b0[1]', 'correlation[1,0]']
    """

    ar: Float[Array, "d p"]
    ma: Float[Array, "d q"]
    correlation: Float[Array, "d d"]
    mean: Float[Array, " d"] | None

    def __init__(
        self, ar: ArrayLike, ma: ArrayLike, correlation: ArrayLike, mean: ArrayLike | None = None
    ) -> None:
        require_x64()
        rows = as_finite(ar, "ar", (None, None))
        if as_finite(ar, "ar").ndim < 2 and np.size(as_finite(correlation, "correlation")) > 1:
            raise ValueError("ar and ma need one row for each series, such as [[0.5], [2.0]]")
        averages = as_finite(ma, "ma", (len(rows), None))
        for row, average in zip(rows, averages):
            require_valid(row, average)
        matrix = as_covariance(correlation, "correlation", len(rows))
        if not is_traced(matrix) and not np.allclose(np.diagonal(matrix), 1.0, rtol=1e-10):
            raise ValueError("correlation must have ones on its diagonal; ma gives the scales")
        self.ar, self.ma = jnp.asarray(rows), jnp.asarray(averages)
        self.correlation, self.mean = jnp.asarray(matrix), as_mean(mean, len(rows))

    __repr__ = Model.__repr__

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return self.ar.shape[1], self.ma.shape[1] - 1

    def _space(self) -> StateSpace:
        m, xp = to_host(self), backend(self)
        drifts = xp.stack([companion(row) for row in m.ar])
        loadings = xp.stack([observer_loading(row, m.ar.shape[1]) for row in m.ma])
        return unchecked_space(*side_by_side(drifts, loadings), m.correlation, m.mean)

    def _blocks(self) -> list[Block]:
        columns, rows = np.triu_indices(len(self.ar), 1)
        return [
            ([f"a{k + 1}[{i}]" for i, k in np.ndindex(self.ar.shape)], self.ar.ravel()),
            ([f"b{k}[{i}]" for i, k in np.ndindex(self.ma.shape)], self.ma.ravel()),
            (
                [f"correlation[{i},{j}]" for i, j in zip(rows, columns)],
                self.correlation[rows, columns],
            ),
            *mean_blocks(self.mean),
        ]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        ar, ma, pairs, *mean = blocks
        size = len(self.ar)
        correlation = correlation_matrix(pairs, size)
        return type(self)(ar.reshape(size, -1), ma.reshape(size, -1), correlation, *mean)

    def _title(self) -> str:
        return f"{type(self).__name__}{self.order}"

    def _root_causes(self, tolerance: float) -> list[str]:
        rows = enumerate(zip(*to_host((self.ar, self.ma))))
        return [
            f"in series {i}, {x}" for i, row in rows for x in CARMA(*row)._root_causes(tolerance)
        ]

    def _coordinates(self, rates: Rates) -> DiagonalCoordinates:
        return DiagonalCoordinates(rates, *self.order, len(self.ar))

    def _proposals(self, site: Site) -> Proposals:
        return starts.combine(site)

    def _structure(self) -> Structure:
        return Structure(DiagonalCARMA, self.order)

    @classmethod
    def _keywords(cls, order: Order) -> Keywords:
        return {"order": order, "diagonal": True}

    @classmethod
    def _example(cls, order: Order, columns: int) -> Model:
        ar, ma = (np.tile(x, (columns, 1)) for x in forms.example(order))
        return cls(ar, ma, np.eye(columns))

    def _raised(self, order: Order, step: float) -> Iterator[Model]:
        if rows := forms.raised(np.asarray(self.ar), np.asarray(self.ma), order, step):
            yield DiagonalCARMA(*rows, self.correlation)

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """The roots of every row's b."""
        roots = [ma_roots(row) for row in to_host(self.ma)]
        return sorted_roots(backend(roots).concatenate(roots))
