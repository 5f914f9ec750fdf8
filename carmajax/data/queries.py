"""The times at which a fit is asked for predictions, on the clock of its data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from carmajax.core.types import ArrayLike, Index, Labels, Times, Window
from carmajax.core.validation import as_count, as_step
from carmajax.data.clock import dates_in, has_unit, spans
from carmajax.data.inputs import regular_step
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import infer_calendar, is_pandas, sorted_stamps
from carmajax.data.labelled.schedule import schedule_of
from carmajax.data.observations import Observations
from carmajax.data.panels import labels_of
from carmajax.data.windows import Windows, read_windows, window_rows
from carmajax.models.times import as_times, step_quantiles, visit_step


class Query(NamedTuple):
    labels: Index | np.ndarray
    times: Float[np.ndarray, " m"]
    warnings: tuple[str, ...] = ()
    windows: Windows | None = None
    members: Int[np.ndarray, " m"] | None = None  # codes beyond the data's are new members

    @property
    def leads(self) -> np.ndarray:
        """How far the middle of each series' window lies after the row's time."""
        middles = self.times[:, None] if self.windows is None else self.windows.mean(axis=0)
        return middles - self.times[:, None]


def in_time_unit(data: Observations, value: object, name: str) -> ArrayLike:
    """Numbers, durations or quantities as numbers on the data's clock."""
    if data.time_unit is None and foreign.library(value) == "astropy" and has_unit(value):
        raise ValueError(
            f"{name} has a unit, but the fit's times had none; give numbers, or fit with time_unit="
        )
    return spans(value, data.time_unit, name)[0]


def query_times(data: Observations, t: Times) -> Query:
    """Labels for the times or dates `t`, and those times on the data's clock."""
    texts = (
        foreign.library(t) != "astropy" and np.size(t) and isinstance(np.asarray(t).flat[0], str)
    )
    if texts and data.calendar is None:
        raise ValueError("t holds text, but the fit's times are numbers; give numbers")
    dates = dates_in(t, "t", data.captions.scale)
    if dates is None:
        if data.calendar is not None and np.size(t):
            raise ValueError(
                "the fit has dates, so t must hold dates, written like '2024-01-31'; for the times "
                "after the data, use forecast"
            )
        times = np.asarray(as_times(in_time_unit(data, t, "t")))
        if has_unit(t):
            return Query(times if foreign.library(t) == "astropy" else foreign.native(t), times)
        return Query(times, from_labels(data, times))
    if data.calendar is None:
        raise ValueError("t holds dates, but the fit's times are numbers; give numbers")
    if texts and is_pandas(dates, "DatetimeIndex") and dates.tz is None:
        dates = dates.tz_localize(data.calendar.origin.tz)
    return Query(dates, data.calendar.times(dates))


def query_windows(data: Observations, window: Window) -> Query:
    """Each is labelled by its start."""
    wanted = np.ones((window_rows(window), data.values.shape[1]), dtype=bool)
    if not len(wanted):
        raise ValueError("window is empty; give at least one start and end")
    clock, windows = read_windows(window, None, wanted, data.time_unit, data.clock)
    if (clock.calendar is None) != (data.calendar is None):
        kind = "numbers" if data.calendar is None else "dates"
        raise ValueError(f"the fit's times are {kind}, so window must hold {kind}")
    labels, windows = windows[0].max(axis=1), from_labels(data, windows)
    times = from_labels(data, np.asarray(clock.times))
    return Query(labels if clock.dates is None else clock.dates, times, (), windows)


def _is_one(group: Labels) -> bool:
    return isinstance(group, tuple | str) or not np.iterable(group)


def of_members(data: Observations, query: Query, group: Labels | None) -> Query:
    """For one member of a panel, or one for each time."""
    if data.members is None:
        if group is not None:
            raise ValueError("group is for a fit of a panel, and this fit is of one series")
        return query
    if group is None:
        raise ValueError(
            "the fit is of a panel, so give group=: a member's label, or one for each time; a "
            "label that the data lack stands for a new member"
        )
    import pandas as pd

    single = _is_one(group)
    labels = labels_of([group] * len(query.times) if single else group, len(query.times))
    codes, notes = data.members.labels.get_indexer(labels), query.warnings
    if (codes < 0).any():
        new, names = pd.factorize(labels[codes < 0])
        codes[codes < 0] = len(data.members.labels) + new
        notes += (f"{names.tolist()[0]!r} has no rows in the data, and is taken as a new member",)
    titles = [data.members.labels.name or "member", getattr(query.labels, "name", None) or "time"]
    both = (
        query.labels if single else pd.MultiIndex.from_arrays([labels, query.labels], names=titles)
    )
    return query._replace(labels=both, warnings=notes, members=codes)


def has_labels(data: Observations) -> bool:
    """Whether numbers refer to y's own index, such as years, which does more than count rows."""
    if not data.index_ignored:
        return False
    return not np.array_equal(data.in_time_order(data.index), np.arange(len(data.times)))


