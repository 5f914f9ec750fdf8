"""Inputs put on the clock of some data, and checked against the times that need them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from carmajax.core.types import Index, Labelled, PandasSeries
from carmajax.core.validation import as_real
from carmajax.data.beyond.queries import Query, has_labels, query_times, to_labels
from carmajax.data.exogenous.courses import Course, Courses, feed_of, joined, ordered
from carmajax.data.exogenous.given import GivenInputs, Inputs, as_inputs
from carmajax.data.inputs import plain
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.labelled.labels import member_levels
from carmajax.data.labelled.matching import index_of, is_row_numbers
from carmajax.data.observations import Observations
from carmajax.data.windows import Windows
from carmajax.models.events.feed import Feed


class Targets(NamedTuple):
    """The rows at which a response is needed, in the caller's order."""

    extents: Windows
    labels: Index | None  # of each row's member
    needed: Bool[np.ndarray, "n d"]
    source: Index | None = None  # the index of the user's own table of those rows

    @classmethod
    def of_data(cls, data: Observations, y: Labelled = None) -> "Targets":
        caller = slice(None) if data.order is None else data.order.argsort()
        labels = None if data.row_members is None else data.row_members[caller]
        return cls(data.extents[:, caller], labels, data.seen[caller], index_of(y))

    def taken(self, rows: slice) -> "Targets":
        labels = None if self.labels is None else self.labels[rows]
        return Targets(self.extents[:, rows], labels, self.needed[rows], self.source)

    @classmethod
    def of_query(cls, data: Observations, query: Query) -> "Targets":
        extents, labels = query.extents(data.values.shape[1]), query.member_labels
        if labels is None and data.members is not None:
            labels = data.members.labels[query.members]
        return cls(extents, labels, np.ones(extents.shape[1:], bool), query.source)


def _shown(data: Observations, time: float) -> str:
    if data.calendar is not None:
        return str(data.calendar.dates(np.array([time]))[0]).removesuffix(" 00:00:00")
    return f"{to_labels(data, np.array([time]))[0] if has_labels(data) else time:.8g}"


def _placed(data: Observations, index: Index, rows: Targets) -> tuple[np.ndarray, Index | None]:
    """Return the time and any member of each row of an input."""
    is_default = is_pandas(index, "RangeIndex") and is_row_numbers(index)
    is_own = rows.source is not None and index.equals(rows.source)
    if is_own or (is_default and len(index) == len(rows.needed)):
        starts = np.where(rows.needed, rows.extents[0], np.inf).min(axis=1)
        return np.where(np.isfinite(starts), starts, rows.extents[0].min(axis=1)), rows.labels
    if is_default and not has_labels(data):
        if data.calendar or data.members or not data.step or data.times[0]:
            raise ValueError(
                f"inputs has {len(index)} rows without times, for {len(rows.needed)} rows; give "
                "one for each, or a pandas object that is indexed by its own times"
            )
        return data.step * np.arange(len(index)), None
    labels = None
    if index.nlevels > 1:
        if data.members is None or (levels := member_levels(index)) is None:
            raise ValueError(
                "inputs has an index of several levels, which is for the members and the times of "
                "a panel, with group="
            )
        labels, index = levels[0].to_flat_index(), levels[1]
    try:
        return query_times(data, index).times, labels
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the index of inputs must hold times like those of y ({error})"
        ) from error


def _course(data: Observations, name: str, hold: str, given: PandasSeries, rows: Targets) -> Course:
    """Missing values at either end only shorten it, as in a table of inputs of different spans."""
    values = np.asarray(as_real(plain(given, "inputs"), f"the input {name!r}"))
    if not np.isfinite(values).any():
        raise ValueError(f"the input {name!r} has no values")
    times, labels = _placed(data, given.index, rows)
    course, known = ordered(name, hold, times, values, labels), np.isfinite(values)
    present = ordered(
        name, hold, times[known], values[known], labels if labels is None else labels[known]
    )
    members = None if course.members is None else course.members.labels[course.codes]
    first, last = present.bounds(present.codes_of(members, len(times)))
    is_hole = np.isnan(course.values) & (first < course.times) & (course.times < last)
    if (faulty := is_hole | np.isinf(course.values)).any():
        when = _shown(data, course.times[faulty][0])
        raise ValueError(
            f"the input {name!r} is missing or infinite at {when}; say what it was, as by "
            ".fillna(0) or .interpolate(), or drop that row to hold the value before it"
        )
    if hold == "impulse":
        return _until_the_end(present, rows)
    repeats = (np.diff(present.times) == 0) & (np.diff(present.codes) == 0)
    if (clashes := repeats & (np.diff(present.values) != 0)).any():
        when = _shown(data, present.times[1:][clashes][0])
        raise ValueError(
            f'the input {name!r} has two values at {when}; only hold="impulse" adds up'
        )
    kept = np.append(True, ~repeats)
    members = present.members and present.members.taken(kept)
    return Course(name, hold, present.times[kept], present.values[kept], members)


def _until_the_end(course: Course, rows: Targets) -> Course:
    """A list of doses says that there were no others, up to the last row that it was given for."""
    labels = None if course.members is None else rows.labels
    ends = ordered("", "", rows.extents[1].max(axis=1), np.zeros(len(rows.needed)), labels)
    is_last = np.diff(ends.codes, append=-1) != 0
    members = ends.members and ends.members.taken(is_last)
    ends = Course("", "", ends.times[is_last], ends.values[is_last], members)
    return joined(course, np.ones(len(course.times), dtype=bool), ends)


