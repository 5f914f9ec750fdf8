"""Observation times and error bars, as the likelihood and the simulator take them."""

import numpy as np

from carmajax.core.arrays import backend, is_traced
from carmajax.core.types import Array, ArrayLike, Scalar
from carmajax.core.validation import as_finite, as_real
from carmajax.linalg.masked import size_quantile

# Times come in clusters if the median step is less than this share of the mean one.
_CLUSTERED = 0.05


def as_times(t: ArrayLike | None, rows: int | None = None, name: str = "t") -> Array:
    """Finite numeric times of shape (n,)."""
    times = as_finite(t, name, (None,))
    if rows is not None and len(times) != rows:
        raise ValueError(f"{name} has {len(times)} times for {rows} rows; give one for each row")
    return times


def steps_between(sorted_times: Array) -> Array:
    """The time since the previous row, which is zero for the first."""
    return backend(sorted_times).diff(sorted_times, prepend=sorted_times[:1])


def as_errors(yerr: ArrayLike | None, shape: tuple[int, ...], seen: Array | None = None) -> Array:
    """Error standard deviations of shape (d,), if the same in each row, or (n, d).

    They may be NaN where nothing was `seen`. Traced negative ones become NaN.
    """
    rows, columns = shape
    errors = as_real(0.0 if yerr is None else yerr, "yerr")
    xp = backend(errors)
    if errors.shape == (rows,) == (columns,) and rows > 1:
        raise ValueError(f"yerr of shape {errors.shape} could mean rows or columns; give {shape}")
    if errors.shape in ((), (columns,)):
        errors = xp.broadcast_to(errors, (columns,))
    elif errors.shape in ((rows,), (rows, 1), shape):
        errors = xp.broadcast_to(errors.reshape(rows, -1), shape)
    else:
        raise ValueError(
            f"yerr must be one number, or have shape ({rows},), ({columns},) or {shape}; "
            f"got {errors.shape}"
        )
    if is_traced(errors, seen):
        return backend(errors, seen).where(errors < 0, np.nan, errors)
    wrong = ~(np.isfinite(errors) & (errors >= 0))
    if seen is not None and errors.ndim == 2:
        wrong &= seen
    if wrong.any():
        where = f" in row {np.argwhere(wrong)[0, 0]}" if errors.ndim == 2 else ""
        raise ValueError(
            f"yerr must be finite and not negative, but is {errors[wrong][0]}{where}; "
            "to leave a value out, set it to NaN in y"
        )
    return errors


def step_quantiles(times: Array) -> tuple[Scalar, Scalar]:
    """The tenth percentile and the median of the steps that are not zero; roughly, if traced."""
    steps = backend(times).diff(times)
    if is_traced(times):
        short, middle = (size_quantile(steps, steps > 0, x, 18) for x in (0.1, 0.5))
        return short, middle
    steps = np.sort(steps[steps > 0])
    return float(steps[len(steps) // 10]), float(steps[len(steps) // 2])


def visit_step(times: np.ndarray, scale: float) -> float:
    """The median step; where times come in tight clusters, one that suits a process's `scale`."""
    steps, usual = np.diff(times), float(step_quantiles(times)[1])
    if usual > _CLUSTERED * steps.mean():
        return usual
    between = np.median(steps[steps > 0.2 * steps.mean()])
    return float(max(usual, min(between, scale / 5)))
