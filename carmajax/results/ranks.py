"""The result of choosing the rank of cointegration."""

import textwrap

import numpy as np

from carmajax.core.types import Frame, Record
from carmajax.estimators.fitted_model import FittedModel
from carmajax.results.fit import Fit
from carmajax.results.text import WIDTH, Text

# A fall in the log-likelihood from one rank to the next that is more than the searches' tolerance.
_FALL = 0.01


class RankSelection:
    """Fits at each rank of cointegration, with Johansen's tests; see `select_rank`.

    Attributes:
        table: a pandas table with a row for each rank r: parameters, loglik, and for the ratios
            "trace" (against the full rank) and "max" (against r + 1) the statistic, its critical
            value and its p-value.
        rank: the lowest that the trace test does not reject.
        best: its fit. `selection[rank]` gives that of any other.
        warnings: what is doubtful about the tests.
    """

    def __init__(self, fits: list[FittedModel], rows: list[Record], level: float) -> None:
        import pandas as pd

        self._fits, self._level = list(map(Fit, fits)), level
        self.table = pd.DataFrame(rows).rename_axis("rank")
        self.rank = int(np.argmin(self.table["trace_pvalue"].to_numpy() < 1 - level))
        self.best = self[self.rank]
        falls = np.diff(self.table["loglik"], prepend=-np.inf) < -_FALL
        self.warnings = [
            f"the search at rank {rank} has not reached a maximum, so the tests that use it are "
            "unreliable"
            for rank, fit in enumerate(self._fits)
            if falls[rank] or not fit.converged
        ]

    def __getitem__(self, rank: int) -> Fit:
        if rank not in range(len(self._fits)):
            raise KeyError(f"rank {rank} was not fitted; the ranks are 0 to {len(self._fits) - 1}")
        return self._fits[rank]

    def summary(self) -> Text:
        """The table, and the rank that was chosen."""
        table = self.table.reset_index()
        table.columns = [name.rpartition("_")[2] for name in table.columns]
        text = table.to_string(index=False, float_format="{:.3f}".format, na_rep="")
        notes = [textwrap.fill(f"Warning: {x}", WIDTH) for x in self.warnings]
        verdict = f"Rank by the trace test at {100 * (1 - self._level):.3g}%: {self.rank}"
        return Text("\n".join([text, verdict, *notes]))

    def to_frame(self) -> Frame:
        """A copy of `table`."""
        return self.table.copy()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
