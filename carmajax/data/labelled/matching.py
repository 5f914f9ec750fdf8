"""The one place where a labelled argument is matched to the rows that it is for.

Labels decide wherever both sides have some of one kind. Plain row numbers 0, 1, ... decide only if
they cover all the rows; otherwise they say nothing, and rows pair up by position.
"""

from collections.abc import Sequence

import numpy as np

from carmajax.core.types import Index, Labelled
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import as_dates, is_pandas
from carmajax.data.labelled.labels import is_date_text, text_dates


def index_of(value: Labelled) -> Index | None:
    """Return the labels of the rows of a pandas or xarray object."""
    if is_pandas(value, "Series", "DataFrame"):
        return value.index
    coordinate = foreign.coordinate(value)
    return None if coordinate is None else coordinate.to_index()


def may_be_row_numbers(index: Index) -> bool:
    return index.dtype.kind in "iu" and index.name is None


def is_row_numbers(index: Index) -> bool:
    """Whether it is the index that a table has by default."""
    return may_be_row_numbers(index) and np.array_equal(index, np.arange(len(index)))


def _are_comparable(index: Index, labels: Index) -> bool:
    """Row numbers are no dates, years or visits, though some of them may equal those."""
    if may_be_row_numbers(index) and may_be_row_numbers(labels):
        return len(index) == len(labels) or not is_row_numbers(labels)
    if is_row_numbers(index) or is_row_numbers(labels):
        return False
    return not may_be_row_numbers(index) or (labels.nlevels == 1 and labels.is_unique)


def _are_binding(index: Index, labels: Index) -> bool:
    """Whether labels that differ are a fault, and not just two ways to number the same rows."""
    is_alike = may_be_row_numbers(index) == may_be_row_numbers(labels)
    return is_alike and not (is_row_numbers(index) or is_row_numbers(labels))


def _levels(index: Index) -> list[Index]:
    """Return the levels, with dates in place of any text or objects that spell them."""
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        dates = None
        if not level.hasnans:
            dates = text_dates(level) if is_date_text(level) else as_dates(level, "the index")
        levels.append(level if dates is None else dates.rename(level.name))
    return levels


def _kind(level: Index) -> str:
    if is_pandas(level, "DatetimeIndex", "PeriodIndex"):
        return "dates"
    code = getattr(level, "categories", level).dtype.kind
    return "numbers" if code in "fiu" else "durations" if code == "m" else "words"


def _places(index: Index, wanted: Index) -> np.ndarray:
    """Return where each wanted label lies among distinct ones of its kind, or -1."""
    if is_pandas(index, "PeriodIndex") != is_pandas(wanted, "PeriodIndex"):
        freq = (index if is_pandas(index, "PeriodIndex") else wanted).freq
        index, wanted = (
            x if is_pandas(x, "PeriodIndex") else x.tz_localize(None).to_period(freq)
            for x in (index, wanted)
        )
        if not index.is_unique:
            return np.full(len(wanted), -1)
    places = index.get_indexer(wanted)
    if (places < 0).any() and "f" in (index.dtype.kind, wanted.dtype.kind) and not index.hasnans:
        # Times that were worked out differ from those written down in their last digits.
        order, margin = index.argsort(), 1e-12 * float(np.abs(wanted).max())
        near = index[order].astype(float).get_indexer(wanted, method="nearest", tolerance=margin)
        places = np.where(near < 0, -1, order[near])
    return places


def _rows(index: Index, wanted: Index) -> np.ndarray | None:
    """Return the row of `index` for each wanted one, or -1; None if their labels are not alike.

    Each level of `index` pairs with a wanted one, so a table by date alone serves all members.
    """
    import pandas as pd

    free, codes, places = _levels(wanted), list[np.ndarray](), list[np.ndarray]()
    nowhere = np.full(len(wanted), -1)
    for level in _levels(index):
        own_codes, distinct = pd.factorize(level, use_na_sentinel=False)
        matches = {i: _places(distinct, x) for i, x in enumerate(free) if _kind(x) == _kind(level)}
        if not matches and len(distinct) == 1:  # such as the one member of a slice of a panel
            continue
        if not matches:
            return nowhere if min(index.nlevels, wanted.nlevels) > 1 else None
        named = [i for i in matches if free[i].name == level.name is not None]
        best = max(named or matches, key=lambda i: np.count_nonzero(matches[i] >= 0))
        codes, places = [*codes, own_codes], [*places, matches[best]]
        del free[best]
    if not codes:
        return None
    keys = pd.MultiIndex.from_arrays(codes)
    if keys.is_unique:
        return keys.get_indexer(pd.MultiIndex.from_arrays(places))
    is_same = len(index) == len(wanted) and np.array_equal(codes, places)
    return np.arange(len(index)) if is_same else nowhere


def matched(table: Labelled, wanted: Sequence[Index | None], name: str) -> Labelled:
    """Return a table's rows in the order of the `wanted` labels, given in any number of forms."""
    if (index := index_of(table)) is None:
        return table
    fault = None
    for labels in (x for x in wanted if x is not None):
        if index.equals(labels):
            return table
        if not _are_comparable(index, labels) or (rows := _rows(index, labels)) is None:
            continue
        if (rows >= 0).all():
            return table.iloc[rows] if hasattr(table, "iloc") else foreign.taken(table, rows)
        if _are_binding(index, labels):
            fault = fault or (labels, rows)
    if fault is None:
        return table
    labels, rows = fault
    what = "dates" if "dates" in map(_kind, _levels(index)) else "labels"
    why = f"it lacks {labels[(rows < 0).argmax()]}" if index.is_unique else "some of them repeat"
    raise ValueError(
        f"{name} has other {what} than the rows that it is for: {why}; reindex it, or pass "
        ".to_numpy() to pair rows by position"
    )


def aligned(other: Labelled, y: Labelled, name: str, *also: Index | None) -> Labelled:
    """Return an argument with the rows and columns of y, whose rows `also` have these labels."""
    if (
        is_pandas(y, "DataFrame")
        and is_pandas(other, "Series", "DataFrame")
        and y.columns.is_unique
    ):
        titles = other.columns if other.ndim == 2 else other.index
        if len(titles) == y.shape[1] and set(titles) == set(y.columns):
            if other.ndim == 1 and not other.index.equals(y.index):
                return other.loc[list(y.columns)]
            other = other[list(y.columns)] if other.ndim == 2 else other
    return matched(other, [index_of(y), *also], name)
