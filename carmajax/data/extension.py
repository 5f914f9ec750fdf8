"""Times and data beyond those of a fit, on the same clock and with the same columns."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from carmajax.core.types import ArrayLike, Index, Times
from carmajax.core.validation import as_count, as_step
from carmajax.data.calendar import as_dates, is_pandas
from carmajax.data.inputs import as_regressors, is_duration, plain, regular_step, require_dates
from carmajax.data.observations import Observations, observe
from carmajax.models.times import as_times, step_quantiles


def query_times(data: Observations, t: Times) -> tuple[Index, Float[np.ndarray, " m"]]:
    """Labels for the times or dates `t`, and those times on the data's clock."""
    texts = np.size(t) and isinstance(np.asarray(t).flat[0], str)
    if texts and data.calendar is None:
        raise ValueError("t holds text, but the fit's times are numbers; give numbers")
    if texts and data.calendar is not None:
        import pandas as pd

        try:
            stamps = pd.to_datetime(np.atleast_1d(t), format="ISO8601")
        except ValueError as error:
            raise ValueError(f"t must hold dates written like 2024-01-31, got {t!r}") from error
        zone = data.calendar.origin.tz
        t = stamps.tz_localize(zone) if stamps.tz is None else stamps
    dates = as_dates(t, "t")
    if dates is None:
        if data.calendar is not None and np.size(t):
            raise ValueError(
                "the fit has dates, so t must hold dates, such as '2024-01-31'; for the times "
                "after the data, use forecast"
            )
        if is_duration(t):
            return t, np.asarray(as_times(np.asarray(t) / np.timedelta64(1, "D")))
        times = np.asarray(as_times(plain(t, "t")))
        return times, _from_labels(data, times)
    if data.calendar is None:
        raise ValueError("t holds dates, but the fit's times are numbers; give numbers")
    return dates, data.calendar.times(dates)


def _from_labels(data: Observations, labels: np.ndarray) -> np.ndarray:
    """Numbers refer to y's own numeric index, such as years, unless that only counts the rows."""
    index = np.asarray(data.index, dtype=float) if data.index_ignored else np.zeros(1)
    if np.array_equal(index, np.arange(len(index))):
        return labels
    spacing = regular_step(index)
    if spacing is None:
        raise ValueError("t is ambiguous, for y has an uneven index; fit with t=y.index")
    return (labels - index[0]) / spacing * (data.step or 1.0)


def future_times(
    data: Observations, steps: int, dt: ArrayLike | None
) -> tuple[Index, Float[np.ndarray, " m"]]:
    """Labels and times for the next `steps` rows: `dt` apart, or as the data typically are."""
    counts, calendar = np.arange(1, as_count(steps, "steps") + 1), data.calendar
    step = (data.step or step_quantiles(data.times)[1]) if dt is None else float(as_step(dt))
    times = data.times[-1] + step * counts
    if calendar is None:
        if not data.index_ignored:
            return times, times
        return _continued(data, counts if dt is None else counts * step / (data.step or 1.0)), times
    if dt is None and calendar.business and calendar.unit == "day":
        week = calendar.dates(data.times[-1] + calendar.scale * np.arange(1, 2 * len(counts) + 3))
        dates = week[week.day_of_week < 5][: len(counts)]
        times = calendar.times(dates)
    else:
        dates = calendar.dates(times)
    if is_pandas(data.index, "PeriodIndex"):
        return dates.to_period(data.index.freq), times
    return dates, times


def _continued(data: Observations, counts: np.ndarray) -> np.ndarray:
    """An evenly spaced numeric index carried on; otherwise the row numbers."""
    index = np.asarray(data.index)
    if len(index) > 1 and regular_step(index.astype(float)):
        return index[-1] + (index[-1] - index[-2]) * counts
    return len(index) - 1 + counts


def _matched(
    table: ArrayLike | None, names: Sequence[Hashable] | None, label: str
) -> ArrayLike | None:
    """A DataFrame's columns in the order of the fit's."""
    if not is_pandas(table, "DataFrame") or names is None:
        return table
    given = {str(name): name for name in table.columns}
    if sorted(given) != sorted(map(str, names)):
        raise ValueError(
            f"{label} has the columns {list(table.columns)}; the fit has {list(names)}"
        )
    return table[[given[str(name)] for name in names]]


def _fit_labels(data: Observations) -> tuple[str, ...] | None:
    """The regressors' names, unless they were only numbered."""
    labels = data.regressor_labels
    return None if labels == tuple(map(str, range(len(labels)))) else labels


def _require_regressors(data: Observations, count: int) -> None:
    if count != len(data.regressor_labels):
        raise ValueError(
            f"the fit has {len(data.regressor_labels)} regressor(s), but {count} were given; "
            "pass their values at the new times as regressors="
        )


def design_at(
    data: Observations, times: np.ndarray, regressors: ArrayLike | None, trend: bool
) -> np.ndarray:
    """`data.design` at other times."""
    values = None
    if regressors is not None:
        values, _ = as_regressors(_matched(regressors, _fit_labels(data), "regressors"), len(times))
        require_dates(regressors, data.calendar, times, "regressors")
    _require_regressors(data, 0 if values is None else values.shape[1])
    return data.design_at(times, values, trend)


