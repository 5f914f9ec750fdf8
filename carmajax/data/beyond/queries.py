"""The times at which a fit is asked for predictions, on the clock of its data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from carmajax.core.types import ArrayLike, Index, Labels, Times, Window
from carmajax.data.clock import dates_in, has_unit, spans
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.labelled.matching import index_of, is_row_numbers, matched, may_be_row_numbers
from carmajax.data.observations import Observations
from carmajax.data.panels import labels_of
from carmajax.data.windows import Windows, read_windows, window_rows, window_sides
from carmajax.models.times import as_times, step_quantiles


class Query(NamedTuple):
    labels: Index | np.ndarray
    times: Float[np.ndarray, " m"]
    warnings: tuple[str, ...] = ()
    windows: Windows | None = None
    members: Int[np.ndarray, " m"] | None = None  # codes beyond the data's are new members
    source: Index | None = None  # the labels of the user's own object of times
    member_labels: Index | None = None  # of each row, where they may be new
    design: Float[np.ndarray, "m s"] | None = None  # of the slopes that vary between members

    def extents(self, columns: int) -> Windows:
        """Return the `windows` of so many series, which for points have no width."""
        edges = self.times[None, :, None] if self.windows is None else self.windows
        return np.broadcast_to(edges, (2, len(self.times), columns))

    def forms(self, data: Observations, index: Index | None) -> list[Index | None]:
        """Return the labels by which an argument with this `index` may be matched."""
        if index is None:
            return []
        import pandas as pd

        labels = pd.Index(self.labels) if not is_pandas(self.labels, "Index") else self.labels
        if data.members and self.members is not None and labels.nlevels == 1:
            is_known = self.members.max() < len(data.members.labels)
            labels = (
                data.members._replace(codes=self.members).by_time(labels) if is_known else labels
            )
        # Unnamed whole numbers are the rows of the user's table, unless y had such labels too.
        if may_be_row_numbers(index):
            is_own = data.index_ignored and not is_row_numbers(index) and labels.isin(index).all()
            return [self.source, labels if is_own else None]
        # Other numbers say nothing of rows that were only counted.
        is_counted = data.step and not (data.times[0] or data.calendar or has_labels(data))
        return [self.source, None if is_counted and not labels.isin(index).any() else labels]


def in_time_unit(data: Observations, value: object, name: str) -> ArrayLike:
    """Numbers, durations or quantities as numbers on the data's clock."""
    if data.time_unit is None and foreign.library(value) == "astropy" and has_unit(value):
        raise ValueError(
            f"{name} has a unit, but the fit's times had none; give numbers, or fit with time_unit="
        )
    return spans(value, data.time_unit, name)[0]


def query_times(data: Observations, t: Times) -> Query:
    """Labels for the times or dates `t`, and those times on the data's clock."""
    return _at_times(data, t)._replace(source=t.index if is_pandas(t, "Series") else None)


def _at_times(data: Observations, t: Times) -> Query:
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
    labels = labels if clock.dates is None else clock.dates
    return Query(labels, times, (), windows, source=index_of(window_sides(window)[0]))


def is_one(group: Labels) -> bool:
    return isinstance(group, tuple | str) or not np.iterable(group)


def _require_new(labels: Index, known: Index) -> None:
    """The text "9" is no new member beside the number 9, but a slip."""
    spelt = dict(zip(map(str, known.tolist()), known.tolist()))
    for label in (x for x in labels.tolist() if str(x) in spelt):
        raise ValueError(
            f"group has the label {label!r}, where the data have {spelt[str(label)]!r}; give that "
            "for the member, or another label for a new one"
        )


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

    single, group = is_one(group), matched(group, [query.source], "group")
    labels = labels_of([group] * len(query.times) if single else group, len(query.times))
    codes, notes = data.members.labels.get_indexer(labels), query.warnings
    if (codes < 0).any():
        new, names = pd.factorize(labels[codes < 0])
        _require_new(names, data.members.labels)
        codes[codes < 0] = len(data.members.labels) + new
        notes += (f"{names.tolist()[0]!r} has no rows in the data, and is taken as a new member",)
    titles = [data.members.labels.name or "member", getattr(query.labels, "name", None) or "time"]
    both = (
        query.labels if single else pd.MultiIndex.from_arrays([labels, query.labels], names=titles)
    )
    return query._replace(labels=both, warnings=notes, members=codes, member_labels=labels)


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
