"""The result of choosing an order."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, TypeVar

import numpy as np

from carmajax.core.types import Frame, Order
from carmajax.estimators.peaks import CHANCE
from carmajax.estimators.refits.orders import Candidate
from carmajax.inference.criteria import information_criteria
from carmajax.results.text import WIDTH, Text

F = TypeVar("F")
T = TypeVar("T")


def _choose(
    candidates: Mapping[Order, Candidate], scores: dict[Order, float]
) -> tuple[Order, list[str]]:
    """Each order is scored without what its chance peaks gain."""
    adjusted, doubts = dict[Order, float](), {}
    for order in sorted(scores, key=lambda x: np.nan_to_num(scores[x], nan=np.inf)):
        if adjusted and not scores[order] < min(adjusted.values()):
            break
        doubts[order] = [x for x in candidates[order].peaks() if x.false_alarm > CHANCE]
        adjusted[order] = scores[order] + 2 * sum(x.gain for x in doubts[order])
    best = min(adjusted, key=adjusted.__getitem__)
    return best, [
        f"order {order} is passed over: it wins only by an oscillation of period "
        f"{found[0].period:.5g} that may be due to chance, with a false-alarm probability of "
        f"{found[0].false_alarm:.2g}"
        for order, found in doubts.items()
        if scores[order] < scores[best]
    ]


class Selection(Generic[F]):
    """Models of several orders, compared; see `select_order`.

    Attributes:
        table: a pandas table with the columns order, parameters, loglik, aic, aicc, bic.
        criterion: the column that decided.
        order: the order with the least criterion, among those that win by more than a chance peak.
        warnings: why any order was passed over.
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
            for order, (loglik, k, *_) in candidates.items()
        )
        self.order, self.warnings = _choose(
            candidates, dict(zip(candidates, self.table[criterion]))
        )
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
        notes = [textwrap.fill(f"Warning: {x}", WIDTH) for x in self.warnings]
        return Text("\n".join([table, f"Best by {self.criterion}: {self.order}", *notes]))

    def to_frame(self) -> Frame:
        """A copy of `table`."""
        return self.table.copy()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
