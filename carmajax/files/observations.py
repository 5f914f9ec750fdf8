"""Observations as plain records, and back. The keys are a stored format."""

import datetime
from typing import Any

import numpy as np

from carmajax.core.types import Index, Record
from carmajax.core.validation import as_choice
from carmajax.data.classes import Classes
from carmajax.data.exogenous.courses import HOLDS, Course
from carmajax.data.labelled.calendar import Calendar, is_pandas
from carmajax.data.labelled.units import Captions
from carmajax.data.observations import Observations
from carmajax.data.panels import Members
from carmajax.data.regressors import Variable
from carmajax.files.archive import attributes, require_shapes

_DATA = (
    "values",
    "errors",
    "step",
    "order",
    "vector",
    "regressors",
    "index_ignored",
    "trend_origin",
)
_CALENDAR = ("unit", "wall_clock", "month_end", "business", "scale")


def _label_record(label: object) -> object:
    if isinstance(label, tuple):
        return [_label_record(part) for part in label]
    return label if isinstance(label, str | int | float | np.number | None) else str(label)


def _label(record: object) -> Any:
    return tuple(map(_label, record)) if isinstance(record, list) else record


def _zone_record(zone: datetime.tzinfo | None) -> str | float | None:
    """A zone's name, or its offset in seconds if it has none."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"cannot save the time zone {zone}; convert the dates to a named zone")
    return offset.total_seconds()


def _index_record(index: Index) -> Record | None:
    if index is None:
        return None
    name = _label_record(index.name)
    if is_pandas(index, "PeriodIndex"):
        return {"kind": "period", "name": name, "values": index.asi8, "freq": index.freqstr}
    if is_pandas(index, "DatetimeIndex", "TimedeltaIndex"):
        zone = _zone_record(getattr(index, "tz", None))
        return {
            "kind": index.dtype.kind,
            "name": name,
            "values": index.asi8,
            "unit": index.unit,
            "zone": zone,
        }
    if index.dtype.kind in "fiub":
        return {"kind": "number", "name": name, "values": np.asarray(index)}
    return {"kind": "label", "name": name, "values": [_label_record(x) for x in index]}


def _index(record: Record | None) -> Index:
    if record is None:
        return None
    import pandas as pd

    kind, values, name = record["kind"], record["values"], _label(record["name"])
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=record["freq"], name=name)
    if kind in ("M", "m"):
        index = pd.Index(values.astype(f"{kind}8[{record['unit']}]"), name=name)
        zone = record["zone"]
        if isinstance(zone, float):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        return index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    index = pd.Index(values if kind == "number" else [_label(x) for x in values])
    return index if name is None else index.rename(name)


def _members_record(members: Members | None) -> list | None:
    return None if members is None else [members.codes, _index_record(members.labels)]


def _members(record: list | None, rows: int) -> Members | None:
    if record is None:
        return None
    members = Members(record[0], _index(record[1]).to_flat_index())
    if len(members.labels[members.codes]) != rows:
        raise ValueError("its members do not match its rows")
    return members


def _classes(record: list | None, shape: tuple[int, int]) -> Classes | None:
    if record is None:
        return None
    codes, names, columns = record
    require_shapes({"classes": np.asarray(columns)[codes]}, classes=shape)
    return Classes(codes, tuple(map(str, names)), tuple(map(int, columns)))


def _course(record: list) -> Course:
    name, hold, times, values, members = record
    require_shapes({"inputs": values, "times": times}, inputs=(len(times),), times=(len(times),))
    return Course(
        str(name), as_choice(hold, "hold", HOLDS), times, values, _members(members, len(times))
    )


def data_record(data: Observations) -> Record:
    calendar = None
    if data.calendar is not None:
        import pandas as pd

        origin = _index_record(pd.DatetimeIndex([data.calendar.origin]))
        calendar = {**attributes(data.calendar, _CALENDAR), "origin": origin}
        calendar["rows"] = _index_record(data.calendar.rows)
    counted = data.step and np.array_equal(data.times, data.step * np.arange(len(data.times)))
    return {
        **attributes(data, _DATA),
        "times": None if counted else data.times,
        "names": None if data.names is None else _label_record(data.names),
        "index": _index_record(data.index),
        "calendar": calendar,
        "variables": [[x.name, *x.levels] for x in data.variables],
        "time_unit": data.time_unit,
        "dates": _index_record(data.dates),
        "captions": data.captions._asdict(),
        "windows": data.windows,
        "members": _members_record(data.members),
        "classes": data.classes and list(data.classes),
        "varying": data.varying,
        "courses": [[*x[:4], _members_record(x.members)] for x in data.courses],
    }


def restore_data(record: Record) -> Observations:
    calendar, times = record["calendar"], record["times"]
    rows, columns = record["values"].shape
    require_shapes(record, values=(max(rows, 1), max(columns, 1)))
    require_shapes(record, **{x: (rows,) for x in ("times", "order") if record[x] is not None})
    np.broadcast_to(record["errors"] ** 2, (rows, columns))
    if calendar is not None:
        stamps = {"origin": _index(calendar["origin"])[0], "rows": _index(calendar.get("rows"))}
        calendar = Calendar(**calendar | stamps)
    if (windows := record.get("windows")) is not None:
        require_shapes(record, windows=(2, rows, columns))
    # Version 1 ends with the regressors' labels, and version 2 with the captions.
    # Version 4 has variables in place of those labels.
    variables = record.get("variables") or [[x] for x in record.get("regressor_labels", ())]
    captions = Captions(**record.get("captions", {}))
    return Observations(
        **{name: record[name] for name in _DATA},
        times=record["step"] * np.arange(len(record["values"])) if times is None else times,
        names=_label(record["names"]),
        index=_index(record["index"]),
        calendar=calendar,
        variables=tuple(Variable(x[0], tuple(x[1:])) for x in variables),
        time_unit=record.get("time_unit", calendar and calendar.own_unit),
        dates=_index(record.get("dates")),
        captions=captions._replace(units=tuple(captions.units)),
        windows=windows,
        members=_members(record.get("members"), rows),
        classes=_classes(record.get("classes"), (rows, columns)),
        varying=tuple(map(str, record.get("varying", ()))),
        courses=tuple(map(_course, record.get("courses", ()))),
    )
