"""One or several columns as times or dates."""

import re
from collections.abc import Callable

import numpy as np

from carmajax.core.types import Index
from carmajax.files import values
from carmajax.files.columns import Column


def is_whole(x: np.ndarray, low: float, high: float) -> bool:
    x = x[~np.isnan(x)]
    return len(x) > 0 and bool(np.all((x == np.round(x)) & (low <= x) & (x <= high)))


def read_times(
    columns: list[Column], numbers: Callable[[Column], np.ndarray], date_order: str | None
) -> Index:
    """A pandas index of dates or numbers, with NaT or NaN for empty cells."""
    import pandas as pd

    first, cells = columns[0], columns[0].cells
    if first.kind == "clock":
        raise first.fault(0, "a time of day without a date; add the date, or give --time none")
    if first.kind == "number" and len(columns) == 1:
        x = numbers(first)
        if (
            is_whole(x, 10000101, 22001231)
            and is_whole(x % 100, 1, 31)
            and is_whole(x // 100 % 100, 1, 12)
        ):
            cells = [f"{c[:4]}-{c[4:6]}-{c[6:8]}" if c else "" for c in cells]
        elif (
            is_whole(x, 100001, 220012)
            and is_whole(x % 100, 1, 12)
            and np.nanmax(x) - np.nanmin(x) > 12
        ):
            cells = [f"{c[:4]}-{c[4:6]}" if c else "" for c in cells]
        elif (
            re.search("dat(e|um)", first.key)
            and "julian" not in first.key
            and is_whole(x, 3000, 80000)
        ):
            return pd.Timestamp("1899-12-30") + pd.to_timedelta(
                x, unit="D"
            )  # a spreadsheet's day numbers
        else:
            return pd.Index(x)
    elif first.kind == "number":
        parts = [
            ["" if np.isnan(v) else f"{v:02.0f}" for v in numbers(c)]
            if c.kind == "number"
            else c.cells
            for c in columns
        ]
        quarterly = columns[1].key == "quarter"
        if columns[1].kind == "text" and not quarterly:
            form = "{} {} {}"[: 3 * len(parts) - 1]
        else:
            form = (
                "{}Q{}"
                if quarterly
                else ("{}-{}", "{}-{}-{}", "{}-{}-{} {}:00", "{}-{}-{} {}:{}")[
                    min(len(parts), 5) - 2
                ]
            )
        cells = [
            form.format(*row).replace("Q0", "Q").replace("QQ", "Q") if any(row) else ""
            for row in zip(*parts)
        ]
    elif len(columns) > 1:
        cells = [
            f"{day} {clock}".strip()
            for day, clock in zip((re.sub(r"T00:00:00$", "", c) for c in cells), columns[1].cells)
        ]
    if not any(map(values.is_date, cells[:200])):
        raise first.fault(0, "not a date or a number; write dates like 2024-01-31")
    dates = values.to_dates(cells, date_order)
    wrong = np.flatnonzero(dates.isna() & np.array([bool(cell) for cell in cells]))
    if len(wrong):
        raise first.fault(wrong[0], "not a date like the others; correct it, or check --date-order")
    return dates
