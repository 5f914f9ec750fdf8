"""The amplitude and the phase that each cycle of a fit has in its data."""

import dataclasses

import numpy as np

from carmajax.core.types import Frame, Times
from carmajax.data.beyond.queries import Query, query_times
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.propagation import propagate
from carmajax.inference.smoothing import smoother
from carmajax.models.system import System


def _rotations(system: System) -> list[int]:
    """Return the first state of each pair that turns as a cycle does."""
    a = np.asarray(system.dynamics)
    return [
        i
        for i in range(len(a) - 1)
        if a[i, i + 1] == -a[i + 1, i] > 0 and a[i, i] == a[i + 1, i + 1]
    ]


def _state(fitted: FittedModel, query: Query) -> tuple[np.ndarray, np.ndarray]:
    data = dataclasses.replace(fitted.data, values=fitted.values)
    smoothed = smoother(
        fitted.system, fitted.spec.start, data, query, fitted.noise, kind="smoothed"
    )
    mean, cov = smoothed.states(True)
    return np.asarray(mean), np.asarray(cov)


def harmonics_of(fitted: FittedModel, t: Times | None) -> Frame:
    """See `Fit.harmonics`."""
    import pandas as pd

    system, data, estimate = fitted.system, fitted.data, fitted.estimate
    if not (firsts := _rotations(system)) or data.members is not None:
        raise ValueError("harmonics is for a fit with a cycle or a season, and not of a panel")
    fitted.require_build("the error of a phase")
    query = Query(data.times[:1], data.times[:1]) if t is None else query_times(data, [t])
    (mean,), (cov,) = _state(fitted, query)
    error = propagate(
        lambda x: _state(fitted.at(x), query)[0], estimate.params, estimate.cov, estimate.names
    )
    cov, rows = cov + error.cov[0], []
    for i in firsts:
        pair, loadings = slice(i, i + 2), np.asarray(system.observation)[:, i]
        (x, y), column = mean[pair], int(np.flatnonzero(loadings)[0])
        size = np.hypot(x, y) + 1e-300
        slopes = np.array([[x, y], [-y / size, x / size]]) / size
        spreads = np.sqrt(np.maximum((slopes @ cov[pair, pair] @ slopes.T).diagonal(), 0.0))
        part = next((x.name for x in system.parts or () if x.start <= i < x.stop), "process")
        period = 2 * np.pi / float(system.dynamics[i, i + 1])
        rows.append([part, column, period, size, spreads[0], np.arctan2(y, x), spreads[1]])
    titles = ["component", "series", "period", "amplitude", "amplitude_std", "phase", "phase_std"]
    table = pd.DataFrame(rows, columns=titles).set_index("component")
    return table if data.values.shape[1] > 1 else table.drop(columns="series")
