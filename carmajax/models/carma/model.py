"""Continuous-time ARMA models of one series."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Keywords, Order
from carmajax.core.validation import as_finite, require_x64
from carmajax.models import roots
from carmajax.models.base import Model, Structure
from carmajax.models.cadence import Rates
from carmajax.models.carma import forms, starts
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.carma.forms import companion, ma_roots, observer_loading, require_valid
from carmajax.models.parameters import Block, as_mean, mean_blocks
from carmajax.models.roots import sorted_roots
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.state_space.continuous import StateSpace, unchecked_space


@fingerprinted("CARMA", "ar ma mean")
class CARMA(Model):
    """The solution of a(D) (Y - mean) = b(D) DL, for a Lévy process L with Var(L(1)) = 1.

    Args:
        ar: (p,), with a(z) = z^p + ar[0] z^(p-1) + ... + ar[p-1]. All roots must have a negative
            real part.
        ma: (q + 1,), with b(z) = ma[0] + ma[1] z + ... + ma[q] z^q and q < p.
        mean: a number, or None if it is known to be zero.

    The spectral density is |b(iω) / a(iω)|² / 2π.

    >>> cj.CARMA(ar=[0.6, 2.0], ma=[1.0, 0.5], mean=3.0).param_names
    ['a1', 'a2', 'b0', 'b1', 'mean']
    """

    _searches_lower_orders = True

    ar: Float[Array, " p"]
    ma: Float[Array, " q"]
    mean: Float[Array, ""] | None

    def __init__(self, ar: ArrayLike, ma: ArrayLike, mean: ArrayLike | None = None) -> None:
        require_x64()
        ar, ma = as_finite(ar, "ar", (None,)), as_finite(ma, "ma", (None,))
        require_valid(ar, ma)
        self.ar, self.ma = jnp.asarray(ar), jnp.asarray(ma)
        self.mean = as_mean(mean, 1, scalar=True)

    __repr__ = Model.__repr__

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return len(self.ar), len(self.ma) - 1

    def _space(self) -> StateSpace:
        """The observer form, whose first state is the series less its mean."""
        ar, ma, mean = to_host((self.ar, self.ma, self.mean))
        size = len(ar)
        loading, mean = observer_loading(ma, size)[:, None], None if mean is None else mean[None]
        return unchecked_space(companion(ar), loading, np.eye(1, size), np.ones((1, 1)), mean)

    def _blocks(self) -> list[Block]:
        return [
            ([f"a{i + 1}" for i in range(len(self.ar))], self.ar),
            ([f"b{i}" for i in range(len(self.ma))], self.ma),
            *mean_blocks(self.mean),
        ]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        return type(self)(*blocks)

    def _title(self) -> str:
        return f"{type(self).__name__}{self.order}"

    def _root_causes(self, tolerance: float) -> list[str]:
        both = np.asarray(self.poles), np.asarray(self.zeros)
        causes = roots.cancellations(*both, tolerance) + roots.all_pass_factors(*both, tolerance)
        return list(dict.fromkeys(causes))

    def _coordinates(self, rates: Rates) -> CARMACoordinates:
        return CARMACoordinates(rates, np.array(self.order), *self.order)

    def _proposals(self, site: Site) -> Proposals:
        return starts.climb(site)

    def _structure(self) -> Structure:
        return Structure(CARMA, self.order)

    @classmethod
    def _keywords(cls, order: Order) -> Keywords:
        return {"order": order, "diagonal": False}

    @classmethod
    def _example(cls, order: Order, columns: int) -> Model:
        if columns > 1:
            raise ValueError(
                f"order= fits one series, but y has {columns} columns; add diagonal=True for one "
                "CARMA a column, or give indices= for a full MCARMA model"
            )
        return cls(*forms.example(order))

    def _raised(self, order: Order, step: float) -> Iterator[Model]:
        if rows := forms.raised(np.atleast_2d(self.ar), np.atleast_2d(self.ma), order, step):
            yield CARMA(rows[0][0], rows[1][0])

    @property
    def zeros(self) -> Complex[Array, " q"]:
        """The roots of b."""
        return sorted_roots(ma_roots(self.ma))
