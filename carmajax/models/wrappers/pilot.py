"""A first guess at the effect of inputs: regressions on them, smoothed at several rates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.models.sketch import Sketch

_RATES = 10


class Pilot(NamedTuple):
    rate: float
    gains: Float[np.ndarray, "q d"]
    sizes: Float[np.ndarray, " q"]  # the gains that give a response of unit spread


def smoothed_inputs(sketch: Sketch, rate: float) -> Float[np.ndarray, "n q"]:
    """Return first-order responses of unit gain at each row; for a rate of zero, the integrals."""
    from scipy.linalg import solve_banded

    assert (feed := sketch.feed) is not None
    lengths = np.asarray(feed.lengths if feed.which is None else feed.lengths[feed.which])
    kept = np.exp(-rate * lengths) * ~feed.first
    held, doses = (1 - kept, rate * kept) if rate else (lengths, kept)
    pushes = np.where(np.array(feed.impulses)[None], doses[:, None], held[:, None]) * feed.levels
    bands = np.stack([np.ones(len(kept)), -np.roll(kept, -1)])
    path = solve_banded((1, 0), bands, pushes, check_finite=False)
    return (
        path[feed.ends[:, 0]] + path[(feed.ends if feed.starts is None else feed.starts)[:, 0]]
    ) / 2


def _fitted(sketch: Sketch, column: int, design: np.ndarray, rate: float, wanders: bool) -> tuple:
    """Return the deviance and the gains, for the best of white, AR(1) and wandering errors."""
    rows = np.flatnonzero(sketch.seen[:, column])
    both = np.column_stack([np.ones(len(rows)), design[rows], sketch.values[rows, column]])
    members = np.cumsum(~sketch.follows)[rows]
    same, decays = np.diff(members) == 0, np.exp(-rate * np.diff(sketch.times[rows]))
    fits = []
    for memory in [1.0] if wanders else [0.0, decays[:, None], 1.0]:
        whitened = (both[1:] - memory * both[:-1])[same]
        gram = whitened.T @ whitened
        slopes = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-12)[0]
        rest = max(gram[-1, -1] - slopes @ gram[:-1, -1], 1e-14 * gram[-1, -1], 1e-300)
        fits.append((len(whitened) * np.log(rest), slopes[1:]))
    return min(fits, key=lambda x: x[0])


def pilot(sketch: Sketch, wanders: bool, integrates: bool) -> Pilot:
    """For a process that `wanders`, and a response that `integrates` the inputs."""
    rates = [0.0] if integrates else sketch.rate(np.linspace(-0.1, 0.95, _RATES)).tolist()
    used, pilots = sketch.seen.any(axis=1), []
    for rate in rates:
        design = smoothed_inputs(sketch, rate)
        spreads = np.maximum(design[used].std(axis=0), 1e-3 * abs(design[used]).max(axis=0))
        sizes = 1 / np.where(spreads > 0, spreads, 1.0)
        columns = range(sketch.seen.shape[1])
        deviances, gains = zip(
            *(_fitted(sketch, j, design * sizes, rate, wanders) for j in columns)
        )
        pilots.append(
            (sum(deviances), Pilot(rate, np.stack(gains, axis=1) * sizes[:, None], sizes))
        )
    return min(pilots, key=lambda x: x[0])[1]
