"""The global search for correlated CARMA series, which begins with each series alone."""

from collections.abc import Callable

import numpy as np

from carmajax.estimators.descent import Landscape
from carmajax.estimators.layout import Layout
from carmajax.estimators.optimiser import Solution
from carmajax.estimators.problem import Problem
from carmajax.estimators.starts import carma
from carmajax.estimators.starts.summaries import Summaries
from carmajax.estimators.tasks import Task
from carmajax.models.charts.carma import CARMAChart
from carmajax.models.charts.chart import Units
from carmajax.models.charts.diagonal import DiagonalChart


def _column(problem: Problem, chart: CARMAChart, j: int) -> Problem:
    layout, own = problem.layout, slice(j, j + 1)
    columns = len(layout.units.scale)
    units = Units(layout.units.time, layout.units.centre[own], layout.units.scale[own])
    return problem.replace(
        sample=problem.sample.part(columns=own),
        layout=Layout(chart, units, layout.regressor_centre, layout.regressor_scale, layout.jitter),
        extras=problem.extras[j::columns],
        free_extras=problem.free_extras[j::columns],
        guesses=(),
    )


def search(problem: Problem, landscape_of: Callable[[Problem], Landscape]) -> Task[list[Solution]]:
    """The optima, best first."""
    chart, landscape = problem.layout.chart, landscape_of(problem)
    assert isinstance(chart, DiagonalChart)
    chosen = [
        problem.start(problem.layout.chart.locate(guess, problem.layout.units))
        for guess in problem.guesses
    ]
    if problem.starts is not None and problem.starts <= len(chosen):
        return (yield from landscape.race(chosen, len(chosen)))

    summaries, rng = Summaries(problem.sample), np.random.default_rng(problem.seed)
    single = CARMAChart(chart.rates, np.array([chart.p, chart.q]), chart.p, chart.q)
    slow, fast = 0.3 / problem.sample.span, 30 / summaries.short

    def row(z: np.ndarray) -> np.ndarray:
        # A root at the edge of the range would stay there, for the likelihood is flat in it.
        roots = (single.poles(z), np.roots(single.numerator(z)))
        poles, zeros = (-np.clip(abs(x.real), slow, fast) + 1j * x.imag for x in roots)
        return chart.row(poles, zeros, z[chart.p])

    def random_row() -> np.ndarray:
        poles, zeros = (summaries.random_roots(rng, k) for k in (chart.p, chart.q))
        return chart.row(poles, zeros, 0.0)

    rows = []
    for j in range(chart.series):
        optima = yield from carma.search(_column(problem, single, j), landscape_of)
        rows.append([row(s.z) for s in optima[chart.p, chart.q][:3]] or [random_row()])
    changes = np.diff(summaries.gridded[0], axis=0)
    correlation = 0.9 * np.nan_to_num(np.atleast_2d(np.corrcoef(changes.T)))
    np.fill_diagonal(correlation, 1.0)

    def start(rows: list[np.ndarray]) -> np.ndarray:
        return problem.start(chart.coordinates(rows, correlation))

    chosen.append(start([own[0] for own in rows]))
    # Correlated series often share their dynamics, which one noisy series may not show.
    others = [start([own[0]] * chart.series) for own in rows]
    for _ in range(problem.starts or 2 * chart.p * chart.series):
        others.append(start([[*own, random_row()][rng.integers(len(own) + 1)] for own in rows]))
    if problem.starts is not None:
        return (yield from landscape.race((chosen + others)[: problem.starts], problem.starts))
    found = yield from landscape.race(chosen, len(chosen))
    return landscape.ranked(found + (yield from landscape.race(others, chart.p + chart.series)))
