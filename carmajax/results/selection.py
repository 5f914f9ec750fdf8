"""The result of choosing an order."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from carmajax.core.types import Frame, Order
from carmajax.estimators.checks.peaks import CHANCE
from carmajax.estimators.refits.orders import Candidate
from carmajax.inference.criteria import information_criteria
from carmajax.results.text import WIDTH, Text

F = TypeVar("F")
T = TypeVar("T")


def _choose(
    candidates: Mapping[Order, Candidate], scores: dict[Order, float]
) -> tuple[Order, list[str]]:
    """Each order is scored without its chance peaks, and gives way to one with a slower alias."""
    peaks = cache(lambda order: candidates[order].peaks())

    def is_shown(period: float) -> bool:
        shown = (x for order in scores for x in peaks(order) if x.false_alarm <= CHANCE)
        return any(abs(x.period / period - 1) < 0.5 / x.quality + 1e-3 for x in shown)

    adjusted, reasons = dict[Order, float](), {}
    for order in sorted(scores, key=lambda x: np.nan_to_num(scores[x], nan=np.inf)):
        if adjusted and not scores[order] < min(adjusted.values()):
            break
        adjusted[order] = scores[order]
        for x in peaks(order):
            if x.alias and is_shown(x.alias):
                adjusted[order] = np.inf
                reasons[order] = (
                    f"its period {x.period:.5g} is an alias of {x.alias:.5g}, which another order "
                    "shows, and the data cannot tell the two apart"
                )
            elif x.false_alarm > CHANCE:
                adjusted[order] += 2 * x.gain
                reasons[order] = (
                    f"it wins only by an oscillation of period {x.period:.5g} that may be due to "
                    f"chance, with a false-alarm probability of {x.false_alarm:.2g}"
                )
    best = min(adjusted, key=adjusted.__getitem__)
    passed = [order for order in reasons if scores[order] < scores[best]]
    return best, [f"order {order} is passed over: {reasons[order]}" for order in passed]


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
