"""Data beyond those of a fit, on the same clock and with the same columns and units."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from carmajax.core.types import ArrayLike, Frame, Index, Labels, Times, Window
from carmajax.data.beyond.inputs import Targets, later_courses, with_inputs
from carmajax.data.beyond.queries import (
    Query,
    from_labels,
    has_labels,
    in_time_unit,
    query_times,
    to_labels,
)
from carmajax.data.clock import dates_in, has_times, has_unit
from carmajax.data.exogenous.given import GivenInputs
from carmajax.data.inputs import is_stated, regular_step
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas
from carmajax.data.labelled.labels import is_time_like
from carmajax.data.labelled.matching import index_of, matched
from carmajax.data.observations import Observations, in_value_units, observe
from carmajax.data.regressors import as_regressors, require_count


class NewRows(NamedTuple):
    """The arguments of `apply` and `append`."""

    y: ArrayLike
    dt: float | None
    t: Times | None
    yerr: ArrayLike | None
    regressors: ArrayLike | None
    band: ArrayLike | None
    window: Window | None
    group: Labels | None
    inputs: GivenInputs | None
    jitter: Labels | None


def regressors_at(
    data: Observations, query: Query, regressors: ArrayLike | None
) -> Float[np.ndarray, "m k"] | None:
    """Return the user's regressors for these rows, coded as the data's are."""
    if regressors is None:
        require_count(data.variables, 0)
        return None
    table = matched(regressors, query.forms(data, index_of(regressors)), "regressors")
    return as_regressors(table, len(query.times), known=data.variables)[0]


def _numeric_labels(data: Observations, y: ArrayLike, t: Times | None) -> Index | None:
    """The labels of new rows, where they continue a numeric index of the fit's, such as years."""
    if not has_labels(data):
        return None
    import pandas as pd

    if t is not None:
        return (
            None
            if has_unit(t) or dates_in(t, "t") is not None
            else pd.Index(query_times(data, t).labels)
        )
    timed = (
        is_pandas(y, "Series", "DataFrame") and is_time_like(data.index) and is_time_like(y.index)
    )
    return cast(Frame, y).index if timed else None


def _new_rows(data: Observations, given: NewRows) -> tuple[Observations, bool]:
    """New observations of the same series, and whether they have times of their own."""
    y, dt, t, yerr, regressors, band, window, group, _, classes = given
    if (classes is None) != (data.classes is None):
        raise ValueError("the new rows need labels as jitter= if the fit has them, and only then")
    if window is None and data.windows is not None:
        raise ValueError(
            "the fit is of averages, so the new rows need window= (points have no width)"
        )
    if window is not None and has_labels(data):
        raise ValueError("window needs a fit with times; fit with t=y.index")
    if group is not None and data.members is None:
        raise ValueError("group is for a fit of a panel, and this fit is of one series")
    if yerr is None and data.errors.any():
        raise ValueError("the fit has error bars, so the new rows need yerr (which may be 0)")
    if regressors is None:
        require_count(data.variables, 0)
    labels = _numeric_labels(data, y, t) if dt is None else None
    if labels is not None:
        t = from_labels(data, np.asarray(labels, dtype=float))
    timed = window is not None or data.members is not None or has_times(y, t, dt)
    if not timed and dt is None:
        if data.step is None:
            raise ValueError("the fit's times are irregular, so the new data need t= or dt=")
        dt = data.step
    for name, value in (("t", t), ("dt", dt)):
        if foreign.library(value) == "astropy" and has_unit(value):
            in_time_unit(data, value, name)
    new = observe(
        y,
        dt,
        t,
        yerr,
        regressors,
        band,
        data.time_unit,
        data.clock,
        window=window,
        group=group,
        pooled=data.members is not None,
        variables=data.variables,
        classes=classes,
    )
    if data.members is not None and new.members is None:
        raise ValueError("the fit is of a panel, so the new rows need group=")
    indexed = is_pandas(getattr(y, "index", None), "MultiIndex")
    if data.members and not (window is not None or indexed or is_stated(dt) or has_times(y, t, dt)):
        raise ValueError("the fit is of a panel, so the new rows need t= or dt=")
    if labels is not None:
        new = dataclasses.replace(new, index=labels, index_ignored=True)
    if new.calendar is not None and data.calendar is None:
        raise ValueError(
            "the new data have dates, but the fit's times are numbers; give t= as numbers"
        )
    values, errors = new.values, new.errors
    if new.names is not None and data.names is not None and not (new.vector and data.vector):
        if not set(new.names) <= set(data.names):
            raise ValueError(f"y has the columns {list(new.names)}; the fit has {list(data.names)}")
        if classes is not None and list(new.names) != list(data.names):
            raise ValueError(
                f"with jitter=, y needs the fit's columns in order, {list(data.names)}"
            )
        # A series that is left out is missing.
        columns = [data.names.index(name) for name in new.names]
        values = np.full((len(values), len(data.names)), np.nan)
        errors = np.zeros((*errors.shape[:-1], len(data.names)))
        values[:, columns], errors[..., columns] = new.values, new.errors
        windows = None
        if new.windows is not None:
            windows = new.windows[..., :1].repeat(len(data.names), axis=2)
            windows[..., columns] = new.windows
        new = dataclasses.replace(new, names=data.names, vector=data.vector, windows=windows)
    if values.shape[1] != data.values.shape[1]:
        raise ValueError(
            f"y has {values.shape[1]} column(s), but the fit has {data.values.shape[1]}"
        )
    new = dataclasses.replace(
        new,
        values=values,
        errors=errors,
        trend_origin=data.trend_origin,
        varying=data.varying,
        classes=new.classes and data.classes and new.classes.like(data.classes, new.seen),
    )
    return in_value_units(new, data.captions.units), timed


