"""The separate arguments that describe data, each checked and made an array."""

from typing import Any

import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Index
from carmajax.core.validation import as_real
from carmajax.data.labelled import foreign, units
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.labelled.matching import aligned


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
    given = tuple(map(units.unit_of, (foreign.columns_of(y) or {"": y}).values()))
    return given if any(given) else ()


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


def errors_of(yerr: Any, y: Any, *also: Index | None) -> Any:
    """The error bars as an array in the units of y."""
    return in_units(aligned(yerr, y, "yerr", *also), units_of(y), "yerr")


def regular_step(times: Array) -> float | None:
    """The step of times that are evenly spaced up to their own rounding."""
    if len(times) < 2:
        return 1.0
    step = (times[-1] - times[0]) / (len(times) - 1)
    rounding = 4 * np.finfo(float).eps * max(abs(times[0]), abs(times[-1]))
    even = step > 0 and np.all(abs(np.diff(times) - step) <= min(rounding, 1e-6 * step))
    return float(step) if even else None
