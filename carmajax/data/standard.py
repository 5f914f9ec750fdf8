"""Observations in standard units, so that a fit does not depend on the user's."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, constant
from carmajax.core.types import Array, Scalar
from carmajax.data.observations import Observations
from carmajax.data.reach import reach
from carmajax.data.rows import Rows
from carmajax.data.sample import Padding, Sample
from carmajax.likelihood.series import Exposure
from carmajax.linalg import masked
from carmajax.models.cadence import Units
from carmajax.models.times import step_quantiles


class TooFewObservations(ValueError):
    """The data are too short for this many parameters."""


def require_informative(data: Observations, parameters: int, noise: bool) -> None:
    """Refuse data to which no stationary model with this many free parameters can be fitted."""
    seen = data.seen
    counts = np.array([np.count_nonzero(column) for column in seen.T])
    needed = max(parameters + 2, 6 * len(counts))
    if counts.sum() < needed:
        raise TooFewObservations(
            f"too few observations: y has {counts.sum()} value(s), and fitting {parameters} "
            f"parameters needs at least {needed}"
        )
    for column, values in enumerate(data.values.T):
        label, present = data.column_label(column), seen[:, column]
        times = data.axis
        if counts[column] < len(values):
            times, values = times[present], values[present]
        if len(times) < 3 or not np.any((times[0] < times) & (times < times[-1])):
            raise ValueError(f"too few observations: {label} has values at fewer than 3 times")
        low, high = values.min(), values.max()
        if high - low <= 4 * np.finfo(float).eps * max(-low, high):
            raise ValueError(f"{label} is constant, so it has no dynamics to fit")
        if not 1e-140 < high - low < 1e140:
            raise ValueError(f"the variance of {label} is beyond the range of float64; rescale it")
    if len(counts) > 1 and not noise:
        _require_independent(data)


def _require_independent(data: Observations) -> None:
    complete = data.seen.all()
    whole = np.ascontiguousarray(
        (data.values if complete else data.values[data.seen.all(axis=1)]).T
    )
    if whole.shape[1] <= len(whole) + 1 or not _null_direction(whole).any():
        return
    # One wild row, which a robust fit is there to bear, makes any columns look dependent.
    gaps = abs(whole - np.median(whole, axis=1, keepdims=True))
    typical = np.median(gaps, axis=1, keepdims=True)
    null = _null_direction(whole[:, ((gaps <= 1e3 * typical) | (typical == 0)).all(axis=0)])
    if null.any():
        labels = [data.column_label(int(j)) for j in np.flatnonzero(abs(null) > 1e-6)]
        raise ValueError(
            f"the columns are linearly dependent (collinear): {labels[-1]} is a combination "
            f"of {', '.join(labels[:-1])}; drop one of them"
        )


def _null_direction(columns: Float[np.ndarray, "d n"]) -> Float[np.ndarray, " d"]:
    """Weights with which the standardised columns cancel, or zeros if there are none."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    gram = centred @ centred.T
    lengths = np.sqrt(gram.diagonal())
    if not lengths.all():
        return np.zeros(len(columns))
    sizes, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return vectors[:, 0] * (sizes[0] < 1e-13)


def is_informative(data: Rows, parameters: int, jitter: bool) -> Bool[Array, ""]:
    """`require_informative` and `require_distinct_times` for traced rows."""
    seen, times = data.seen, data.times[:, None]
    low, high = (f(data.values, axis=0) for f in (jnp.nanmin, jnp.nanmax))
    first, last = jnp.where(seen, times, np.inf).min(0), jnp.where(seen, times, -np.inf).max(0)
    valid = jnp.any(seen & (first[None] < times) & (times < last[None]), axis=0)
    valid &= high - low > 4 * np.finfo(float).eps * jnp.maximum(-low, high)
    valid &= (high - low > 1e-140) & (high - low < 1e140) & jnp.isfinite(times).all()
    if data.step is None and not jitter and data.exposure is None:
        exact = seen & (data.errors == 0) if data.errors.ndim == 2 else seen
        repeated = jnp.any(exact[1:] & exact[:-1] & (times[1:] == times[:-1]), axis=0)
        valid &= ~(repeated if data.errors.ndim == 2 else repeated & (data.errors == 0))
    return valid.all() & (seen.sum() >= max(parameters + 2, 6 * seen.shape[1]))


def _spread(deviations: Float[Array, " n"], kept: Bool[Array, " n"], robust: bool) -> Scalar:
    xp = backend(deviations)
    plain = xp.sqrt(masked.mean(deviations**2, kept))
    spread = 1.4826 * masked.median(xp.abs(deviations), kept, 28) if robust else 0.0
    return xp.where(spread > 0, spread, plain)


def standardise(
    data: Observations | Rows,
    centre: Float[np.ndarray, " d"],
    centred: Bool[np.ndarray, " d"],
    regressors: Float[Array, "n k"] | None,
    *,
    continuous: bool,
    robust: bool = False,
    oscillates: bool = False,
    periods: tuple[float, float] | None = None,
    unfolded: bool = False,
    exposure: Exposure | None = None,
) -> tuple[Sample, Units]:
    """Data of unit spread, in a time unit over which they change by about that much.

    A column is measured from its own average where `centred`, and otherwise from `centre`. The
    estimates do not depend on the units, so these have no derivative.
    """
    xp, padding = backend(data.values), None
    axis = data.times if isinstance(data, Rows) else data.axis
    values, times, step = constant((data.values, axis, data.step))
    if isinstance(data, Rows):
        padding = Padding(data.count, data.gapless, data.noisy)
    middles, scales, changes = [], [], []
    for y, seen, given, is_centred in zip(values.T, data.seen.T, centre, centred):
        y, kept = (y, seen) if padding and padding.gapless else masked.compacted(y, seen)
        middles.append((masked.median if robust else masked.mean)(y, kept) if is_centred else given)
        scales.append(_spread(y - middles[-1], kept, robust))
        changes.append(_spread(xp.diff(y), kept[1:], robust) / scales[-1])
    middle, scale = xp.stack(middles), xp.stack(scales)
    spacing = step_quantiles(times) if step is None else (step, step)
    time = spacing[1] * xp.clip(1 / xp.stack(changes).max(), 1, 1e6) if continuous else 1.0
    spacing = (spacing[0] / time, spacing[1] / time)
    fixed = None if step is None else step / time
    asked = periods and (periods[0] / time, periods[1] / time)
    elapsed = (times - times[0]) / time
    rates, band, levels = reach(elapsed, fixed, spacing[0], oscillates, asked, unfolded)
    sample = Sample(
        (data.values - middle[None]) / scale[None],
        (axis - axis[0]) / time,
        (data.errors / scale.reshape((1,) * (data.errors.ndim - 1) + (-1,))) ** 2,
        regressors,
        None if data.step is None else data.step / time,
        spacing,
        rates if continuous else rates._replace(nyquist=rates.fastest),
        band,
        levels,
        padding,
        continuous,
        oscillates=oscillates,
        exposure=exposure and exposure._replace(schedule=exposure.schedule.scaled(time)),
    )
    return sample, Units(xp.asarray(time), middle, scale)