def label_rate(data: Observations) -> float | None:
    """The labels' change in a unit of time, if they rise in step with it."""
    labels = np.asarray(data.in_time_order(data.index), dtype=float)
    elapsed = data.times - data.times[0]
    if len(labels) < 2:
        return 1 / (data.step or 1.0)
    rate = (labels[-1] - labels[0]) / elapsed[-1]
    margin = 1e-6 * rate * step_quantiles(data.times)[1]
    return rate if rate > 0 and np.all(abs(labels - labels[0] - rate * elapsed) <= margin) else None


def from_labels(data: Observations, labels: np.ndarray) -> np.ndarray:
    if not has_labels(data):
        return labels
    if (rate := label_rate(data)) is None:
        raise ValueError("t is ambiguous, for y has an uneven index; fit with t=y.index")
    steps = (labels - data.in_time_order(data.index)[0]) / rate / (step := data.step or 1.0)
    return data.times[0] + step * np.where(abs(steps - steps.round()) < 1e-9, steps.round(), steps)


def to_labels(data: Observations, times: np.ndarray) -> np.ndarray:
    """An evenly spaced numeric index carried on; otherwise the row numbers."""
    index, rate = np.asarray(data.in_time_order(data.index)), label_rate(data)
    last, rate = (index[-1], rate) if rate else (len(index) - 1, 1 / (data.step or 1.0))
    labels = last + rate * (times - data.times[-1])
    whole = np.asarray(last).dtype.kind in "iu" and np.all(abs(labels - labels.round()) < 1e-9)
    return labels.round().astype(int) if whole else labels


def _scheduled(data: Observations, count: int) -> Index | None:
    """The next dates of data that are uneven on their clock, if they follow a pattern."""
    stamps = sorted_stamps(data.clock.dates)
    own = infer_calendar(stamps)
    if own.counts_months:
        times = own.times(stamps)
        step = regular_step(times) or step_quantiles(times)[1]
        return own.dates(times[-1] + step * np.arange(1, count + 1))
    if own.business:
        week = own.dates(own.times(stamps[-1:]) + np.arange(1, 2 * count + 3))
        return week[week.day_of_week < 5][:count]
    schedule = schedule_of(stamps)
    return None if schedule is None else schedule.after(stamps[-1], count)


def _further(data: Observations, counts: np.ndarray, step: float | None, group: Labels) -> Query:
    """After the last row of each member that is wanted, and with windows as wide as its last."""
    ends, codes = data.extents[1].max(axis=1), np.zeros(len(data.times), dtype=int)
    codes = codes if data.members is None else data.members.codes
    order = np.lexsort((ends, codes))
    lasts, gaps = order[np.diff(codes, append=-1) != 0], np.diff(ends[order])
    gaps = gaps[(np.diff(codes) == 0) & (gaps > 0)][None if data.members else -5 :]
    if data.members is not None and group is not None:
        wanted = [group] if _is_one(group) else group
        places = data.members.labels.get_indexer(labels_of(wanted, len(wanted)))  # type: ignore[arg-type]
        if (places < 0).any():
            raise ValueError("group names no member of the fit; for a new one, use predict")
        lasts = lasts[places]
    if not (step := step or (float(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else 0.0)):
        raise ValueError("the data have no usual step; give dt=")
    latest = np.where(data.seen, np.arange(len(ends))[:, None], 0).max(axis=0)
    widths = np.diff(data.extents, axis=0)[0, latest, np.arange(len(latest))]
    times = np.add.outer(ends[lasts], step * counts).ravel()
    windows = np.stack([times[:, None] - widths[None], times[:, None] + 0 * widths[None]])
    labels = starts = times - widths.min()
    if data.calendar is not None:
        labels = data.calendar.dates(starts)
        if is_pandas(data.clock.dates, "PeriodIndex"):
            labels = labels.to_period(data.clock.dates.freq)
    found = Query(labels, (starts + times) / 2, (), None if data.windows is None else windows)
    if data.members is None or (group is not None and _is_one(group)):
        return of_members(data, found, group)
    return of_members(data, found, data.members.labels[codes[lasts].repeat(len(counts))])


def future_times(
    data: Observations, steps: int, dt: ArrayLike | None, scale: float, group: Labels = None
) -> Query:
    """The next `steps` rows: `dt` apart, or as the data typically are. The process has `scale`."""
    counts, calendar = np.arange(1, as_count(steps, "steps") + 1), data.calendar
    if dt is None:
        step = data.step or (visit_step(data.times, scale) if data.has_points else 0.0)
    else:
        step = float(
            as_step(in_time_unit(data, dt, "dt") if foreign.library(dt) == "astropy" else dt)
        )
    if not data.has_points or group is not None:
        return _further(data, counts, step, group)
    times = data.times[-1] + step * counts
    if calendar is None:
        return Query(to_labels(data, times) if data.index_ignored else times, times)
    dates, notes = None, []
    if dt is None and calendar.rows is None and data.step is None:
        dates = _scheduled(data, len(counts))
        if dates is None:
            notes.append(
                f"the dates follow no weekly or monthly pattern, so these are {step:.4g} "
                f"{data.time_unit or 'unit'}(s) apart; give dt=, or your own dates to predict"
            )
    dates, times = (
        (calendar.dates(times), times) if dates is None else (dates, calendar.times(dates))
    )
    if is_pandas(data.clock.dates, "PeriodIndex"):
        dates = dates.to_period(data.clock.dates.freq)
    return Query(dates, times, tuple(notes))
