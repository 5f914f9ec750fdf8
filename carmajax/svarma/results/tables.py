"""Names and tables for arrays by variable and shock."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Frame, Index, Labelled
from carmajax.data.observations import Observations


def variable_names(data: Observations) -> list[Hashable]:
    names = data.names or [None] * data.values.shape[1]
    return [f"y[{i}]" if name is None else name for i, name in enumerate(names)]


def shock_names(data: Observations) -> list[str]:
    return [f"shock {j}" for j in range(data.values.shape[1])]


def row_labels(data: Observations, first: int) -> Index:
    """The dates or times of the rows from `first` on, in time order."""
    if data.index is None or (data.calendar is None and not data.index_ignored and data.step != 1):
        return data.times[first:]
    return (data.index if data.order is None else data.index[data.order])[first:]


def wide_frame(
    data: Observations, values: Float[np.ndarray, "m d k"], index: Index, parts: Sequence[Hashable]
) -> Frame:
    """A pandas table whose columns are (variable, shock)."""
    import pandas as pd

    pairs = [(name, part) for name in variable_names(data) for part in parts]
    columns = pd.MultiIndex.from_tuples(pairs, names=["variable", "shock"])
    return pd.DataFrame(values.reshape(len(values), -1), index=index, columns=columns)


def horizon_frame(
    data: Observations, values: Float[np.ndarray, "h d d"], parts: Sequence[Hashable] | None = None
) -> Frame:
    import pandas as pd

    index = pd.RangeIndex(len(values), name="horizon")
    return wide_frame(data, values, index, parts or shock_names(data))


def shock_table(data: Observations, shocks: Float[np.ndarray, "m d"]) -> Labelled:
    """A copy, as a pandas table if the data were one."""
    if data.names is None:
        return shocks.copy()
    import pandas as pd

    index = row_labels(data, len(data.values) - len(shocks))
    return pd.DataFrame(shocks, index, shock_names(data), copy=True)
