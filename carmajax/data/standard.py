"""Observations in standard units, so that a fit does not depend on the user's."""

import numpy as np
from jaxtyping import Bool, Float

from carmajax.data.observations import Observations
from carmajax.data.sample import Sample
from carmajax.linalg.tables import ALL_LEVELS, BASE
from carmajax.models.coordinates import Rates, Units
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
        times = data.times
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


def _spread(deviations: Float[np.ndarray, " n"], robust: bool) -> float:
    spread = 1.4826 * np.median(abs(deviations)) if robust else 0.0
    return float(spread or np.sqrt(deviations @ deviations / len(deviations)))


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
    columns = [y if seen.all() else y[seen] for y, seen in zip(data.values.T, data.seen.T)]
    centre = np.where(centred, [(np.median if robust else np.mean)(y) for y in columns], centre)
    scale = np.array([_spread(y - middle, robust) for y, middle in zip(columns, centre)])
    values = (data.values - centre) / scale
    time = 1.0
    if continuous:
        changes = [_spread(np.diff(y), robust) / size for y, size in zip(columns, scale)]
        time = (data.step or step_quantiles(data.times)[1]) * float(
            np.clip(1 / max(changes), 1, 1e6)
        )
    times = (data.times - data.times[0]) / time
    step = None if data.step is None else data.step / time
    rates, levels = _rates(times, step, continuous)
    sample = Sample(values, times, (data.errors / scale) ** 2, regressors, step, rates, levels)
    return sample, Units(np.asarray(time), centre, scale)