def _for_each_member(course: Course, labels: Index) -> Course:
    """Return an input that all members share as one that each of these has."""
    if course.members is not None:
        return course
    distinct = labels.unique()
    times, values = (np.tile(x, len(distinct)) for x in (course.times, course.values))
    return ordered(course.name, course.hold, times, values, distinct.repeat(len(course.times)))


def _alike(courses: list[Course], data: Observations, rows: Targets) -> list[Course]:
    """Return them all with members, if any has."""
    if data.members is None or all(x.members is None for x in courses):
        return courses
    return [_for_each_member(x, data.members.labels.append(rows.labels)) for x in courses]


def require_cover(data: Observations, courses: Courses, rows: Targets, remedy: str) -> None:
    for course in courses:
        first, last = course.bounds(course.codes_of(rows.labels, len(rows.needed)))
        first = np.where(course.hold == "impulse", -np.inf, first)
        last = last + course.usual_step * (course.hold == "step")
        margin = 1e-12 * abs(rows.extents).max()
        early, late = (
            rows.extents[0] < first[:, None] - margin,
            rows.extents[1] > last[:, None] + margin,
        )
        if not (outside := (early | late) & rows.needed).any():
            continue
        row, column = np.argwhere(outside)[0]
        whose = "" if course.members is None else f" of the member {rows.labels.tolist()[row]!r}"  # type: ignore[union-attr]
        if last[row] == -np.inf:
            span = "it has no rows"
        elif early[row, column]:
            span = f"it begins at {_shown(data, first[row])}"
        else:
            span = f"it ends at {_shown(data, last[row])}"
        when = _shown(data, rows.extents[0 if early[row, column] else 1, row, column])
        raise ValueError(
            f"inputs do not cover the time {when}: for the input {course.name!r}{whose} {span}; "
            + remedy
        )


def _named_as(old: Courses, given: GivenInputs) -> dict[str, PandasSeries]:
    """Return further values of a fit's inputs by their names."""
    inputs, holds = as_inputs(given), {x.name: x.hold for x in old}
    columns = inputs._columns
    if list(columns) == [str(j) for j in range(len(old))]:
        columns = dict(zip(holds, columns.values()))
    if not set(columns) <= set(holds):
        raise ValueError(f"inputs has the columns {list(columns)}; the fit has {list(holds)}")
    if isinstance(given, Inputs) and inputs._holds != [holds[name] for name in columns]:
        raise ValueError(f"inputs has another hold than the fit's, {holds}; give the table alone")
    return columns


def _continued(data: Observations, old: Course, new: Course) -> Course:
    """The new values take over from their first time on."""
    labels = None if old.members is None else old.members.labels[old.codes]
    first, last = new.bounds(new.codes_of(labels, len(old.times)))
    ends = old.bounds(old.codes)[1]
    is_gap = (first - ends > 1.5 * max(old.usual_step, new.usual_step)) & np.isfinite(last)
    if old.hold != "impulse" and is_gap.any():
        raise ValueError(
            f"inputs do not cover the time from {_shown(data, ends[is_gap][0])} to "
            f"{_shown(data, first[is_gap][0])}, between the fit's {old.name!r} and the new one"
        )
    return joined(old, old.times < first, new)


def later_courses(data: Observations, given: GivenInputs | None, rows: Targets) -> Courses:
    """Return the fit's inputs with any further values, which together must cover these rows."""
    courses = {x.name: x for x in data.courses}
    if given is not None and not courses:
        raise ValueError("inputs is for a fit with inputs, and this fit has none")
    for name, column in {} if given is None else _named_as(data.courses, given).items():
        new = _course(data, name, courses[name].hold, column, rows)
        courses[name] = _continued(data, *_alike([courses[name], new], data, rows))
    continued = tuple(_alike(list(courses.values()), data, rows))
    require_cover(data, continued, rows, "give its values there as inputs=, for none are invented")
    return continued


def with_inputs(
    data: Observations, given: GivenInputs | None, y: Labelled = None, like: Courses = ()
) -> Observations:
    """Return the data with these inputs, which have the names and holds of any that are `like`."""
    if given is None:
        return data
    rows, inputs = Targets.of_data(data, y), as_inputs(given)
    columns, holds = inputs._columns, dict(zip(inputs._names, inputs._holds))
    if like:
        columns, holds = _named_as(like, given), {x.name: x.hold for x in like}
        if absent := [name for name in holds if name not in columns]:
            raise ValueError(f"inputs lacks the fit's {absent[0]!r}")
    courses = [_course(data, name, hold, columns[name], rows) for name, hold in holds.items()]
    placed = tuple(_alike(courses, data, rows))
    require_cover(data, placed, rows, "extend it to the span of y, or leave out those rows of y")
    return dataclasses.replace(data, courses=placed)


def feed_at(data: Observations, query: Query, given: GivenInputs | None) -> Feed | None:
    """Return the steps of the response at the rows of a prediction."""
    if given is None and not data.courses:
        return None
    rows = Targets.of_query(data, query)
    return feed_of(later_courses(data, given, rows), rows.extents, rows.labels)
