"""The rates and frequencies that a set of times can tell apart."""

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.types import Array, Scalar
from carmajax.data.rows import LEVELS
from carmajax.linalg.tables import ALL_LEVELS, BASE
from carmajax.models.cadence import Band, Rates
from carmajax.models.lines import MOST_CYCLES, usual_cycles

# By default periods are sought down to a short step over this.
_FINER = 15
# Steps this close to whole ones, in root mean square, move an alias by under 0.2 radians.
_NEAR, _EXACT = 0.045, 1e-6


def _grid(steps: Float[Array, " m"], short: Scalar) -> tuple[Array, np.ndarray]:
    """The Nyquist frequency of the coarsest grid near the times, or inf, and their distance."""
    xp, steps = backend(steps, short), steps[:: 1 + len(steps) // 4096, None]
    grids = short / np.arange(1.0, 2 * _FINER + 1)[None]
    # Short steps settle the spacing well enough to count the longer ones.
    for reach in (1.3, 4.0, 30.0, np.inf):
        counts = xp.round(steps / grids) * (steps < reach * short)
        grids = (steps * (counts > 0)).sum(axis=0, keepdims=True) / counts.sum(axis=0)[None]
    offsets = steps / grids - xp.round(steps / grids)
    distances = xp.sqrt((offsets**2).sum(axis=0) / (steps > 0).sum())
    # Fewer steps lie near some grid by chance.
    near = distances < xp.where((steps > 0).sum() > 15, _NEAR, _EXACT)
    return xp.where(near.any(), np.pi / grids[0, near.argmax()], np.inf), distances[near.argmax()]


def _asked(periods: tuple[float, float], span: float) -> tuple[float, float]:
    if span / periods[0] > MOST_CYCLES:
        raise ValueError(
            f"the shortest of periods fits {span / periods[0]:.3g} times into the data, and at "
            f"most {MOST_CYCLES:,} cycles are searched; give a longer one"
        )
    return max(2 * np.pi / periods[1], 1e-300), 2 * np.pi / periods[0]


def _rates(times: Array, step: Scalar | None, short: Scalar) -> tuple[Rates, int]:
    """The range of poles, and the table digits that cover it."""
    xp, slowest = backend(times), 1e-4 / (times[-1] - times[0])
    if step is not None:
        return Rates(slowest, 1e6 / step, np.pi / step), ALL_LEVELS
    steps, most = xp.diff(times), LEVELS if is_traced(times) else ALL_LEVELS
    shortest, longest = xp.where(steps > 0, steps, np.inf).min(), steps.max()
    on_grid = abs(steps / shortest - xp.round(steps / shortest)).max() < _EXACT
    # The factor 32 allows for the Taylor step and for the bound on the rates.
    digits = xp.clip(xp.ceil(xp.log(32e2 * longest / short) / np.log(BASE)), 3, most)
    fastest = xp.minimum(float(BASE) ** digits / (32 * longest), 1e6 / short)
    nyquist = xp.where(on_grid, np.pi / shortest, np.inf)
    return Rates(slowest, fastest, nyquist), most if is_traced(times) else int(digits)


def reach(
    times: Float[Array, " n"],
    step: Scalar | None,
    short: Scalar,
    oscillates: bool,
    periods: tuple[float, float] | None,
    unfolded: bool,
) -> tuple[Rates, Band, int]:
    """In standard units.

    Unless `unfolded`, poles keep below the limit of a grid near the times. The band goes beyond
    it if they are not exactly on it, so that a fit can tell whether to look there.
    """
    xp, span = backend(times), times[-1] - times[0]
    lowest, highest = 0.0, 2 * np.pi * xp.minimum(_FINER / short, usual_cycles(len(times)) / span)
    if periods is not None:
        lowest, highest = _asked(periods, float(span))
    rates, levels = _rates(
        times, step, short if periods is None else min(short, _FINER * periods[0])
    )
    fold, distance = rates.nyquist, np.zeros(())
    if step is None and oscillates:
        fold, distance = _grid(xp.diff(times), short)
        fold = xp.minimum(fold, rates.nyquist)
    if unfolded:
        fold = rates.nyquist
    highest = xp.minimum(highest, 0.98 * rates.fastest)
    # Two zones of a grid hold an alias of every frequency, wherever the band begins.
    limit = fold if periods is None else min(fold * (np.floor(lowest / fold) + 2), highest)
    exact = limit if step is not None else xp.minimum(highest, limit)
    highest = xp.where(distance > _EXACT, highest, exact)
    rates = rates._replace(nyquist=xp.minimum(limit, rates.fastest))
    return Rates(*map(xp.asarray, rates)), Band(*map(xp.asarray, (lowest, highest, fold))), levels