def _joined_labels(old: Observations, new: Observations, times: np.ndarray) -> tuple[Index, Index]:
    """`index` and `dates` of both sets of rows, of which the new ones are at these times."""
    if old.index is None:
        return None, None
    import pandas as pd

    added: Index = times
    dates = new.clock.dates
    if old.calendar is not None and dates is None:
        dates, known = old.calendar.dates(times), old.clock.dates
        added = dates = dates.to_period(known.freq) if is_pandas(known, "PeriodIndex") else dates
    elif old.calendar is not None and old.dates is None:
        added = dates
    elif new.index is not None and (not has_labels(old) or _follow(old, new)):
        added = new.index
    elif old.index_ignored:
        added = to_labels(old, times)
    return old.index.append(pd.Index(added)), None if old.dates is None else old.dates.append(dates)


def _follow(old: Observations, new: Observations) -> bool:
    """Whether the new rows' own labels can stand beside the old, which must not be repeated."""
    if not (new.index_ignored and is_time_like(old.index) and is_time_like(new.index)):
        return not is_time_like(old.index)
    if len(shared := new.index[new.index.isin(old.index)]):
        raise ValueError(f"the fit already has a row at {shared[0]}; append only later rows")
    return True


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
    index, dates = _joined_labels(old, new, times[count:][np.argsort(callers[1])])
    regressors = None
    if old.regressors is not None and new.regressors is not None:
        regressors = np.vstack([old.regressors, new.regressors])[sort]
    plain = old.windows is None and new.windows is None
    return dataclasses.replace(
        old,
        windows=None if plain else np.concatenate([old.extents, new.extents], axis=1)[:, sort],
        values=np.vstack([old.values, new.values])[sort],
        times=times[sort],
        errors=errors[0] if np.all(errors == errors[0]) else errors,
        step=regular_step(times[sort]),
        order=None if np.all(np.diff(order) > 0) else order,
        index=index,
        dates=dates,
        calendar=new.calendar or old.calendar,
        regressors=regressors,
        classes=old.classes
        and old.classes._replace(codes=np.vstack([old.class_codes, new.class_codes])[sort]),  # type: ignore[list-item]
    )


def observe_like(data: Observations, given: NewRows, trend: int) -> Observations:
    """Other rows of the same series, on the same clock."""
    new, timed = _new_rows(data, given)
    if trend and not timed:
        raise ValueError(
            "the fit has a trend, so the new rows need t= to place them on it; for rows that "
            "follow the data, use append"
        )
    if given.inputs is not None and data.courses:
        return with_inputs(new, given.inputs, given.y, data.courses)
    if data.courses and not timed:
        raise ValueError("the fit has inputs, so the new rows need inputs=, or t= to place them")
    courses = later_courses(data, given.inputs, Targets.of_data(new))
    return dataclasses.replace(new, courses=courses)


def extended(data: Observations, given: NewRows) -> Observations:
    """`data` with further rows. Those without times come next."""
    if data.members is not None:
        raise ValueError("append does not take a panel; give all the rows to apply, with group=")
    new, timed = _new_rows(data, given)
    both = _joined(data, new, continues=not timed)
    if given.inputs is None and not data.courses:
        return both
    rows = Targets.of_data(both, given.y).taken(slice(len(data.times), None))
    return dataclasses.replace(both, courses=later_courses(both, given.inputs, rows))
