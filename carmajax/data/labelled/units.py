"""Units of time and of values."""

import sys
from typing import Any, NamedTuple

import numpy as np

from carmajax.core.validation import as_choice
from carmajax.data.labelled import foreign

# Beside days, a year is the Julian one, and a month is its twelfth.
DAYS = {
    "year": 365.25,
    "quarter": 365.25 / 4,
    "month": 365.25 / 12,
    "week": 7.0,
    "day": 1.0,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86400,
}
_SHORT = {"yr": "year", "wk": "week", "d": "day", "h": "hour", "hr": "hour", "min": "minute"}
_SHORT |= {"s": "second", "sec": "second"}


class Captions(NamedTuple):
    """What the data's own objects said of them."""

    value: str | None = None  # the name of the values, where no column has it
    units: tuple[str | None, ...] = ()  # of each column, or one for all
    time: str | None = None  # the name of the times
    scale: str | None = None  # astropy's time scale

    def unit(self, column: int) -> str | None:
        return self.units[column % len(self.units)] if self.units else None


def as_time_unit(name: object) -> str | None:
    return None if name is None else as_choice(name, "time_unit", DAYS)


def unit_of(value: Any) -> str | None:
    """That of an astropy quantity or column, or of an xarray's attributes."""
    library = foreign.library(value)
    if library == "xarray":
        return str(value.attrs.get("units", "")) or None
    if library == "astropy" and getattr(value, "unit", None) is not None:
        return str(value.unit) or None
    return None


def factor(given: str | None, wanted: str | None, name: str, difference: bool = False) -> float:
    """From one unit to another; one unless both are known."""
    if given is None or wanted is None or given == wanted:
        return 1.0
    if units := sys.modules.get("astropy.units"):
        try:
            old, new = (units.Unit(x) for x in (given, wanted))
            if difference:  # the error of an AB magnitude is in plain magnitudes
                old, new = (getattr(x, "function_unit", x) for x in (old, new))
            if old.to(new, 0.0) == 0:
                return float(old.to(new))
        except ValueError:
            pass
    raise ValueError(f"{name} is in {given}, but is needed in {wanted}; convert it")


def named_time_unit(unit: str) -> str | None:
    """Return our name for a unit of time as astropy or a data file spells it, if it has one."""
    name = _SHORT.get(unit, unit.lower().removesuffix("s"))
    return name if name in DAYS else None


def state_index_unit(table: Any, unit: str) -> None:
    """Note on a pandas object that its index counts in this unit."""
    table.attrs["index_unit"] = [unit, float(table.index.min()), float(table.index.max())]


def index_unit(table: Any, times: Any) -> str | None:
    """Return the unit so noted, if these times are that index and it has not been rescaled."""
    noted = foreign.library(table) == "pandas" and getattr(table, "attrs", {}).get("index_unit")
    if not noted or times is not table.index:
        return None
    return noted[0] if noted[1:] == [times.min(), times.max()] else None


def length_in_days(unit: str) -> float | None:
    """Of a unit as astropy or a data file spells it; None if it is no unit of time."""
    if name := named_time_unit(unit):
        return DAYS[name]
    try:
        return factor(unit, "d", "")
    except ValueError:
        return None


def counted(numbers: np.ndarray, days: float, unit: str | None) -> tuple[np.ndarray, str]:
    """Times that count in so many days, in `unit`; by default their own, or else in seconds."""
    same = [name for name, length in DAYS.items() if abs(days / length - 1) < 1e-12]
    unit = unit or (same[0] if same else "second" if days < 1 else "year")
    return (numbers if unit in same else numbers * (days / DAYS[unit])), unit
