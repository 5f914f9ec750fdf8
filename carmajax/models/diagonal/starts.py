"""The starts for correlated CARMA series, which come from the optima of each series alone."""

import numpy as np

from carmajax.core.types import Array
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.carma.starts import climb
from carmajax.models.diagonal.coordinates import DiagonalCoordinates
from carmajax.models.starts.proposals import Proposal, Proposals, Searched, Site


def combine(site: Site) -> Proposals:
    coordinates, chosen = site.coordinates, site.guesses
    assert isinstance(coordinates, DiagonalCoordinates)
    if site.starts is not None and site.starts <= len(chosen):
        yield Proposal(site, chosen)
        return Searched(site)
    summaries, rng = site.summaries, np.random.default_rng(site.seed)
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
        alone = yield from climb(site.of_column(j, single))
        rows.append([row(s.z) for s in alone.site.optima[:3]] or [random_row()])
    changes = np.diff(summaries.gridded[0], axis=0)
    correlation = 0.9 * np.nan_to_num(np.atleast_2d(np.corrcoef(changes.T)))
    np.fill_diagonal(correlation, 1.0)

    def start(rows: list[Array]) -> np.ndarray:
        return site.start(coordinates.point(rows, correlation))

    chosen.append(start([optima[0] for optima in rows]))
    # Correlated series often share their dynamics, which one noisy series may not show.
    others = [start([optima[0]] * coordinates.series) for optima in rows]
    for _ in range(site.starts or 2 * coordinates.p * coordinates.series):
        others.append(
            start([[*optima, random_row()][rng.integers(len(optima) + 1)] for optima in rows])
        )
    if site.starts is not None:
        yield Proposal(site, (chosen + others)[: site.starts])
    else:
        yield Proposal(site, chosen)
        yield Proposal(site, others, coordinates.p + coordinates.series)
    return Searched(site)
