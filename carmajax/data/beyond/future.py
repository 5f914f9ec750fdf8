"""The rows that follow the data, for a forecast."""

import numpy as np
from jaxtyping import Float

from carmajax.core.types import ArrayLike, Index, Labels
from carmajax.core.validation import as_count, as_step
from carmajax.data.beyond.queries import Query, in_time_unit, is_one, of_members, to_labels
from carmajax.data.inputs import regular_step
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import infer_calendar, is_pandas, sorted_stamps
from carmajax.data.labelled.schedule import schedule_of, skips_days
from carmajax.data.observations import Observations
from carmajax.data.panels import labels_of
from carmajax.models.times import step_quantiles, visit_step

# The usual step of a single series of averages is that of its last few.
_RECENT = 5


def _scheduled(stamps: Index, lasts: Index, count: int, only_uneven: bool = False) -> Index | None:
    """Return so many dates after each of the `lasts`, if the `stamps` follow a pattern."""
    calendar = infer_calendar(stamps)
    if calendar.counts_months:
        times = calendar.times(stamps)
        step = regular_step(times) or step_quantiles(times)[1]
        times = np.add.outer(calendar.times(lasts), step * np.arange(1, count + 1))
        return calendar.dates(times.ravel())
    distinct, ahead = lasts.unique(), np.arange(1, 2 * count + 3)
    if calendar.business:
        weeks = (calendar.dates(x + ahead) for x in calendar.times(distinct))
        later = [x[x.day_of_week < 5][:count] for x in weeks]
    elif (schedule := schedule_of(stamps)) and (skips_days(schedule) or not only_uneven):
        later = [schedule.after(x, count) for x in distinct]
    else:
        return None
    places = np.add.outer(count * distinct.get_indexer(lasts), np.arange(count)).ravel()
    return later[0].append(later[1:])[places]


def _on_calendar(
    data: Observations, edges: Float[np.ndarray, " n"], lasts: np.ndarray, count: int
) -> np.ndarray | None:
    """Return the starts or ends after those of these rows, if they keep to months or weekdays."""
    if (calendar := data.calendar) is None or calendar.counts_months or calendar.rows is not None:
        return None
    dates = calendar.dates(edges)
    later = _scheduled(sorted_stamps(dates), dates[lasts], count, only_uneven=True)
    return None if later is None else calendar.times(later)


def _labelled(data: Observations, dates: Index) -> Index:
    known = data.clock.dates
    return dates.to_period(known.freq) if is_pandas(known, "PeriodIndex") else dates


def _further(data: Observations, counts: np.ndarray, step: float | None, group: Labels) -> Query:
    """After the last row of each member that is wanted, and with windows as wide as its last."""
    ends, rows = data.extents[1].max(axis=1), np.arange(len(data.times))
    codes = np.zeros(len(rows), dtype=int) if data.members is None else data.members.codes
    order = np.lexsort((ends, codes))
    lasts, gaps = order[np.diff(codes, append=-1) != 0], np.diff(ends[order])
    gaps = gaps[(np.diff(codes) == 0) & (gaps > 0)][None if data.members else -_RECENT :]
    if data.members is not None and group is not None:
        wanted = [group] if is_one(group) else group
        places = data.members.labels.get_indexer(labels_of(wanted, len(wanted)))  # type: ignore[arg-type]
        if (places < 0).any():
            raise ValueError("group names no member of the fit; for a new one, use predict")
        lasts = lasts[places]
    # A member that lacks a series takes the width that its own last row gives it.
    latest = np.maximum.accumulate(np.where(data.seen[order], rows[:, None], 0))[order.argsort()]
    latest = order[latest[lasts]]
    latest = np.where(codes[latest] == codes[lasts, None], latest, lasts[:, None])
    widths = np.take_along_axis(np.diff(data.extents, axis=0)[0], latest, 0).repeat(len(counts), 0)
    times = None if step else _on_calendar(data, ends, lasts, len(counts))
    if times is None:
        if not (step := step or (float(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else 0.0)):
            raise ValueError("the data have no usual step; give dt=")
        times = np.add.outer(ends[lasts], step * counts).ravel()
    elif (
        starts := _on_calendar(data, data.extents[0].max(axis=1), lasts, len(counts))
    ) is not None:
        is_shortest = widths == widths.min(axis=1, keepdims=True)
        widths = np.where(is_shortest, (times - starts)[:, None], widths)
    windows = np.stack([times[:, None] - widths, times[:, None] + 0 * widths])
    starts = windows[0].max(axis=1)
    labels = starts if data.calendar is None else _labelled(data, data.calendar.dates(starts))
    query = Query(labels, (starts + times) / 2, (), None if data.windows is None else windows)
    if data.members is None or (group is not None and is_one(group)):
        return of_members(data, query, group)
    return of_members(data, query, data.members.labels[codes[lasts].repeat(len(counts))])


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
    if calendar is not None and dt is not None:
        calendar.require_whole_months(step)
    if not data.has_points or group is not None:
        return _further(data, counts, step, group)
    times = data.times[-1] + step * counts
    if calendar is None:
        return Query(to_labels(data, times) if data.index_ignored else times, times)
    dates, notes = None, []
    if dt is None and calendar.rows is None and data.step is None:
        stamps = sorted_stamps(data.clock.dates)
        dates = _scheduled(stamps, stamps[-1:], len(counts))
        if dates is None:
            notes.append(
                f"the dates follow no weekly or monthly pattern, so these are {step:.4g} "
                f"{data.time_unit or 'unit'}(s) apart; give dt=, or your own dates to predict"
            )
    dates, times = (
        (calendar.dates(times), times) if dates is None else (dates, calendar.times(dates))
    )
    return Query(_labelled(data, dates), times, tuple(notes))
