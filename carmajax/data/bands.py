"""Long-format rows as a table with one column for each band."""

from typing import NamedTuple

import numpy as np

from carmajax.core.types import ArrayLike, Frame
from carmajax.data.clock import Clock
from carmajax.data.inputs import as_values
from carmajax.data.labelled import foreign
from carmajax.data.panels import Members
from carmajax.models.times import as_errors


class Given(NamedTuple):
    """The user's rows, in their order."""

    y: ArrayLike | Frame
    clock: Clock
    yerr: ArrayLike | None
    regressors: np.ndarray | None
    windows: np.ndarray | None
    members: Members | None


def by_band(given: Given, band: ArrayLike) -> Given:
    """Values of one member at one time share a row."""
    import pandas as pd

    y, clock, yerr, regressors, windows, members = given
    values, _ = as_values(y)
    times, dates = clock.times, clock.dates
    labels = pd.Series(np.asarray(foreign.native(band)).ravel())
    if times is None or clock.step is not None or values.shape[1] > 1 or len(labels) != len(values):
        raise ValueError("with band=, give y, t and band as three columns of the same length")
    if labels.isna().any():
        raise ValueError(f"band is missing in row {labels.isna().argmax()}; drop or label that row")
    errors = as_errors(yerr, values.shape, ~np.isnan(values))
    column, names = pd.factorize(labels, sort=True)
    keys = pd.DataFrame({"member": members.codes if members else 0, "time": times, "band": column})
    # A repeated measurement needs a row of its own, as does each row of regressors.
    repeat = keys.groupby(list(keys)).cumcount() if regressors is None else keys.index
    row = keys.assign(repeat=repeat).groupby(["member", "time", "repeat"]).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    wide = np.full((2, len(first), len(names)), [[[np.nan]], [[0.0]]])
    wide[0, row, column], wide[1, row, column] = values[:, 0], errors[..., 0]
    when = times[first] if dates is None else dates[first]
    regressors = None if regressors is None else regressors[first]
    if windows is not None:
        long, windows = windows, windows[:, first].repeat(len(names), axis=2)
        windows[:, row, column] = long[..., 0]
    clock = clock._replace(times=times[first], dates=None if dates is None else when)
    table = pd.DataFrame(wide[0], index=when, columns=list(names))
    return Given(table, clock, wide[1], regressors, windows, members and members.taken(first))
