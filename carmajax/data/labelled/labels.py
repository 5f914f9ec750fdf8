"""What the index of a pandas object says of the time of its rows."""

import re
import warnings

import numpy as np

from carmajax.core.types import Index
from carmajax.data.labelled.calendar import as_dates, is_pandas

_TIME_NAME = re.compile(r"t|.*(time|date|year|month|day|hour|epoch|wave|period|jd).*", re.I)
_PARTS = ("year", "quarter", "month", "day", "hour", "minute", "second")
_DATE_TEXT = re.compile(
    r"\s*(\d{4}$|\d{8}$|\d{4}-?[QM]\d|.*\d[-/. ]\w+[-/., ]+\d|.*\w[-/ ]\d{4}|\d{4}[-/]\d)"
)


class _SeveralMembers(ValueError):
    pass


def is_time_like(index: Index) -> bool:
    """Whether numbers in an index are times. Sorting a table leaves its row numbers in disorder."""
    if index.dtype.kind not in "fiu" or index.hasnans:
        return False
    named = isinstance(index.name, str) and _TIME_NAME.fullmatch(index.name)
    return bool(named or index.dtype.kind == "f" or 1000 <= index.min() <= index.max() < 3000)


def is_date_text(labels: Index | np.ndarray) -> bool:
    first = labels[0] if len(labels) else None
    return isinstance(first, str) and bool(_DATE_TEXT.match(first))


def text_dates(labels: Index | np.ndarray) -> Index | None:
    """The dates that text spells, if it can be read in only one way, or in only one in order."""
    import pandas as pd

    if not is_date_text(labels):
        return None
    texts, readings = pd.Index(labels).astype(str).str.strip(), list[Index]()
    texts = texts.str.replace(r"^(\d{4})M", r"\1-", regex=True)
    for way in ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}):
        try:
            with warnings.catch_warnings(action="ignore"):
                if "Q" in texts[0]:
                    return pd.PeriodIndex(texts, freq="Q")
                offsets = bool(re.search(r":\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)$", texts[0]))
                dates = pd.to_datetime(texts, utc=offsets, **way)
        except (ValueError, OverflowError):
            continue
        if "format" in way:
            return dates
        readings += [dates] * (not readings or not dates.equals(readings[0]))
    if len(readings) > 1:
        readings = [x for x in readings if x.is_monotonic_increasing or x.is_monotonic_decreasing]
    # The first of each month, for example, could be twelve days each January.
    if len(readings) > 1:
        readings = [min(readings, key=lambda x: abs(np.diff(x.values)).max())]
    return readings[0] if readings else None


def _from_parts(index: Index) -> Index | None:
    """The dates of levels that are called year, month and so on."""
    import pandas as pd

    parts = {str(x).lower(): index.get_level_values(i) for i, x in enumerate(index.names)}
    if not ({"year"} < set(parts) <= set(_PARTS)) or any(
        x.dtype.kind not in "iu" for x in parts.values()
    ):
        return None
    if "quarter" in parts:
        parts.setdefault("month", 3 * parts.pop("quarter") - 2)
    table = pd.DataFrame({"day": 1} | {name: np.asarray(x) for name, x in parts.items()})
    try:
        return pd.DatetimeIndex(pd.to_datetime(table))
    except ValueError:
        return None


def _time_level(index: Index) -> Index | None:
    """Of a MultiIndex whose other levels name one member."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    varying = [i for i, x in enumerate(levels) if x.nunique() > 1]
    if len(varying) > 1 and (dates := _from_parts(index)) is not None:
        return dates
    dated = [i for i, x in enumerate(levels) if _is_dated(x)]
    timing = [i for i in varying if i in dated] or varying or dated
    # A level such as the year of a date varies too, but does not split the rows into members.
    if len(timing) == 1 and (len(varying) < 2 or _only_groups(levels, timing[0])):
        level = levels[timing[0]]
        return level if timing[0] in dated or level.dtype.kind in "fiu" else None
    timed = dated or levels[-1].dtype.kind in "fiu" or any(map(is_time_like, levels))
    if not timing or not timed or (not dated and _counts_periods(index)):
        return None
    raise _SeveralMembers(
        f"the index of y holds several members in its levels {list(index.names)}, but this takes "
        "one series; fit pools them as a panel, and fit_many(y.unstack(member_level), ...) fits "
        "each"
    )


def member_levels(index: Index) -> tuple[Index, Index] | None:
    """The labels of the members and the times, if a MultiIndex holds several members."""
    try:
        _time_level(index)
        return None
    except _SeveralMembers:
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
    dated = [i for i, x in enumerate(levels) if _is_dated(x)]
    named = [i for i, x in enumerate(levels) if _TIME_NAME.fullmatch(str(x.name))]
    timing = [i for i in named if i in dated] or dated or named or [len(levels) - 1]
    if len(timing) > 1 or not (dated or levels[timing[0]].dtype.kind in "fiu"):
        raise ValueError(
            f"the levels {list(index.names)} of y's index do not tell the members from the times; "
            "give group= and t="
        )
    return index.droplevel(timing[0]), levels[timing[0]]


def _is_dated(level: Index) -> bool:
    return level.dtype.kind in "Mm" or as_dates(level, "y") is not None or is_date_text(level)


def _only_groups(levels: list[Index], time: int) -> bool:
    others = [x for i, x in enumerate(levels) if i != time and x.nunique() > 1]
    return levels[time].is_unique and all(str(x.name).lower() in _PARTS for x in others)


def _counts_periods(index: Index) -> bool:
    """Such as years and weeks, in rising order."""
    calendar = all(str(x).lower() in (*_PARTS, "week", "period") for x in index.names)
    return calendar and index.is_monotonic_increasing and index.is_unique


def may_hold_members(index: Index) -> bool:
    """Whether an index that gives no times has several levels that vary."""
    if not is_pandas(index, "MultiIndex") or _counts_periods(index):
        return False
    return sum(index.get_level_values(i).nunique() > 1 for i in range(index.nlevels)) > 1


def index_times(index: Index) -> Index | None:
    """The dates, durations or numbers that an index gives as times; None if it only labels rows."""
    if is_pandas(index, "MultiIndex"):
        index = _time_level(index)
        if index is None or index.dtype.kind in "fiu":
            return index
    if index.dtype.kind in "fiu":
        return None
    if index.dtype.kind == "m":
        return index
    return text_dates(index) if is_date_text(index) else as_dates(index, "the index of y")
