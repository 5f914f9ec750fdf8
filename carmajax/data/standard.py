"""Observations in standard units, so that a fit does not depend on the user's."""

import numpy as np
from jaxtyping import Bool, Float

from carmajax.data.observations import Observations
from carmajax.estimators.problem import Sample, step_quantiles
from carmajax.linalg.tables import ALL_LEVELS, BASE
from carmajax.models.charts.chart import Rates, Units


class TooFewObservations(ValueError):
    """The data are too short for this many parameters."""


def require_informative(data: Observations, parameters: int, noise: bool) -> None:
    """Refuse data to which no stationary model with this many free parameters can be fitted."""
    seen = data.seen
    counts = seen.sum(axis=0)
    needed = max(parameters + 2, 6 * len(counts))
    if counts.sum() < needed:
        raise TooFewObservations(
            f"too few observations: y has {counts.sum()} value(s), and fitting {parameters} "
            f"parameters needs at least {needed}"
        )
    for column, values in enumerate(data.values.T):
        label, present = data.column_label(column), seen[:, column]
        if np.count_nonzero(np.diff(data.times[present])) < 2:
            raise ValueError(f"too few observations: {label} has values at fewer than 3 times")
        values = values[present]
        if np.ptp(values) <= 4 * np.finfo(float).eps * abs(values).max():
            raise ValueError(f"{label} is constant, so it has no dynamics to fit")
        if not 1e-140 < np.ptp(values) < 1e140:
            raise ValueError(f"the variance of {label} is beyond the range of float64; rescale it")
    whole = data.values[seen.all(axis=1)] if len(counts) > 1 else np.empty((0, 1))
    if len(whole) > len(counts) + 1 and not noise and np.ptp(whole, axis=0).all():
        sizes, vectors = np.linalg.eigh(np.corrcoef(whole.T))
        if sizes[0] < 1e-13:
            labels = [data.column_label(int(j)) for j in np.flatnonzero(abs(vectors[:, 0]) > 1e-6)]
            raise ValueError(
                f"the columns are linearly dependent (collinear): {labels[-1]} is a combination "
                f"of {', '.join(labels[:-1])}; drop one of them"
            )


def _grid_step(times: np.ndarray) -> float | None:
    """The shortest step, if all the times lie on a grid of that step."""
    steps = np.diff(times)
    shortest = steps[steps > 0].min()
    multiples = steps / shortest
    return float(shortest) if abs(multiples - np.round(multiples)).max() < 1e-6 else None


def _rates(times: np.ndarray, step: float | None, continuous: bool) -> tuple[Rates, int]:
    """The range of poles to search, and the table digits that cover it."""
    slowest = 1e-4 / (times[-1] - times[0])
    if step is not None:
        grid, fastest, levels = step, 1e6 / step, ALL_LEVELS
    else:
        short, longest = step_quantiles(times)[0], np.diff(times).max()
        grid = _grid_step(times)  # type: ignore[assignment]
        # The factor 32 allows for the Taylor step and for the bound on the rates.
        levels = int(np.clip(np.ceil(np.log(32e2 * longest / short) / np.log(BASE)), 3, ALL_LEVELS))
        fastest = min(BASE**levels / (32 * longest), 1e6 / short)
    nyquist = np.pi / grid if grid and continuous else fastest
    return Rates(*np.array([slowest, fastest, min(nyquist, fastest)])), levels


def _spread(deviations: np.ndarray, robust: bool) -> np.ndarray:
    if not robust:
        return np.sqrt(np.nanmean(deviations**2, axis=0))
    spread = 1.4826 * np.nanmedian(abs(deviations), axis=0)
    return np.where(spread > 0, spread, _spread(deviations, robust=False))


def standardise(
    data: Observations,
    centre: Float[np.ndarray, " d"],
    centred: Bool[np.ndarray, " d"],
    regressors: Float[np.ndarray, "n k"] | None,
    *,
    continuous: bool,
    robust: bool = False,
) -> tuple[Sample, Units]:
    """Data of unit spread, in a time unit over which they change by about that much.

    A column is measured from its own average where `centred`, and otherwise from `centre`.
    """
    centre = np.where(
        centred, (np.nanmedian if robust else np.nanmean)(data.values, axis=0), centre
    )
    scale = _spread(data.values - centre, robust)
    values = (data.values - centre) / scale
    time = 1.0
    if continuous:
        changes = [_spread(np.diff(y[~np.isnan(y)]), robust) for y in values.T]
        time = (data.step or step_quantiles(data.times)[1]) * float(
            np.clip(1 / max(changes), 1, 1e6)
        )
    times = (data.times - data.times[0]) / time
    step = None if data.step is None else data.step / time
    rates, levels = _rates(times, step, continuous)
    sample = Sample(values, times, (data.errors / scale) ** 2, regressors, step, rates, levels)
    return sample, Units(np.asarray(time), centre, scale)
