"""The separate arguments that describe data, each checked and made an array."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Index, Scalar, Times
from carmajax.core.validation import as_finite, as_real, as_step
from carmajax.data.calendar import Calendar, as_dates, infer_calendar, is_pandas
from carmajax.models.times import as_times


class _Unstated(float):
    """The default step. Unlike a step that the caller states, it gives way to dates."""


UNIT_STEP = _Unstated(1.0)


def plain(value: Any, name: str) -> Any:
    """A pandas object as an array with NaN for what is missing; anything else unchanged."""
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


def is_duration(value: object) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "m"


def resolve_times(
    y: ArrayLike | None,
    rows: int,
    dt: ArrayLike | None,
    t: Times | None,
    calendar: Calendar | None = None,
) -> tuple[Array | None, Array | None, Index, Calendar | None]:
    """The step or the times (the other is None), and any dates with their calendar.

    Dates count on `calendar` if one is given, and durations in days.
    """
    step = None if dt is None or isinstance(dt, _Unstated) else as_step(dt)
    if t is None:
        source = y.index if is_pandas(y, "Series", "DataFrame") else None
    elif step is not None and (is_traced(step) or step != 1):
        raise ValueError("give either dt (a regular step) or t (the times), not both")
    else:
        source, step = aligned(t, y, "t"), None
    name = "the index of y" if t is None else "t"
    dates = None if source is None or is_traced(source) else as_dates(source, name)
    if dates is not None:
        calendar = calendar or infer_calendar(dates)
        times = as_times(calendar.times(dates), rows)
    elif is_duration(source):
        calendar, times = None, as_times(np.asarray(source) / np.timedelta64(1, "D"), rows, name)
    elif t is not None:
        return None, as_times(plain(t, "t"), rows), None, None
    else:
        return as_step(1.0) if step is None else step, None, None, None
    if step is None:
        return None, times, dates, calendar
    if (spacing := regular_step(times)) is None:
        raise ValueError(
            "dt was given, but the dates of y are not evenly spaced in rising order; drop dt to "
            "use the dates, or pass y.to_numpy() to count rows"
        )
    if calendar is None or is_traced(step):
        return step, None, None, None
    return (
        step,
        None,
        dates,
        dataclasses.replace(calendar, scale=calendar.scale * float(step) / spacing),
    )


def even_step(y: ArrayLike, rows: int, dt: ArrayLike | None, user: str, remedy: str) -> Scalar:
    """The step, for a `user` that reads rows by position and so must not overlook their dates."""
    step, times, _, _ = resolve_times(y, rows, dt, None)
    found = step if times is None else regular_step(times)
    if found is None:
        raise ValueError(
            f"{user} needs evenly spaced rows in time order, but the dates of y are not; {remedy}"
        )
    return found


def regular_step(times: Array) -> float | None:
    """The step of times that are evenly spaced up to their own rounding."""
    if len(times) < 2:
        return 1.0
    step = (times[-1] - times[0]) / (len(times) - 1)
    rounding = 4 * np.finfo(float).eps * max(abs(times[0]), abs(times[-1]))
    even = step > 0 and np.all(abs(np.diff(times) - step) <= min(rounding, 1e-6 * step))
    return float(step) if even else None


def as_regressors(regressors: ArrayLike | None, rows: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """A copy of shape (n, k), and a label for each column."""
    values = as_finite(plain(regressors, "regressors"), "regressors")
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(f"regressors must have shape ({rows},) or ({rows}, k), got {values.shape}")
    values = np.array(values).reshape(rows, -1)
    labels: Iterable[Hashable] = range(values.shape[1])
    if is_pandas(regressors, "DataFrame"):
        labels = regressors.columns
    elif is_pandas(regressors, "Series") and regressors.name is not None:
        labels = [regressors.name]
    return values, tuple(map(str, labels))
