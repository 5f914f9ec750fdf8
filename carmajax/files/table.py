"""A time series from a file."""

import dataclasses
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from carmajax.core.types import FilePath, Frame, Index, Keywords, PandasSeries
from carmajax.data.labelled import units
from carmajax.files.column import Column
from carmajax.files.formats.base import Choices
from carmajax.files.measurements import time_unit
from carmajax.files.reading import Arrays, Request, open_table, to_arrays
from carmajax.files.roles import names
from carmajax.files.roles.assignment import Roles

EXAMPLES = Path(__file__).with_name("examples")
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ",", None: None}
_ROLES = ("time", "value", "error", "band", "group", "flags")

Choice = str | int | Sequence[str | int] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """What `read_table` found.

    Attributes:
        y: a pandas Series, or a DataFrame for several value columns.
        t: the times or dates, or None if the rows have none.
        yerr: the error bars, in the shape of `y`, or None.
        band: each row's band, or None.
        columns: the names of the columns that were taken as "time", "value", "error" and "band",
            and as "group" and "flags" if there are any.
        notes: what else was assumed or left out.
        group: each row's object, or None.
        time_unit: the unit that the file states for `t`, or None. A fit of `data` counts in it.
    """

    y: PandasSeries | Frame
    t: Index | None
    yerr: np.ndarray | None
    band: np.ndarray | None
    columns: dict[str, list[str]]
    notes: list[str]
    group: np.ndarray | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            units.state_index_unit(self.y, self.time_unit)

    @property
    def data(self) -> Keywords:
        """The keywords for `fit` and `select_order`. With `group` they are those of a panel."""
        keywords = {"y": self.y, "t": self.t, "yerr": self.yerr, "band": self.band}
        return keywords if self.group is None else keywords | {"group": self.group}

    def split(self) -> dict[str | int, "Table"]:
        """A table for each label of `group`, in the order of the file.

        Then `cj.fit_many([x.y for x in parts.values()], ...)` fits them all.
        """
        import pandas as pd

        if self.group is None:
            raise ValueError("split needs a table that was read with group=")
        tables = {}
        for label, rows in pd.Series(self.group).groupby(self.group, sort=False).indices.items():
            y = (
                self.y.iloc[rows]
                if self.t is not None
                else self.y.iloc[rows].reset_index(drop=True)
            )
            t, yerr, band = (None if x is None else x[rows] for x in (self.t, self.yerr, self.band))
            part = Table(y, t, yerr, band, self.columns, self.notes, None, self.time_unit)
            tables[rows[0]] = np.asarray(label).item(), part
        return dict(tables[first] for first in sorted(tables))

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("a Table holds several arguments; pass them as in fit(**table.data, ...)")

    def __repr__(self) -> str:
        taken = "; ".join(
            f"{role}: {', '.join(names)}" for role, names in self.columns.items() if names
        )
        taken += f"; times in {self.time_unit}s" * bool(self.time_unit)
        return "\n".join(
            [f"{len(self.y)} rows; {taken}", *(f"Note: {note}" for note in self.notes)]
        )


def _listed(choice: object) -> list | None:
    return (
        None if choice is None else list(choice) if isinstance(choice, list | tuple) else [choice]
    )


def request(options: Keywords) -> Request:
    """From the keywords of `read_table`, or some of them, and any for the other `Roles`."""
    options = defaultdict(lambda: None, options)
    decimal, order, where = (options[x] for x in ("decimal", "date_order", "where"))
    if decimal not in _DECIMALS or order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError("--decimal must be point or comma, and --date-order dmy, mdy or ymd")
    if not isinstance(where, Mapping | None):
        raise TypeError(f"where must be a dict such as {{'id': 7}}, got {where!r}")
    marks = tuple(str(mark).lower() for mark in _listed(options["missing"]) or ())
    layout = [options[x] for x in ("separator", "encoding", "sheet", "table")]
    roles = {role: _listed(options[role]) for role in Roles._fields}
    measures = tuple(str(x) for role in ("time", "value", "error") for x in roles[role] or ())
    labels = [*(roles["group"] or ()), *(roles["band"] or ()), *(where or ())]
    choices = Choices(*layout, _DECIMALS[decimal], marks)._replace(  # type: ignore[call-arg]
        measures=measures,
        labels="|".join(["(?!)", *(re.escape(str(x).strip()) for x in labels)]),
        likely_labels=f"{names.OBJECT.pattern}|{names.BAND.pattern}",
    )
    return Request(choices, roles, where or {}, options["member"], order)  # type: ignore[arg-type]


