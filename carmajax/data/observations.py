"""One validated form for the arrays and pandas objects that users pass as data."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from carmajax.data.calendar import Calendar, as_dates, infer_calendar, is_pandas
from carmajax.likelihood.series import Series, make_series
from carmajax.linalg.arrays import as_finite, as_real, as_step, is_traced
from carmajax.models.times import as_errors, as_times, steps_between


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Rows in time order, in the user's units, with what is needed to label results."""

    values: Float[np.ndarray, "n d"]  # NaN where missing
    times: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, "*n d"]  # standard deviations; zero if none were given
    step: float | None  # the spacing, if it is regular
    order: Int[np.ndarray, " n"] | None = None  # the caller's row of each row, if they differ
    vector: bool = True  # whether y had one axis
    names: tuple[Any, ...] | None = None  # column names, if y was a pandas object
    index: Any = None  # its index, or the dates given as t, in the caller's order
    calendar: Calendar | None = None
    regressors: Float[np.ndarray, "n k"] | None = None
    regressor_labels: tuple[str, ...] = ()
    index_ignored: bool = False  # whether y has a numeric index that was not used as times

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def nobs(self) -> int:
        """The number of rows that hold at least one value."""
        return int(self.seen.any(axis=1).sum())

    @property
    def steps(self) -> np.ndarray:
        """The regular step, or each row's time since the previous one."""
        return steps_between(self.times) if self.step is None else np.asarray(self.step)

    def series(self) -> Series:
        """The data for a filter, in the user's units."""
        return make_series(self.values, self.steps, self.errors**2)

    def regressor_names(self, trend: bool) -> list[str]:
        """The names of the slopes on the columns of `design`."""
        return ["trend"] * trend + [f"beta[{label}]" for label in self.regressor_labels]

    def design(self, trend: bool) -> Float[np.ndarray, "n k"]:
        """The time since the first row, if there is a `trend`, and the regressors."""
        columns = [self.times - self.times[0]] if trend else []
        columns += [] if self.regressors is None else [self.regressors]
        return np.column_stack(columns) if columns else np.empty((len(self.times), 0))

    def caller_row(self, row: int) -> int:
        return int(row if self.order is None else self.order[row])

    def column_label(self, column: int) -> str:
        """How a message refers to a column."""
        if self.names is not None and self.names[column] is not None:
            return f"column {self.names[column]!r} of y"
        return "y" if self.vector else f"column {column} of y"

    def like_input(self, rows: Float[np.ndarray, "n d"]) -> Any:
        """Values for each sorted row, in the order, shape and type of the caller's y."""
        if self.order is not None:
            rows = rows[np.argsort(self.order)]
        return self.labelled(rows, self.index)

    def labelled(self, rows: Float[np.ndarray, "m d"], index: Any) -> Any:
        """`rows` with the shape of y, and with its names and this index if y had names."""
        if self.names is None:
            return rows[:, 0] if self.vector else rows
        import pandas as pd

        if self.vector:
            return pd.Series(rows[:, 0], index=index, name=self.names[0])
        return pd.DataFrame(rows, index=index, columns=list(self.names))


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


def as_values(y: Any) -> tuple[Any, bool]:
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
    """A second input as an array. Labels are never silently ignored or matched."""
    if all(is_pandas(x, "Series", "DataFrame") for x in (other, y)) and len(other) == len(y):
        if not other.index.equals(y.index) and other.index.isin(y.index).all():
            raise ValueError(f"{name} has the rows of y in another order; reindex it like y")
        same_shape = other.ndim == y.ndim == 2 and set(other.columns) == set(y.columns)
        if same_shape and not other.columns.equals(y.columns):
            raise ValueError(f"{name} has the columns of y in another order; reindex it like y")
    return other


