"""The series of a batch, each with its share of the other arguments."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from carmajax.core.types import ArrayLike, Frame
from carmajax.data.exogenous.given import Inputs, as_inputs
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas

# One value for all the series, or an entry for each: by position or by label.
ForEach = ArrayLike | Iterable[ArrayLike] | Mapping[Hashable, ArrayLike] | Frame


def as_members(ys: Any) -> tuple[list[Any], list[Hashable] | None]:
    """The series, and their labels if they have any."""
    ys = foreign.columns_of(ys) or ys
    if isinstance(ys, Mapping) or is_pandas(ys, "DataFrame", "Series"):
        members, labels = [y for _, y in ys.items()], list(ys.keys())
    elif isinstance(ys, str) or not np.iterable(ys):
        raise TypeError(f"ys must be an array, list or dict of series, got {type(ys).__name__}")
    else:
        members, labels = _rows(ys), None
    if not members:
        raise ValueError("ys is empty: it holds no series")
    if all(map(np.isscalar, members)):
        raise ValueError("ys holds numbers, not series; use fit for one series")
    if labels is not None and len(set(labels)) < len(labels):
        repeated = Counter(labels).most_common(1)[0][0]
        raise ValueError(f"ys has several series with the label {repeated!r}; rename them")
    return members, labels


def _rows(value: Any) -> list[Any]:
    if (
        foreign.library(value) == "xarray"
        and value.ndim > 1
        and foreign.is_timed(value, value.dims[0])
    ):
        value = value.transpose(value.dims[1], ...)
    on_device = hasattr(value, "devices")
    return list(np.asarray(value) if on_device else value)


def _shape(value: ArrayLike) -> tuple[int, ...] | None:
    try:
        return np.shape(value)
    except ValueError:
        return None


def _by_label(value: object, members: list[ArrayLike], labels: list[Hashable] | None) -> bool:
    """Whether an argument names the series that each of its entries is for."""
    if labels is None or not is_pandas(value, "Series", "DataFrame"):
        return isinstance(value, Mapping)
    if value.ndim == 2:
        return set(labels) <= set(value.columns)
    shapes = [_shape(y) or () for y in members]
    if any(shape[:1] == value.shape for shape in shapes):
        return False  # it is for the rows
    for_columns = any(shape[1:] == value.shape for shape in shapes)
    named = not for_columns and value.index.inferred_type == "string"
    return named or set(labels) <= set(value.index)


def for_each(
    value: Any, name: str, members: list[ArrayLike], labels: list[Hashable] | None
) -> list[Any]:
    """An argument for each series, from one that is shared or one that has an entry for each."""
    count, value = len(members), (name == "yerr" and labels and foreign.columns_of(value)) or value
    if _by_label(value, members, labels):
        absent = [x for x in labels or range(count) if x not in value]
        if absent:
            raise ValueError(f"{name} has no entry for the series {absent[0]!r}")
        return [value[x] for x in labels or range(count)]
    shape = _shape(value)
    if shape == () or (
        name in ("t", "band", "window", "jitter") and shape is not None and len(shape) == 1
    ):
        return [value] * count
    series = {_shape(y) or (0,) for y in members}
    shared = shape is not None and all(
        (len(shape) <= (2 if name == "regressors" else len(y)) and shape[0] == y[0])
        or (name == "yerr" and shape == y[1:])
        for y in series
    )
    if name in ("t", "dt", "band", "window", "jitter") or not shared:
        if len(value) != count or is_pandas(value, "DataFrame"):
            raise ValueError(
                f"{name} has {len(value)} entries for {count} series; give a list with one entry "
                "for each series, or one value that suits them all"
            )
        return _rows(value)
    if len(value) != count or is_pandas(value, "DataFrame"):
        return [value] * count
    if isinstance(value, list | tuple) and shape is not None and len(shape) > 1:
        return list(value)
    raise ValueError(
        f"{name} of shape {shape} could be shared, or have one entry for each of the {count} "
        "series; give a list with a whole array for each series"
    )


def inputs_for_each(
    value: object, members: list[ArrayLike], labels: list[Hashable] | None
) -> list[Inputs]:
    """From inputs that all share, a list with those of each, or a dict by the series' labels."""
    if isinstance(value, Mapping) and labels is not None and set(labels) <= set(value):
        return [as_inputs(value[x]) for x in labels]
    if not isinstance(value, list | tuple) or all(map(np.isscalar, value)):
        return [as_inputs(value)] * len(members)
    if len(value) != len(members):
        raise ValueError(
            f"inputs has {len(value)} entries for {len(members)} series; give a list with one "
            "entry for each series, or one table that suits them all"
        )
    return list(map(as_inputs, value))
