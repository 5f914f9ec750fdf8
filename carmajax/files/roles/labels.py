"""Columns of labels that split a table into several series, which must never be merged unasked."""

import shlex

import numpy as np

from carmajax.files import dates, values
from carmajax.files.column import Column
from carmajax.files.roles import names
from carmajax.files.roles.times import is_whole

_ROWS = 2**17
# Neighbours with other labels differ so many times more than those with the same one.
_APART = 2.5


def _is_label(column: Column) -> bool:
    """Text, whole numbers or ids, with values that repeat."""
    if column.kind == "number" and not names.OBJECT.fullmatch(column.key):
        try:
            if not is_whole(column.numbers, -np.inf, np.inf):
                return False
        except ValueError:  # some of the labels are no numbers
            pass
    elif column.kind not in ("number", "text"):
        return False
    return column.varies and 1 < len(column.levels[1]) <= 0.75 * len(column.codes)


def joint(columns: list[Column], rows: int) -> np.ndarray:
    codes = np.zeros(rows, dtype=np.int64)
    for column in columns:
        codes = codes * (len(column.levels[1]) + 1) + column.levels[0] + 1
    return codes


def _splits_further(column: Column, known: list[Column]) -> bool:
    import pandas as pd

    counts = [len(pd.unique(joint(x, len(column.codes)))) for x in (known, [*known, column])]
    return counts[1] > counts[0]


def several(column: Column, why: str, as_bands: bool) -> ValueError:
    labels, option = column.levels[1], column.option
    return ValueError(
        f"{column.label} {why} ({len(labels)} labels); take one series with --where "
        f"{shlex.quote(f'{option}={labels[0]}')}, or all with "
        f"read_table(..., group={option!r}).split() in Python or carmajax batch --by {option}, or "
        f"pool them with --group {option}"
        + f", or give --band {option} if they are bands of one object" * as_bands
        + "; --group none joins them"
    )


def refuse_objects(spare: list[Column], band: list[Column]) -> None:
    """A column that is named as an object's or a member's."""
    for column in spare:
        # A survey may give one star another number in each band.
        named = names.OBJECT.fullmatch(column.key) and _is_label(column)
        if named and _splits_further(column, band):
            raise several(column, "tells several objects apart", False)


def _steps(x: np.ndarray, order: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The changes between neighbours in this order; NaN where `within` changes."""
    return np.where(np.diff(within[order]) == 0, np.diff(x[order]), np.nan)


def _reason(label: np.ndarray, known: np.ndarray, t: np.ndarray, y: np.ndarray) -> tuple[str, bool]:
    """Why the labels split each `known` series, and whether the times alone show it."""
    both = known * (label.max() + 2) + label + 1
    merged, parted = np.lexsort((t, known)), np.lexsort((t, both))
    repeats = [np.count_nonzero(_steps(t, *x) == 0) for x in ((merged, known), (parted, both))]
    if repeats[0] > 0.2 * len(t) and repeats[1] < 0.2 * repeats[0]:
        return "tells apart series whose times repeat", True
    written = np.argsort(known, kind="stable")
    steps, changes = _steps(t, written, known), _steps(label, written, known) != 0
    back = steps * np.sign(np.nansum(np.sign(steps))) < 0
    switches = np.count_nonzero(changes & ~np.isnan(steps))
    if back.any() and changes[back].all() and switches <= min(2 * back.sum(), len(t) / 3):
        return "changes where the times begin again", True
    across = abs(_steps(y, merged, known))[_steps(label, merged, known) != 0]
    across, within = (x[~np.isnan(x)] for x in (across, abs(_steps(y, parted, both))))
    if len(within) < max(len(t) / 3, 4) or not len(across) or not within.any():
        return "", False
    if len(across) < 5:
        apart = across.min() > 10 * np.quantile(within, 0.9) > 0
    else:
        apart = np.median(across) > _APART * within.mean()
    return "splits the values into levels" * bool(apart), False


def check_labels(
    spare: list[Column], known: list[Column], t: np.ndarray | None, y: np.ndarray, notes: list[str]
) -> None:
    """Any other column, by what it does to the times and the values."""
    # Both ends, for a file may be sorted by its labels.
    rows = np.arange(len(y)) if len(y) <= _ROWS else np.r_[: _ROWS // 2, -_ROWS // 2 : 0]
    for column in filter(_is_label, spare):
        seasonal = names.CALENDAR.fullmatch(column.key) or dates.month_number(column.cell(0)) > 0
        if seasonal or names.ERROR.search(column.key):
            continue
        label, times = column.levels[0][rows].astype(np.int64), rows if t is None else t[rows]
        why, sure = _reason(label, joint(known, len(y))[rows], 1.0 * times, y[rows])
        # Zeros and ones are more often a dummy or a flag.
        dummy = set(map(str.lower, column.levels[1])) <= values.NO | values.YES
        if why and (sure or not (dummy or names.FLAGS.search(column.key))):
            raise several(column, why, t is not None and not known)
        if why:
            notes.append(f"{column.label} {why}; --where {column.option}=LABEL takes one of them")
