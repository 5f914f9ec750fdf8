"""The separate arguments that describe data, each checked and made an array."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Truth
from carmajax.core.validation import as_finite, as_real
from carmajax.data.labelled import foreign, units
from carmajax.data.labelled.calendar import Calendar, as_dates, infer_calendar, is_pandas


class _Unstated(float):
    """The default step. Unlike a step that the caller states, it gives way to dates."""


UNIT_STEP = _Unstated(1.0)


def is_stated(dt: object) -> bool:
    return dt is not None and not isinstance(dt, _Unstated)


def plain(value: Any, name: str) -> Any:
    """A labelled object as an array with NaN for what is missing; anything else unchanged."""
    value = foreign.native(value)
    if not is_pandas(value, "Series", "DataFrame", "Index"):
        return value
    columns = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
    for label, dtype in columns:
        if dtype.kind in "Mmc":
            raise TypeError(
                f"column {label!r} of {name} holds {dtype} values, not real numbers; "
                "give dates as the index or as t="
            )
    try:
        return value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold only numbers; select or convert them ({error})"
        ) from error


def as_values(y: ArrayLike) -> tuple[Array, bool]:
    """y with shape (n, d), and whether it had only one axis."""
    values = as_real(plain(y, "y"), "y")
    if values.ndim not in (1, 2):
        raise ValueError(f"y must have shape (n,) or (n, d), got {values.shape}")
    if not values.size:
        raise ValueError(f"y is empty: it has no observations (shape {values.shape})")
    matrix = values.reshape(len(values), -1)
    if not is_traced(values) and np.isinf(values).any():
        row = np.argwhere(np.isinf(matrix))[0, 0]
        raise ValueError(f"y is infinite (inf) in row {row}; use NaN to mark a missing value")
    return matrix, values.ndim == 1


def units_of(y: Any) -> tuple[str | None, ...]:
    """Of each column, or one for all; empty if there are none."""
    found = tuple(map(units.unit_of, (foreign.columns_of(y) or {"": y}).values()))
    return found if any(found) else ()


def in_units(value: Any, wanted: tuple[str | None, ...], name: str) -> Any:
    """`plain`, converted if both it and what is `wanted` have units."""
    given, value = units_of(value), plain(value, name)
    if not (given and wanted):
        return value
    if 1 != len(given) != len(wanted) != 1:
        raise ValueError(f"{name} has {len(given)} columns, but {len(wanted)} are needed")
    pairs = zip(*np.broadcast_arrays(np.array(given, dtype=object), np.array(wanted, dtype=object)))
    factors = np.array([units.factor(a, b, name, name == "yerr") for a, b in pairs])
    value = np.asarray(as_real(value, name))
    return (
        value * factors[0]
        if len(factors) == 1
        else value.reshape(-1, *value.shape[1:] or [1]) * factors
    )


def errors_of(yerr: Any, y: Any) -> Any:
    """The error bars as an array in the units of y."""
    return in_units(aligned(yerr, y, "yerr"), units_of(y), "yerr")


def aligned(other: Any, y: Any, name: str) -> Any:
    """A second input, if its labels agree with those of y. They are never silently matched."""
    if not all(is_pandas(x, "Series", "DataFrame") for x in (other, y)):
        return other
    if len(other) == len(y) and not other.index.equals(y.index):
        if other.index.isin(y.index).all():
            raise ValueError(f"{name} has the rows of y in another order; reindex it like y")
        if all(is_pandas(x.index, "DatetimeIndex", "PeriodIndex") for x in (other, y)):
            calendar = infer_calendar(y.index)
            require_dates(other, calendar, calendar.times(y.index), name)
    labels = other.columns if other.ndim == 2 else other.index
    if (
        y.ndim == 2
        and set(labels[: y.shape[1] + 1]) == set(y.columns)
        and not labels.equals(y.columns)
    ):
        raise ValueError(f"{name} has the columns of y in another order; reindex it like y")
    return other


def require_dates(table: object, calendar: Calendar | None, times: np.ndarray, name: str) -> None:
    """Refuse a table whose own dates are not those of the rows that it is given for."""
    if calendar is None or not is_pandas(table, "Series", "DataFrame"):
        return
    if (dates := as_dates(table.index, name)) is None:
        return
    wrong = abs(calendar.times(dates) - times) > 1e-9 * calendar.scale
    if wrong.any():
        raise ValueError(
            f"{name} has other dates than the rows that it is for, first {dates[wrong.argmax()]} "
            f"in row {wrong.argmax()}; reindex it, or pass .to_numpy() to pair rows by position"
        )


def regular_step(times: Array) -> float | None:
    """The step of times that are evenly spaced up to their own rounding."""
    if len(times) < 2:
        return 1.0
    step = (times[-1] - times[0]) / (len(times) - 1)
    rounding = 4 * np.finfo(float).eps * max(abs(times[0]), abs(times[-1]))
    even = step > 0 and np.all(abs(np.diff(times) - step) <= min(rounding, 1e-6 * step))
    return float(step) if even else None


def as_regressors(
    regressors: ArrayLike | None, rows: int, needed: Truth = True
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A copy of shape (n, k), and a label for each column. Rows not `needed` may hold NaN."""
    regressors = foreign.native(regressors)
    values = as_real(plain(regressors, "regressors"), "regressors")
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(f"regressors must have shape ({rows},) or ({rows}, k), got {values.shape}")
    values = np.array(values).reshape(rows, -1)
    as_finite(np.where(np.isnan(values) & ~np.reshape(needed, (-1, 1)), 0.0, values), "regressors")
    labels: Iterable[Hashable] = range(values.shape[1])
    if is_pandas(regressors, "DataFrame"):
        labels = regressors.columns
    elif is_pandas(regressors, "Series") and regressors.name is not None:
        labels = [regressors.name]
    return values, tuple(map(str, labels))
