"""A time series from a file."""

import dataclasses
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from carmajax.core.types import FilePath, Frame, Index, Keywords, PandasSeries
from carmajax.files import roles, values
from carmajax.files.cells import read_cells
from carmajax.files.columns import Column, find_columns, numbers
from carmajax.files.times import read_times

EXAMPLES = Path(__file__).with_name("examples")
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ",", None: None}

Choice = str | int | Sequence[str | int] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """What `read_table` found.

    Attributes:
        y: a pandas Series, or a DataFrame for several value columns.
        t: the times or dates, or None if the rows have none.
        yerr: the error bars, in the shape of `y`, or None.
        band: each row's band, or None.
        columns: the names of the columns that were taken as "time", "value", "error" and "band".
        notes: what else was assumed or skipped.
    """

    y: PandasSeries | Frame
    t: Index | None
    yerr: np.ndarray | None
    band: np.ndarray | None
    columns: dict[str, list[str]]
    notes: list[str]

    @property
    def data(self) -> Keywords:
        """The keywords for `fit` and `select_order`."""
        return {"y": self.y, "t": self.t, "yerr": self.yerr, "band": self.band}

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("a Table holds several arguments; pass them as in fit(**table.data, ...)")

    def __repr__(self) -> str:
        taken = "; ".join(
            f"{role}: {', '.join(names)}" for role, names in self.columns.items() if names
        )
        return "\n".join(
            [f"{len(self.y)} rows; {taken}", *(f"Note: {note}" for note in self.notes)]
        )


def _listed(choice: object) -> list | None:
    return (
        None if choice is None else list(choice) if isinstance(choice, list | tuple) else [choice]
    )


def _refuse_placeholders(column: Column, x: np.ndarray) -> None:
    """Stop at a value like -99 or 9999 that lies far from the rest."""
    distinct = np.unique(x[~np.isnan(x)])
    for value in distinct[[0, -1]] if len(distinct) > 3 else ():
        digits = f"{abs(value):f}".rstrip("0").replace(".", "")
        if (
            (set(digits) == {"9"} and abs(value) >= 9)
            or value in (-100, -1000, -32768)
            or abs(value) >= 1e20
        ):
            others = distinct[1:-1]
            if abs(others - value).min() > 2 * np.ptp(others):
                raise column.fault(
                    int(np.argmax(x == value)),
                    f"probably a placeholder; give --missing={value:g} to leave such values "
                    "out, or --missing none to keep them",
                )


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
) -> Table:
    """Read a time series from a delimited text file of up to 200 MB, or an xlsx workbook.

    The layout is detected. What is ambiguous raises a ValueError that names the option to give, in
    its command-line spelling: --date-order is `date_order`.

    Args:
        path: the file.
        time, value, error, band: columns, by name or by number from one; "none" for no column.
            Several for `time` are a date and a time of day, or a year, a month and a day.
        missing: further spellings of a missing value, such as -99; "none" if there are no others.
        separator: one character, "tab", "space" or "none".
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        encoding: of a text file.
        sheet: of a workbook.

    Then fit it with `cj.fit(**table.data, order=(2, 1))`.
    """
    import pandas as pd

    if decimal not in _DECIMALS or date_order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError("--decimal must be point or comma, and --date-order dmy, mdy or ymd")
    cells = read_cells(Path(path), separator, encoding, sheet)
    marks = [str(mark).lower() for mark in _listed(missing) or ()]
    placeholders = [float(mark.replace(",", ".")) for mark in marks if values.is_number(mark)]
    columns = find_columns(cells, {*values.MISSING, *marks})

    @cache
    def read(column: Column) -> np.ndarray:
        x = numbers(column, columns, _DECIMALS[decimal], cells.separator)
        return np.where(np.isin(x, placeholders), np.nan, x)

    given = {"time": time, "value": value, "error": error, "band": band}
    found = roles.assign(columns, read, {role: _listed(choice) for role, choice in given.items()})
    for column in found.value + found.error + found.time[:1]:
        if "none" not in marks and column.kind == "number":
            _refuse_placeholders(column, read(column))
    y = np.column_stack([read(column) for column in found.value])
    yerr = np.column_stack([read(column) for column in found.error]) if found.error else None
    for j, column in enumerate(found.error):
        seen, errors = ~np.isnan(y[:, j]), read(column)
        if np.any(seen & (errors < 0)):
            raise column.fault(
                int(np.argmax(seen & (errors < 0))),
                "a negative error bar; correct it, or name it with --missing",
            )
        if lost := np.count_nonzero(seen & np.isnan(errors)):
            y[np.isnan(errors), j] = np.nan
            cells.notes.append(
                f"{lost} value(s) without an error bar in {column.label} are left out"
            )

    index, keep = pd.RangeIndex(len(y)), np.ones(len(y), dtype=bool)
    if found.time:
        index = read_times(found.time, read, date_order).rename(found.time[0].title or None)
        keep = ~np.asarray(index.isna())
        if lost := np.count_nonzero(~keep & ~np.isnan(y).all(axis=1)):
            cells.notes.append(f"{lost} row(s) without a time are left out")
    names = [column.name for column in found.value]
    frame = pd.DataFrame(y[keep], index=index[keep], columns=names)
    return Table(
        frame if len(names) > 1 else frame.iloc[:, 0],
        frame.index if found.time else None,
        None if yerr is None else yerr[keep] if len(names) > 1 else yerr[keep, 0],
        np.array(found.band[0].cells)[keep] if found.band else None,
        {role: [column.name for column in chosen] for role, chosen in found._asdict().items()},
        cells.notes,
    )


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