def _new_rows(
    data: Observations,
    y: ArrayLike,
    dt: float | None,
    t: Times | None,
    yerr: ArrayLike | None,
    regressors: ArrayLike | None,
    band: ArrayLike | None,
) -> Observations:
    """New observations of the same series. Without times they take the step of `data`."""
    if yerr is None and data.errors.any():
        raise ValueError("the fit has error bars, so the new rows need yerr (which may be 0)")
    regressors = _matched(regressors, _fit_labels(data), "regressors")
    source = y.index if t is None and is_pandas(y, "Series", "DataFrame") else t
    timed = t is not None or getattr(getattr(source, "dtype", None), "kind", "") in tuple("Mm")
    if not timed and dt is None and not is_pandas(source, "PeriodIndex"):
        if data.step is None:
            raise ValueError("the fit's times are irregular, so the new data need t= or dt=")
        dt = data.step
    new = observe(y, dt, t, yerr, regressors, band, data.calendar)
    if new.calendar is not None and data.calendar is None:
        raise ValueError(
            "the new data have dates, but the fit's times are numbers; give t= as numbers"
        )
    _require_regressors(data, len(new.regressor_labels))
    values, errors = new.values, new.errors
    if new.names is not None and data.names is not None and not (new.vector and data.vector):
        if not set(new.names) <= set(data.names):
            raise ValueError(f"y has the columns {list(new.names)}; the fit has {list(data.names)}")
        # A series that is left out is missing.
        columns = [data.names.index(name) for name in new.names]
        values = np.full((len(values), len(data.names)), np.nan)
        errors = np.zeros((*errors.shape[:-1], len(data.names)))
        values[:, columns], errors[..., columns] = new.values, new.errors
        new = dataclasses.replace(new, names=data.names, vector=data.vector)
    if values.shape[1] != data.values.shape[1]:
        raise ValueError(
            f"y has {values.shape[1]} column(s), but the fit has {data.values.shape[1]}"
        )
    return dataclasses.replace(
        new,
        values=values,
        errors=errors,
        regressor_labels=data.regressor_labels,
        trend_origin=data.trend_origin,
    )


def _joined(old: Observations, new: Observations, continues: bool) -> Observations:
    """Both sets of rows. If `continues`, the new ones had no times, and follow the old."""
    count, times = len(old.times), new.times
    if continues:
        times = old.times[-1] + (new.step or 1.0) + times
    times = np.concatenate([old.times, times])
    sort = np.argsort(times, kind="stable")
    callers = [np.arange(len(x.times)) if x.order is None else x.order for x in (old, new)]
    order = np.concatenate([callers[0], count + callers[1]])[sort]
    errors = np.vstack([np.broadcast_to(x.errors, x.values.shape) for x in (old, new)])[sort]
    index = None
    if old.index is not None:
        import pandas as pd

        added: Index = times[count:][np.argsort(callers[1])]
        if new.index is not None and (new.calendar is not None) == (old.calendar is not None):
            added = new.index
        elif old.calendar is not None:
            added = old.calendar.dates(added)
            added = (
                added.to_period(old.index.freq) if is_pandas(old.index, "PeriodIndex") else added
            )
        elif old.index_ignored:
            added = _continued(old, np.arange(1, len(added) + 1))
        index = old.index.append(pd.Index(added))
    regressors = None
    if old.regressors is not None and new.regressors is not None:
        regressors = np.vstack([old.regressors, new.regressors])[sort]
    return dataclasses.replace(
        old,
        values=np.vstack([old.values, new.values])[sort],
        times=times[sort],
        errors=errors[0] if np.all(errors == errors[0]) else errors,
        step=regular_step(times[sort]),
        order=None if np.all(np.diff(order) > 0) else order,
        index=index,
        regressors=regressors,
    )


def _has_times(new: Observations, t: Times | None) -> bool:
    return t is not None or new.calendar is not None or is_duration(new.index)


def observe_like(
    data: Observations,
    y: ArrayLike,
    dt: float | None,
    t: Times | None,
    yerr: ArrayLike | None,
    regressors: ArrayLike | None,
    band: ArrayLike | None,
    trend: bool,
) -> Observations:
    """Other rows of the same series, on the same clock."""
    new = _new_rows(data, y, dt, t, yerr, regressors, band)
    if trend and not _has_times(new, t):
        raise ValueError(
            "the fit has a trend, so the new rows need t= to place them on it; for rows that "
            "follow the data, use append"
        )
    return new


def extended(
    data: Observations,
    y: ArrayLike,
    dt: float | None,
    t: Times | None,
    yerr: ArrayLike | None,
    regressors: ArrayLike | None,
    band: ArrayLike | None,
) -> Observations:
    """`data` with further rows. Those without times come next."""
    new = _new_rows(data, y, dt, t, yerr, regressors, band)
    return _joined(data, new, continues=not _has_times(new, t))
