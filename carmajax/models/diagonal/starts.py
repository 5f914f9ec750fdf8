"""The global search for correlated CARMA series, which begins with each series alone."""

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Array
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.carma.starts import climb
from carmajax.models.diagonal.coordinates import DiagonalCoordinates
from carmajax.models.starts.search import Optima, Search


def combine(search: Search) -> Task[Optima]:
    coordinates, local = search.coordinates, search.local
    assert isinstance(coordinates, DiagonalCoordinates)
    chosen = search.guesses
    if search.starts is not None and search.starts <= len(chosen):
        return Optima((yield from local.race(chosen, len(chosen))))

    summaries, rng = search.summaries, np.random.default_rng(search.seed)
    single = CARMACoordinates(
        coordinates.rates, np.array([coordinates.p, coordinates.q]), coordinates.p, coordinates.q
    )
    slow, fast = 0.3 / summaries.span, 30 / summaries.short

    def row(z: np.ndarray) -> Array:
        # A root at the edge of the range would stay there, for the likelihood is flat in it.
        roots = (single.poles(z), np.roots(single.numerator(z)))
        poles, zeros = (-np.clip(np.abs(x.real), slow, fast) + 1j * x.imag for x in roots)
        return coordinates.row(poles, zeros, z[coordinates.p])

    def random_row() -> Array:
        poles, zeros = (summaries.random_roots(rng, k) for k in (coordinates.p, coordinates.q))
        return coordinates.row(poles, zeros, 0.0)

    rows = []
    for j in range(coordinates.series):
        optima = yield from climb(search.of_column(j, single))
        rows.append([row(s.z) for s in optima.solutions[:3]] or [random_row()])
    changes = np.diff(summaries.gridded[0], axis=0)
    correlation = 0.9 * np.nan_to_num(np.atleast_2d(np.corrcoef(changes.T)))
    np.fill_diagonal(correlation, 1.0)

    def start(rows: list[Array]) -> np.ndarray:
        return search.start(coordinates.point(rows, correlation))

    chosen.append(start([own[0] for own in rows]))
    # Correlated series often share their dynamics, which one noisy series may not show.
    others = [start([own[0]] * coordinates.series) for own in rows]
    for _ in range(search.starts or 2 * coordinates.p * coordinates.series):
        others.append(start([[*own, random_row()][rng.integers(len(own) + 1)] for own in rows]))
    if search.starts is not None:
        return Optima((yield from local.race((chosen + others)[: search.starts], search.starts)))
    found = yield from local.race(chosen, len(chosen))
    return Optima(
        local.ranked(found + (yield from local.race(others, coordinates.p + coordinates.series)))
    )
