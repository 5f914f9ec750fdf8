"""Signs that the data were not read as their user meant."""

import re
from collections.abc import Sequence

import numpy as np

from carmajax.data.observations import Observations


def index_warnings(data: Observations) -> list[str]:
    warnings, index = [], data.index
    if data.index_ignored and len(np.unique(np.diff(np.asarray(index, dtype=float)).round(9))) > 1:
        warnings.append(
            "the index of y is unevenly spaced, but only dates are read as times: the rows were "
            "taken as regular; pass t=y.index if the index holds times"
        )
    first = None if index is None or data.step is None or data.times[0] else index[0]
    if isinstance(first, str) and re.match(r"\d{4}-\d\d", first):
        warnings.append(
            "the index of y is text, not dates: the rows were taken as regular and in time order; "
            "convert it with pandas.to_datetime"
        )
    return warnings


def zero_mean_warnings(labels: Sequence[str]) -> list[str]:
    return [
        f"the mean is taken as zero, but the average of {label} "
        "is more than a standard deviation from it; consider mean=True"
        for label in labels
    ]


def data_warnings(data: Observations, zero_mean: bool) -> list[str]:
    """Warnings for any fit of these data. With `zero_mean` its model has no level."""
    columns = (y[seen] for y, seen in zip(data.values.T, data.seen.T) if zero_mean)
    offset = [data.column_label(j) for j, y in enumerate(columns) if abs(y.mean()) > y.std()]
    return index_warnings(data) + zero_mean_warnings(offset[:1])
