"""Tests of the recovered shocks."""

import dataclasses

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Frame
from carmajax.core.validation import as_count
from carmajax.inference.whiteness import Verdict, ljung_box, normality
from carmajax.results.text import Text, number, table


@dataclasses.dataclass(frozen=True, repr=False)
class ShockTests:
    """For each test, a list with the `statistic`, `pvalue` and `df` of each shock.

    Attributes:
        ljung_box: of no autocorrelation, with lags - p - q degrees of freedom.
        mcleod_li: of no autocorrelation in the squares.
        jarque_bera: of normality, which identification needs to fail for all shocks but one.
    """

    lags: int
    ljung_box: list[Verdict]
    mcleod_li: list[Verdict]
    jarque_bera: list[Verdict]

    def _tests(self) -> dict[str, list[Verdict]]:
        return {name: getattr(self, name) for name in ("ljung_box", "mcleod_li", "jarque_bera")}

    def to_frame(self) -> Frame:
        """A pandas table indexed by test and shock."""
        import pandas as pd

        frames = {name: pd.DataFrame(verdicts) for name, verdicts in self._tests().items()}
        return pd.concat(frames, names=["test", "shock"])

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> Text:
        """A table of the statistics and p-values, with one row for each shock."""
        rows = [
            [f"shock {j}", *(text for x in row for text in map(number, x[:2], (4, 2)))]
            for j, row in enumerate(zip(*self._tests().values()))
        ]
        header = [f"{self.lags} lags", "Ljung-Box", "p", "McLeod-Li", "p", "Jarque-Bera", "p"]
        return Text("\n".join(table(header, rows)))


def examine(shocks: Float[np.ndarray, "n d"], lags: int | None, fitted: int) -> ShockTests:
    usual = max(min(20, len(shocks) // 5), fitted + 1)
    count = usual if lags is None else as_count(lags, "lags", fitted + 1)
    if count >= len(shocks):
        raise ValueError(f"lags must be fewer than the {len(shocks)} rows, got {count}")
    seen = np.ones((len(shocks), 1), dtype=bool)
    return ShockTests(
        count,
        [ljung_box(x, count, fitted) for x in shocks.T],
        [ljung_box(x**2, count) for x in shocks.T],
        [normality(x[:, None], seen) for x in shocks.T],
    )
