"""The members of a panel."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from carmajax.core.arrays import is_traced
from carmajax.core.types import Index
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.labelled.labels import member_levels


class Members(NamedTuple):
    codes: Int[np.ndarray, " n"]  # of each row
    labels: Index  # of each code, in sorted order

    def taken(self, rows: np.ndarray) -> "Members":
        return self._replace(codes=self.codes[rows])

    @property
    def first(self) -> np.ndarray:
        """Which rows begin a member, once they are in order."""
        return np.diff(self.codes, prepend=-1) != 0

    def by_time(self, times: Index | np.ndarray) -> Index:
        """Return an index of each row's member and time. A tuple's parts are levels too."""
        import pandas as pd

        labels = pd.Index(self.labels.tolist())[self.codes]
        labels = labels if labels.nlevels > 1 else labels.rename(self.labels.name)
        return pd.MultiIndex.from_arrays(
            [*map(labels.get_level_values, range(labels.nlevels)), times]
        )

    def counts(self) -> Int[np.ndarray, " n"]:
        """Each row's place among its member's."""
        order = np.argsort(self.codes, kind="stable")
        starts = np.searchsorted(self.codes[order], self.codes)
        return order.argsort() - starts

    def stitched(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """One member after another, a usual step apart: for the time scales that they show."""
        steps = np.diff(times, prepend=times[0]) * ~self.first
        gaps = np.sort(steps[steps > 0])
        if not len(gaps):
            raise ValueError("no member of group has rows at two times, so there are no dynamics")
        return np.cumsum(np.where(self.first, gaps[len(gaps) // 2], steps))


def labels_of(group: Any, rows: int) -> Index:
    """One for each row."""
    import pandas as pd

    if is_traced(group):
        raise TypeError("group must be concrete, for it settles the order of the filter's steps")
    group = foreign.native(group)
    if np.ndim(group) != 1 and not isinstance(group, list) or len(group) != rows:
        raise ValueError(f"group must hold one label for each of the {rows} rows")
    labels = pd.Index(
        np.asarray(group) if hasattr(group, "devices") else group, tupleize_cols=False
    )
    labels = labels.to_flat_index()
    if labels.hasnans:
        raise ValueError(
            f"group is missing in row {labels.isna().argmax()}; drop or label that row"
        )
    return labels


def read_members(group: Any, y: Any, rows: int, t: Any, pooled: bool) -> tuple[Members | None, Any]:
    """The members, and `t`. If `pooled`, both may be levels of y's index."""
    index = y.index if is_pandas(y, "Series", "DataFrame") else None
    if is_pandas(index, "MultiIndex") and (group is not None or (pooled and t is None)):
        if isinstance(group, str) and group in index.names:
            group = index.get_level_values(group)
        if (levels := member_levels(index)) is not None:
            group, t = levels[0] if group is None else group, levels[1] if t is None else t
    if group is None:
        return None, t
    import pandas as pd

    labels = labels_of(group, rows)
    codes, unique = pd.factorize(labels, sort=True)
    return Members(codes, unique.rename(labels.name)), t
