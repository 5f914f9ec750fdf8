"""The data as the sum of what each shock has done."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from carmajax.api.svarma import tables
from carmajax.data.observations import Observations
from carmajax.linalg.arrays import to_host
from carmajax.linalg.lags import propagate
from carmajax.models.svarma import SVARMA

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def path(model: SVARMA, past: np.ndarray, shocks: Float[np.ndarray, "m d"]) -> np.ndarray:
    """The rows that these shocks produce after the rows `past`."""
    ar, ma, mean = to_host((model.ar, model.ma, 0.0 if model.mean is None else model.mean))
    return mean + propagate(ar, ma, past - mean, shocks @ model._impact().T)


class History:
    """A historical decomposition: baseline + contributions.sum(axis=-1) is the data.

    Attributes:
        t: (m,), the dates or times of the rows after those that the fit conditions on.
        contributions: (m, variable, shock), the effect of each shock's values up to each row.
        baseline: (m, variable), the mean and what is left of the first rows.
    """

    def __init__(self, model: SVARMA, data: Observations, shocks: Float[np.ndarray, "m d"]) -> None:
        first = len(data.values) - len(shocks)
        self._data, self.t = data, tables.row_labels(data, first)
        self.baseline = path(model, data.values[:first], np.zeros_like(shocks))
        ar, ma = to_host((model.ar, model.ma))
        self.contributions = propagate(ar, ma, 0 * ar, model._impact() * shocks[:, None, :])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.contributions, dtype=dtype, copy=copy)

    def to_frame(self) -> Any:
        """A pandas table by time, with each shock and then the baseline under each variable."""
        values = np.concatenate([self.contributions, self.baseline[:, :, None]], axis=-1)
        parts = [*tables.shock_names(self._data), "baseline"]
        return tables.wide_frame(self._data, values, self.t, parts)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Stack the contributions to each variable, on `ax` (one axes for each) if given."""
        from carmajax.api.plots.svarma import plot_history

        return plot_history(self, ax)

    def __repr__(self) -> str:
        return repr(self.to_frame())
