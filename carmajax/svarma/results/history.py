"""The data as the sum of what each shock has done."""

import numpy as np

from carmajax.core.types import AxesLike, Figure, Frame
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.results import tables
from carmajax.svarma.simulation import contributions


class History:
    """A historical decomposition: baseline + contributions.sum(axis=-1) is the data.

    Attributes:
        t: (m,), the dates or times of the rows after those that the fit conditions on.
        contributions: (m, variable, shock), the effect of each shock's values up to each row.
        baseline: (m, variable), the mean, what is left of the first rows, and the effects of the
            trend and the regressors.
    """

    def __init__(self, fitted: FittedSVARMA) -> None:
        self._data, self.t = fitted.data, tables.row_labels(fitted.data, fitted.problem.first)
        self.baseline = fitted.rows(np.zeros_like(fitted.shocks), fitted.problem.design)
        self.contributions = contributions(fitted.model, fitted.shocks)
        if not fitted.model.invertible:  # the shocks before the first rows are then not zero
            rows = fitted.data.values[fitted.problem.first :]
            self.baseline = rows - self.contributions.sum(axis=-1)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.contributions, dtype=dtype, copy=copy)

    def to_frame(self) -> Frame:
        """A pandas table by time, with each shock and then the baseline under each variable."""
        values = np.concatenate([self.contributions, self.baseline[:, :, None]], axis=-1)
        parts = [*tables.shock_names(self._data), "baseline"]
        return tables.wide_frame(self._data, values, self.t, parts)

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Stack the contributions to each variable, on `ax` (one axes for each) if given."""
        from carmajax.svarma.results.plots import plot_history

        return plot_history(self._data, self.contributions, ax)

    def __repr__(self) -> str:
        return repr(self.to_frame())
