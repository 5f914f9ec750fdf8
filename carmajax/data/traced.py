"""Data that may be traced, as the filters take them."""

import dataclasses
from collections.abc import Sized
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from carmajax.core.arrays import backend, is_traced
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array, ArrayLike, Times
from carmajax.core.validation import as_real
from carmajax.data import inputs
from carmajax.data.clock import Clock, read_clock
from carmajax.data.observations import Observations, observe, require_distinct_times
from carmajax.data.rows import Rows, arranged, rows_of
from carmajax.data.slopes import with_slopes
from carmajax.data.windows import window_rows
from carmajax.likelihood.series import Series, make_series
from carmajax.models.system import System, require_whole_steps
from carmajax.models.times import as_errors, steps_between


def traced_series(y: ArrayLike, clock: Clock, yerr: ArrayLike | None) -> Series:
    values, (step, times, *_) = inputs.as_values(y)[0], clock
    seen = ~backend(values).isnan(values)
    errors = as_errors(inputs.errors_of(yerr, y), values.shape, seen)
    if times is not None:
        if is_traced(times):
            fixed = lax.stop_gradient(times)
            in_order = jnp.all(jnp.diff(fixed) >= 0)
            order = lax.cond(
                in_order, lambda: jnp.arange(len(fixed)), lambda: fixed.argsort().astype(int)
            )
            values, errors = jnp.asarray(values), jnp.asarray(errors)
        else:
            order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
        errors = errors[order] if errors.ndim == 2 else errors
        regular = None if is_traced(times) else inputs.regular_step(times)
        step = steps_between(times) if regular is None else np.asarray(regular)
    if is_traced(errors) and errors.ndim == 2:
        # Masked before squaring, or a NaN beside a missing value would reach the gradient.
        errors = jnp.where(jnp.isnan(values), 0.0, errors)
    assert step is not None
    return make_series(values, step, errors**2)


def traced_rows(
    y: ArrayLike, dt: ArrayLike | None, t: Times | None, yerr: ArrayLike | None
) -> Rows:
    """For a compiled fit. What is concrete is checked, but for NaN where it may be padding."""
    values, _ = inputs.as_values(y)
    times: Array | None
    if t is not None and not is_traced(t) and np.asarray(t).dtype.kind == "f" and np.isnan(t).any():
        read_clock(y, len(values), dt, np.nan_to_num(np.asarray(t)))
        step, times = None, as_real(inputs.plain(t, "t"), "t")
    else:
        step, times, *_ = read_clock(y, len(values), dt, t)
        step = step if times is None else None
        if times is not None and not is_traced(times) and (even := inputs.regular_step(times)):
            step, times = np.asarray(even), None
    seen = ~backend(values).isnan(values)
    errors = as_errors(inputs.errors_of(yerr, y), values.shape, seen)
    given = yerr is not None and (is_traced(yerr) or not np.all(np.asarray(yerr) == 0))
    return arranged(values, times, step, errors, given)


def exposed_rows(y: ArrayLike, yerr: ArrayLike | None, **placing: Any) -> Rows:
    """For traced values and error bars in concrete windows, or of the members of a panel."""
    values = inputs.as_values(y)[0]
    design = blank_design(values.shape[1], len(values), **placing)
    seen = ~backend(values).isnan(values)
    errors = as_errors(inputs.errors_of(yerr, y), values.shape, seen)
    if errors.ndim == 2:
        errors = design.in_time_order(jnp.where(seen, errors, 0.0))
        errors = jnp.pad(errors, ((0, padded_length(len(errors)) - len(errors)), (0, 0)))
    rows = rows_of(design).with_values(design.in_time_order(values))
    return dataclasses.replace(rows, errors=errors, gapless=False)


def blank_design(
    columns: int, rows: int | None, slopes: tuple[str, ...] = (), **placing: Any
) -> Observations:
    """Zeros in these windows, or for these members."""
    if is_traced([placing.get("t"), placing.get("dt")]):
        raise TypeError("with window, group or inputs, t and dt must be concrete")
    window, group = placing.get("window"), placing.get("group")
    if rows is None:
        rows = len(group) if isinstance(group, Sized) else 0
        rows = rows if window is None else window_rows(window)
    if not rows:
        raise ValueError("window or group must have an entry for each row, and at least one")
    return with_slopes(observe(np.zeros((rows, columns)), **placing), slopes)


def unpadded(
    y: ArrayLike, dt: ArrayLike | None, t: Times | None, yerr: ArrayLike | None
) -> Observations:
    """Concrete data without their trailing rows of NaN."""
    values, _ = inputs.as_values(y)
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(present) and present[-1] + 1 < len(values):

        def head(x: Any) -> Any:
            by_row = np.shape(x)[:1] == values.shape[:1]
            return getattr(x, "iloc", x)[: present[-1] + 1] if by_row else x

        y, t, yerr = map(head, (y, t, yerr))
    return observe(y, dt, t, yerr)


def _design_rows(yerr: ArrayLike | None, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Zeros, or NaN where `yerr` is NaN or inf; and the error bars."""
    given = as_real(0.0 if yerr is None else inputs.plain(yerr, "yerr"), "yerr")
    xp = backend(given)
    absent = xp.isnan(given) | (given == np.inf)
    errors = xp.broadcast_to(as_errors(xp.where(absent, 0.0, given), shape), shape)
    return xp.where(xp.broadcast_to(as_errors(1.0 * absent, shape), shape) > 0, np.nan, 0.0), errors


def placed_design(system: System, yerr: ArrayLike | None, trend: bool, **placing: Any) -> Series:
    """`design_series` in windows, for a panel, or with regressors."""
    is_plain = placing["window"] is None and placing["group"] is None
    design = blank_design(len(system.mean), np.size(placing["t"]) if is_plain else None, **placing)
    values, errors = _design_rows(yerr, design.values.shape)  # type: ignore[arg-type]
    if not is_traced(values):
        without_slopes = {name: x for name, x in placing.items() if name != "slopes"}
        require_distinct_times(observe(values, yerr=errors, **without_slopes))
    return with_design(exposed_rows(values, errors, **placing).series(), design.design(trend))


def with_design(series: Series, design: np.ndarray) -> Series:
    """Return the series with these regressors, if there are any."""
    padded = np.pad(design, ((0, len(series.seen) - len(design)), (0, 0)))
    return series.replace(regressors=padded) if design.size else series


def design_series(system: System, dt: ArrayLike | None, t: Times, yerr: ArrayLike | None) -> Series:
    """Times and error bars without values. NaN or inf in `yerr` marks what is not observed."""
    if np.ndim(t) != 1 or not np.size(t):
        raise ValueError(f"t must hold at least one time and have shape (n,), got {np.shape(t)}")
    shape = (np.size(t), len(system.observation))
    times = read_clock(None, np.size(t), dt, t).times
    assert times is not None
    values, errors = _design_rows(yerr, shape)
    xp = backend(times, values)
    order = xp.argsort(times, stable=True)
    times, values, errors = (xp.asarray(x)[order] for x in (times, values, errors))
    if xp is np:
        require_distinct_times(Observations(values, times, errors, None, order))
    require_whole_steps(system, steps_between(times), "t")
    return make_series(values, steps_between(times), errors**2)