def resolve_times(y: Any, rows: int, dt: Any, t: Any) -> tuple[Any, Any, Any, Calendar | None]:
    """The step or the times (the other is None), and any dates with their calendar."""
    stepped = dt is not None and (is_traced(dt) or np.ndim(dt) > 0 or dt != 1)
    if t is None:
        source = y.index if is_pandas(y, "Series", "DataFrame") else None
    elif stepped:
        raise ValueError("give either dt (a regular step) or t (the times), not both")
    else:
        source = aligned(t, y, "t")
    name = "the index of y" if t is None else "t"
    dates = None if source is None or is_traced(source) else as_dates(source, name)
    if dates is not None:
        calendar = infer_calendar(dates)
        times = as_times(calendar.times(dates), rows)
        if not stepped:
            return None, times, dates, calendar
        if rows > 1 and (regular_step(times) or 0) <= 0:
            raise ValueError("dt was given, but the dates of y are not evenly spaced; drop dt")
    elif getattr(getattr(source, "dtype", None), "kind", "") == "m":
        days = np.asarray(np.asarray(source) / np.timedelta64(1, "D"))
        if not stepped:
            return None, as_times(days, rows, name), None, None
    elif t is not None:
        return None, as_times(plain(t, "t"), rows), None, None
    return as_step(1.0 if dt is None else dt), None, None, None


def regular_step(times: np.ndarray) -> float | None:
    """The step of times that are evenly spaced up to their own rounding."""
    if len(times) < 2:
        return 1.0
    step = (times[-1] - times[0]) / (len(times) - 1)
    rounding = 4 * np.finfo(float).eps * max(abs(times[0]), abs(times[-1]))
    even = step > 0 and np.all(abs(np.diff(times) - step) <= min(rounding, 1e-6 * step))
    return float(step) if even else None


def as_regressors(regressors: Any, rows: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """A copy of shape (n, k), and a label for each column."""
    values = as_finite(plain(regressors, "regressors"), "regressors")
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(f"regressors must have shape ({rows},) or ({rows}, k), got {values.shape}")
    values = np.array(values).reshape(rows, -1)
    labels: Any = range(values.shape[1])
    if is_pandas(regressors, "DataFrame"):
        labels = regressors.columns
    elif is_pandas(regressors, "Series") and regressors.name is not None:
        labels = [regressors.name]
    return values, tuple(map(str, labels))


def observe(
    y: Any, dt: Any = 1.0, t: Any = None, yerr: Any = None, regressors: Any = None
) -> Observations:
    """Validate concrete data and put them in time order."""
    if is_traced(y, dt, t, yerr, regressors):
        raise TypeError(
            "this function needs concrete data and cannot run under jit, vmap or grad; "
            "use loglik there, or fit_many for many series"
        )
    values, vector = as_values(y)
    step, times, dates, calendar = resolve_times(y, len(values), dt, t)
    errors = as_errors(plain(aligned(yerr, y, "yerr"), "yerr"), values.shape, ~np.isnan(values))
    order = None
    if times is None:
        step = float(step)
        times = step * np.arange(len(values))
    else:
        if np.any(np.diff(times) < 0):
            order = np.argsort(times, kind="stable")
            values, times = values[order], times[order]
            errors = errors[order] if errors.ndim == 2 else errors
        step = regular_step(times)
    if errors.ndim == 2 and np.all(errors == errors[0]):
        errors = errors[0]
    names, index = None, dates
    if is_pandas(y, "Series", "DataFrame"):
        names = (y.name,) if vector else tuple(y.columns)
        index = y.index
    design = None
    labels: tuple[str, ...] = ()
    if regressors is not None:
        design, labels = as_regressors(aligned(regressors, y, "regressors"), len(values))
        design = design if order is None else design[order]
    ignored = t is None and index is not None and index.dtype.kind in "fiu"
    # Copies, so that a result does not change when the caller's arrays do.
    values, times, errors = (np.array(x) for x in (values, times, errors))
    return Observations(
        values, times, errors, step, order, vector, names, index, calendar, design, labels, ignored
    )


def require_distinct_times(data: Observations) -> None:
    """Two exact values of one series at one time have no Gaussian density."""
    if data.step is not None:
        return
    exact = data.seen & (data.errors == 0)
    for column in range(exact.shape[1]):
        rows = np.flatnonzero(exact[:, column])
        repeats = np.flatnonzero(np.diff(data.times[rows]) == 0)
        if len(repeats):
            first, second = rows[repeats[0] : repeats[0] + 2]
            when = data.index[data.caller_row(first)] if data.calendar else data.times[first]
            raise ValueError(
                f"t has a duplicate: rows {data.caller_row(first)} and {data.caller_row(second)} "
                f"are both at time {when} and have no measurement error; give yerr, "
                "fit with jitter=True, or average them"
            )
