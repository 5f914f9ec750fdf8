"""The result of choosing an order."""

from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

import numpy as np

from carmajax.core.types import Frame, Order
from carmajax.estimators.refits.orders import Candidate
from carmajax.inference.criteria import information_criteria
from carmajax.results.text import Text

F = TypeVar("F")
T = TypeVar("T")


class Selection(Generic[F]):
    """Models of several orders, compared; see `select_order`.

    Attributes:
        table: a pandas table with the columns order, parameters, loglik, aic, aicc, bic.
        criterion: the column that decided.
        order: the order with the least criterion.
        best: its fit. `selection[order]` gives that of any other, and iteration the orders.
    """

    def __init__(
        self,
        candidates: Mapping[Order, Candidate[T]],
        nobs: int,
        criterion: str,
        wrap: Callable[[T], F],
    ) -> None:
        import pandas as pd

        self._candidates, self.criterion = candidates, criterion
        self._wrap: Callable[..., F] = wrap
        self._fits: dict[Order, F] = {}
        self.table = pd.DataFrame(
            {
                "order": order,
                "parameters": k,
                "loglik": loglik,
                **information_criteria(loglik, k, nobs),
            }
            for order, (loglik, k, _) in candidates.items()
        )
        self.order: Order = list(candidates)[int(np.argmin(self.table[criterion]))]
        self.best = self[self.order]

    def __getitem__(self, order: Order) -> F:
        order = tuple(order)
        if order not in self._candidates:
            raise KeyError(f"order {order} was not fitted; the orders are {list(self._candidates)}")
        if order not in self._fits:
            self._fits[order] = self._wrap(self._candidates[order].finish())
        return self._fits[order]

    def __iter__(self) -> Iterator[Order]:
        return iter(self._candidates)

    def __len__(self) -> int:
        return len(self._candidates)

    def summary(self) -> Text:
        """The table, and the order that was chosen."""
        table = self.table.to_string(index=False, float_format="{:.3f}".format)
        return Text(f"{table}\nBest by {self.criterion}: {self.order}")

    def to_frame(self) -> Frame:
        """A copy of `table`."""
        return self.table.copy()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
