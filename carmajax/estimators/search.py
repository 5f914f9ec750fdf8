"""The global search, for any objective and any family of models."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from carmajax.estimators.descent import SAME, Landscape
from carmajax.estimators.optimiser import Objective, Solution
from carmajax.estimators.problem import Problem
from carmajax.estimators.starts import carma, diagonal, mcarma
from carmajax.estimators.tasks import Task
from carmajax.models.charts.carma import CARMAChart
from carmajax.models.charts.diagonal import DiagonalChart
from carmajax.models.charts.mcarma import MCARMAChart

# An estimator's objective, as a function of the problem, for searches also pose smaller ones.
LandscapeOf = Callable[[Problem], Landscape]


class Found(NamedTuple):
    optima: list[Solution]  # best first
    # Twice the log-likelihood gained over the CARMA model with one pole and one zero fewer.
    gain_over_cancelled: float = np.inf


def tamed(value: Float[Array, ""], columns: int) -> Float[Array, ""]:
    """An increasing map that leaves alone whatever fits standardised data as well as white noise.

    A poor start can have an astronomic objective, which Newton steps would wear down only by one
    power of e at a time.
    """
    excess = value - 2.0 * columns
    return jnp.where(excess > 0, 2.0 * columns + jnp.log1p(jnp.maximum(excess, 0.0)), value)


def landscape(problem: Problem, objective: Objective, data: object) -> Landscape:
    """The landscape of `objective(z, (layout, data))`, which is an average over the rows."""
    chart = problem.layout.chart

    def admissible(z: np.ndarray) -> bool:
        return isinstance(chart, CARMAChart | DiagonalChart) or not is_aliased(problem, z)

    return Landscape(
        objective,
        (problem.layout, data),
        problem.sample.nobs,
        problem.scales,
        problem.optimizer,
        admissible,
    )


def is_aliased(problem: Problem, z: np.ndarray) -> bool:
    """Whether a pole oscillates faster than the sampling grid can show, or z is no valid model."""
    try:
        return bool(abs(problem.layout.poles(z).imag).max() > problem.sample.rates.nyquist)
    except ValueError:
        return True


def found_at(orders: dict[carma.Order, list[Solution]], order: carma.Order, count: int) -> Found:
    """One order's optima among those of a CARMA search over `count` rows."""
    optima, smaller = orders[order], orders.get((order[0] - 1, order[1] - 1))
    if not optima or not smaller:
        return Found(optima)
    return Found(optima, 2 * count * float(smaller[0].value - optima[0].value))


def search(problem: Problem, landscape_of: LandscapeOf) -> Task[Found]:
    """Optima to a loose tolerance."""
    chart, own = problem.layout.chart, landscape_of(problem)
    if isinstance(chart, CARMAChart):
        orders = yield from carma.search(problem, landscape_of)
        return found_at(orders, (chart.p, chart.q), own.count)
    if isinstance(chart, MCARMAChart):
        return Found((yield from mcarma.search(problem, own)))
    if isinstance(chart, DiagonalChart):
        return Found((yield from diagonal.search(problem, landscape_of)))
    return Found((yield from _search_natural(problem, landscape_of)))


def _search_natural(problem: Problem, landscape_of: LandscapeOf) -> Task[list[Solution]]:
    """Start from the user's values, the optima without constraints, and random changes of both."""
    chart, own = problem.layout.chart, landscape_of(problem)
    centres = [
        problem.start(chart.locate(guess, problem.layout.units)) for guess in problem.guesses
    ]
    if problem.family is not None and (problem.starts or np.inf) > len(centres):
        relaxed = problem.with_chart(problem.family)
        for solution in (yield from search(relaxed, landscape_of)).optima[:4]:
            z = relaxed.layout.canonical(solution.z)
            centres.append(problem.start(np.asarray(relaxed.layout.params(z))[: chart.size], z))
    if not centres:
        return []
    for i, name in enumerate(problem.names[: chart.size]):
        for z in centres:
            z[i] = problem.fixed.get(name or "", z[i])
    found = yield from own.race(centres[: problem.starts], len(centres))
    wanted = 8 + 2 * chart.size if problem.starts is None else problem.starts - len(centres)
    if wanted <= 0 and (found or problem.family is None):
        return found

    rng, wanted = np.random.default_rng(problem.seed), max(wanted, 1)
    centres += [solution.z for solution in found[:1]]
    candidates = []
    for i in range((4 if found else 40) * wanted):
        z, spread = centres[i % len(centres)].copy(), rng.choice([0.3, 1.0, 2.0])
        scales = chart.scales(z[: chart.size])
        factors, shifts = spread * rng.normal(size=(2, chart.size)) * (scales > 0)
        z[: chart.size] *= np.exp(factors)
        z[: chart.size] += shifts * scales * (rng.random(chart.size) < 0.25)
        candidates.append(z)
    candidates = yield from own.screen(candidates, wanted)
    finalists = max(4, wanted // 3) if problem.starts is None else wanted
    others = yield from own.race(candidates, finalists)
    # An equivalent optimum, such as one with other signs, must not displace the user's own.
    return own.ranked(found + [x for x in others if abs(own.gain([x], found)) > SAME])
