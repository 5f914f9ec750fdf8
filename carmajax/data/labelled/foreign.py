"""Objects of xarray, polars and astropy, as those of NumPy and pandas. None of them is imported."""

from typing import Any

import numpy as np

_EPOCH = 2440587.5  # the Julian date of 1970-01-01


def library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_astropy_time(value: object) -> bool:
    """A `Time`, and not a `TimeDelta`."""
    return library(value) == "astropy" and hasattr(value, "jd1") and not hasattr(value, "to")


def _dates(time: Any, scale: str | None) -> np.ndarray:
    """On the clock of this time scale."""
    time = getattr(time, scale or time.scale)
    days, fraction = (np.atleast_1d(unmasked(x)) for x in (time.jd1 - _EPOCH, time.jd2))
    missing = np.isnan(days + fraction)
    days, fraction = np.where(missing, 0.0, [days, fraction])
    unit, ticks = ("ns", 86_400 * 10**9) if abs(days).max() < 1e5 else ("us", 86_400 * 10**6)
    whole = np.floor(days)
    counts = whole.astype(np.int64) * ticks + np.round((days - whole + fraction) * ticks).astype(
        int
    )
    return np.where(missing, np.array("NaT", f"M8[{unit}]"), counts.astype(f"M8[{unit}]"))


def unmasked(value: Any) -> np.ndarray:
    """A bare array, with NaN or None for what a mask hides."""
    mask = np.asarray(getattr(value, "mask", False))
    bare = np.asarray(getattr(value, "unmasked", value))
    if not mask.any():
        return bare
    return np.where(mask, np.nan if bare.dtype.kind in "fiub" else None, bare)  # type: ignore[arg-type]


def columns_of(table: Any) -> dict[str, Any] | None:
    """Those of another library's table; None for anything else."""
    kind = library(table), type(table).__name__
    if kind == ("polars", "DataFrame"):
        return table.to_dict()
    if kind == ("xarray", "Dataset"):
        return dict(table.data_vars)
    return dict(table.columns) if kind[0] == "astropy" and hasattr(table, "colnames") else None


def name_of(value: Any) -> str | None:
    if library(value) == "astropy":
        value = getattr(value, "info", None)
    name = getattr(value, "name", None) if library(value) != "jaxlib" else None
    return name if isinstance(name, str) and name else None


def is_timed(array: Any, dimension: str) -> bool:
    return dimension == "time" or array[dimension].dtype.kind in "Mm"


def _time_axis(array: Any) -> str | None:
    """The dimension that has dates or is called time, or else the first."""
    dated = [x for x in array.dims if is_timed(array, x)]
    return next(iter([*dated, *array.dims]), None)


def coordinate(value: Any) -> Any:
    """The times that an xarray holds, or None."""
    if library(value) != "xarray" or (axis := _time_axis(value)) is None:
        return None
    along = [x for x in value.coords.values() if x.dims == (axis,)]
    timed = [x for x in along if x.dtype.kind in "Mm" or x.name in ("time", "t")]
    return next(iter([*timed, *(x for x in along if x.name == axis)]), None)


def taken(value: Any, rows: np.ndarray) -> Any:
    """Return these rows of an xarray."""
    return value.isel({_time_axis(value): rows})


def native(value: Any, scale: str | None = None) -> Any:
    """The numbers or dates of another library's object, without units; anything else unchanged."""
    source = library(value)
    if source not in ("xarray", "polars", "astropy"):
        return value
    import pandas as pd

    if (columns := columns_of(value)) is not None:
        return pd.DataFrame({name: native(x, scale) for name, x in columns.items()})
    if source == "xarray":
        return value.transpose(_time_axis(value), ...).values if value.dims else value.values
    if source == "polars":
        zone, array = getattr(value.dtype, "time_zone", None), value.to_numpy()
        return pd.DatetimeIndex(array, tz="UTC").tz_convert(zone) if zone else array
    if is_astropy_time(value):
        return _dates(value, scale)
    return unmasked(value.jd if hasattr(value, "jd1") else value)