def are_whole_numbers(labels: list[str]) -> bool:
    """Whether labels lose nothing as integers, as 007 would."""
    return all(re.fullmatch(r"0|-?[1-9]\d{0,18}", x) and abs(int(x)) < 2**63 for x in labels)


def row_labels(columns: list[Column], keep: np.ndarray | slice, typed: bool) -> np.ndarray | None:
    if not columns:
        return None
    codes, labels = columns[0].levels
    whole = typed and are_whole_numbers(labels)
    return np.array([*map(int, labels)] if whole else labels or [""])[codes[keep]]


def as_table(arrays: Arrays, notes: list[str]) -> Table:
    import pandas as pd

    roles, _, keep, measured = arrays
    index = None if measured.times is None else measured.times[keep]
    titles = [x.name for x in roles.value]
    if len(titles) == 1:
        y = pd.Series(measured.values[0][keep], index, name=titles[0], copy=False)
        yerr = measured.errors[0][keep] if measured.errors else None
    else:
        y = pd.DataFrame(np.column_stack(measured.values)[keep], index, titles, copy=False)
        yerr = np.column_stack(measured.errors)[keep] if measured.errors else None
    columns = {
        role: [column.name for column in chosen]
        for role, chosen in roles._asdict().items()
        if chosen or role in _ROLES[:4]
    }
    band, group = row_labels(roles.band, keep, False), row_labels(roles.group, keep, True)
    unit = time_unit(roles) if index is not None and index.dtype.kind == "f" else None
    return Table(y, None if index is None else y.index, yerr, band, columns, notes, group, unit)


def read_table(
    path: FilePath,
    *,
    time: Choice = None,
    value: Choice = None,
    error: Choice = None,
    band: str | int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    group: str | int | None = None,
    where: Mapping[str | int, object] | None = None,
    flags: Choice = None,
    table: str | int | None = None,
    member: str | int | None = None,
) -> Table:
    """Read a time series from text, xlsx, astronomy's formats, Parquet, Feather, Stata, SPSS or R.

    The format, any compression and the layout are detected. What is ambiguous raises a ValueError
    that names the option to give, in its command-line spelling: --date-order is `date_order`, and
    --where id=7 is `where={"id": 7}`.

    Args:
        path: the file, of up to 2 GB unpacked.
        time, value, error, band: columns, by name or by number from one; "none" for no column.
            Several for `time` are the parts of a date and of a time of day.
        missing: further spellings of a missing value, such as -99; "none" if there are no others.
        separator: one character, "tab", "space" or "none".
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        encoding: of a text file.
        sheet: of a workbook.
        group: the column that tells objects apart, for a panel or `Table.split`; "none" joins them.
        where: columns with the label, or a list of those, that a row must have.
        flags: columns in which anything but zero drops the row.
        table: one of several, by its number from one, or a FITS extension's or an R object's name.
        member: one of several files in a zip archive.

    Then fit it with `cj.fit(**table.data, order=(2, 1))`.
    """
    asked = request(locals())
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
    reading = open_table(Path(path), asked)
    return as_table(to_arrays(reading, asked.date_order), reading.notes)


def example(name: str) -> Table:
    """Public-domain data that ship with the package.

    Args:
        name: "sunspots", the yearly numbers of 1700 to 2008 (US National Geophysical Data Center),
            or "macro", US unemployment, inflation and the Treasury bill rate for each quarter of
            1959 to 2009 (FRED and the Bureau of Labor Statistics). Both come through statsmodels.

    >>> cj.example("sunspots")
    309 rows; time: year; value: sunspots
    """
    if name not in ("sunspots", "macro"):
        raise ValueError(f"name must be 'sunspots' or 'macro', got {name!r}")
    return read_table(EXAMPLES / f"{name}.csv", value=[2, 3, 4] if name == "macro" else None)
