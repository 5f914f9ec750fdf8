"""Signs that the data were not read as their user meant."""

from collections.abc import Sequence

import numpy as np

from carmajax.data.labelled.labels import is_date_text, may_hold_members
from carmajax.data.observations import Observations


def index_warnings(data: Observations) -> list[str]:
    warnings, index = list(data.doubts), data.index
    labels = np.asarray(data.in_time_order(index), dtype=float) if data.index_ignored else [0]
    steps = np.unique(np.diff(labels).round(9))
    if len(steps) > 1:
        warnings.append(
            "the index of y is unevenly spaced, but only dates are read as times: the rows were "
            "taken as regular; pass t=y.index if the index holds times"
        )
    elif len(steps) and steps[0] < 0 < labels[-1]:
        warnings.append(
            "the index of y falls, and may be row numbers or times: the rows were taken in the "
            "order given; pass t=y.index if it holds times"
        )
    unread = index is not None and data.calendar is None and data.step and not data.times[0]
    unread = unread and data.has_points
    if unread and may_hold_members(index):
        warnings.append(
            "the index of y has several levels, none of them times: the rows were taken as one "
            "regular series; if they are several, use group= or fit_many"
        )
    if unread and is_date_text(index):
        warnings.append(
            "the index of y is text, not dates, and has no single reading as dates: the rows were "
            "taken as regular and in time order; convert it with pandas.to_datetime"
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
