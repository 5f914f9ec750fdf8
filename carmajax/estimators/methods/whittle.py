"""The Whittle and adjusted Whittle estimators (Fasen-Hartmann and Mayer 2022)."""

import dataclasses

import numpy as np

from carmajax.core.arrays import namespace
from carmajax.core.compiled import compiled
from carmajax.core.sizes import LONG, padded_length
from carmajax.core.tasks import Call, Task, inline
from carmajax.core.types import Array, Truth
from carmajax.data.sample import Sample
from carmajax.estimators import stages, wide
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods import spectra
from carmajax.estimators.methods.spectra import Spectra
from carmajax.estimators.outcome import Outcome, conclude, parameter_covariance
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.arrays import ArrayProblem, Criterion
from carmajax.estimators.search.first import Start, is_doubtful
from carmajax.estimators.search.multistart import Objective
from carmajax.estimators.search.solution import Optima
from carmajax.estimators.status import Status, flagged
from carmajax.inference.rank import scale_is_free
from carmajax.inference.sandwich import HESSIAN
from carmajax.inference.scores import Residuals, linearise
from carmajax.inference.terms.leverage import set_apart
from carmajax.likelihood.binning import Panels, padded, singularities
from carmajax.likelihood.gaussian import innovations
from carmajax.likelihood.series import Innovations, Series
from carmajax.likelihood.whittle import Ordinates, as_taper, taper_window

# Start values are taken from this many rows at most; the objective always uses all of them.
_START_ROWS = 2**17


@compiled
def _sampled(layout: Layout, z: Array, step: Array, noise: Array) -> tuple[Array, ...]:
    system = layout.system(z)
    return (*system.discretise(step)[0], system.observation, noise + layout.noise(z))


@compiled
def _filtered(
    layout: Layout, series: Series, z: Array, directions: Array
) -> tuple[Array, Residuals]:
    """Return the exact log-likelihood, and the innovations with their derivatives."""

    def at(z: Array) -> Innovations:
        return innovations(layout.system(z), layout.adjusted(z, series))

    filtered, residuals = linearise(at, z, directions, series)
    return filtered.loglik(series.seen), residuals


def finish(
    problem: ArrayProblem, data: Spectra, taper: Array | None, start: Start
) -> Task[tuple[Outcome, Truth]]:
    """Return the minimum from this start, and whether the parameters can rescale the spectrum.

    But for the ends of the series the objective's gradient is the Kalman filter's, whose terms are
    in time order and so show the dependence that jumps cause. They serve as the scores.
    """
    xp, series = namespace(), problem.series.tight()
    rows, match = 1.0 * series.rows, 1.0 if data.match is None else data.match
    criterion = Criterion(spectra.loss, spectra.derivatives, data)
    yield problem.announced(criterion)
    optimum = yield from problem.polished(criterion, start.candidates)
    z, derivatives = optimum.z, optimum.derivatives
    arguments = (problem.layout, problem.series, z, problem.directions(z))
    ((loglik, residuals),) = yield [Call(_filtered, arguments)]
    white, error, spread = residuals.rows(slice(len(series.seen)))
    unit = match + (1 - match) * (white**2).sum() / rows
    terms, inflation = Residuals(white, error / unit, spread * match), 1.0
    if taper is not None and problem.cov_type == "sandwich":
        terms = terms.weighted(taper[:, None] ** 2)
    scores = set_apart(terms.scores(), terms, problem.linear)
    cov = parameter_covariance(
        optimum, scores, problem.cov_type, series.rows, None, problem.cov_lags
    )
    if taper is not None:
        plain = (cov.fallback == HESSIAN) | (problem.cov_type != "sandwich")
        inflation = xp.where(plain, xp.sum(taper**4) / rows, 1.0)

    # The ends of the series add twice this gap to a sum of squares with deviation √(2 n d).
    leaks = loglik - derivatives.loglik > 2 + 0.5 * xp.sqrt(series.seen.sum() / 2)
    start = start._replace(promised=np.nan)
    status = flagged(
        search=is_doubtful(problem, start, optimum, white),
        leakage=leaks & (match > 0) & (taper is None),
    )
    optimum = optimum._replace(derivatives=derivatives._replace(loglik=loglik))
    cov = cov._replace(matrix=cov.matrix * inflation)
    rescales = np.array(True)
    if data.match is not None:
        total = data.ordinates.share.sum()
        information = derivatives.information / (rows * total)
        rescales = ~xp.isfinite(information).all() | scale_is_free(
            information, derivatives.scores[0] / total
        )
    return conclude(problem, optimum, cov, start.gain_over_cancelled, status), rescales


def require(problem: Problem) -> None:
    require_complete(problem.sample)
    if set(problem.options) - {"cov_lags"}:
        raise ValueError("the compiled Whittle fit has no options")


def solve(problem: Problem) -> Outcome:
    """The whole compiled fit of a traced problem. A gap makes it invalid."""
    require(problem)
    sample = problem.sample
    assert sample.padding is not None
    gaps = sample.seen.sum() < sample.padding.rows * sample.seen.shape[1]
    problem = _gapless(problem)
    start = inline(first.begin(problem.arrays, stages.seeds(problem)))
    outcome = inline(finish(problem.arrays, spectra.transform(problem, None), None, start))[0]
    return outcome._replace(status=outcome.status | flagged(invalid=gaps))


def _gapless(problem: Problem) -> Problem:
    padding = problem.sample.padding
    assert padding is not None
    return problem.replace(sample=problem.sample.replace(padding=padding._replace(gapless=True)))


def criteria(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The objective, on the scale of minus a log-likelihood, and the exact log-likelihood."""
    layout, series = problem.layout, _gapless(problem).sample.series.planned(trimmed=False)
    value = spectra.negative_loglik(z, layout, spectra.transform(problem, None)) + layout.penalty(z)
    loglik = innovations(layout.system(z), layout.adjusted(z, series)).loglik(series.seen)
    return series.rows * value, loglik


def require_complete(sample: Sample) -> None:
    if sample.step is None:
        fault = "the times are irregular"
    elif not sample.padding and not sample.seen.all():
        fault = f"row {np.argwhere(~sample.seen)[0, 0]} of y (in time order) has a missing value"
    elif sample.noise.ndim == 2:
        fault = "yerr differs between rows"
    else:
        return
    raise ValueError(
        f'Whittle estimation needs complete, regular data, but {fault}; use method="qml"'
    )


def _search(problem: Problem, coarse: Spectra) -> Task[Optima]:
    rows = len(problem.sample.values)
    head = problem.sample.part(slice(_START_ROWS)) if rows > _START_ROWS else problem.sample

    def objective_of(posed: Problem) -> Objective:
        if posed.sample is not head:  # one column of several
            return spectra.coarse_objective(posed)
        return dataclasses.replace(spectra.objective(posed, coarse), count=rows)

    return (yield from wide.search(problem.replace(sample=head), objective_of))


def _singularities(problem: Problem, whole: Spectra, points: list[Array]) -> Task[np.ndarray]:
    systems = yield [Call(_sampled, (problem.layout, z, whole.step, whole.noise)) for z in points]
    valid = [x for x in systems if all(np.isfinite(part).all() for part in x)]
    return np.concatenate([np.zeros(0, dtype=complex), *(singularities(*x) for x in valid)])


@dataclasses.dataclass
class _Finisher:
    """Finishes a search on the sum over the whole grid."""

    problem: Problem
    whole: Spectra
    taper: np.ndarray | None
    rescales: Truth = True  # as `finish` last said

    def _on(self, ordinates: Ordinates, start: Start) -> Task[Outcome]:
        arrays, taper = self.problem.arrays, self.taper
        if taper is not None:
            taper = np.pad(taper, (0, padded_length(len(taper)) - len(taper)))
        data = self.whole.replace(ordinates=ordinates)
        outcome, self.rescales = yield from finish(arrays, data, taper, start)
        return outcome

    def __call__(self, start: Start) -> Task[Outcome]:
        """A long grid is summed through panels that suit the candidates' models."""
        grid, rows = self.whole.ordinates, len(self.problem.sample.values)
        if grid.window is not None:
            return (yield from self._on(grid, start))
        if rows <= LONG:
            ordinates = padded(grid.omega, grid.share, grid.power, length=padded_length(rows) + 1)
            return (yield from self._on(ordinates, start))
        panels, points = Panels(grid), list(start.candidates.z[start.candidates.alive][:3])
        singular = yield from _singularities(self.problem, self.whole, points)
        for _ in range(4):
            chosen = panels.choose(singular)
            outcome = yield from self._on(panels.ordinates(chosen), start)
            if outcome.status & Status.INVALID:
                return outcome
            reached = yield from _singularities(self.problem, self.whole, [outcome.z])
            if panels.resolve(chosen, reached):
                return outcome
            # The step towards a feature that the panels missed is not to be trusted: begin again.
            singular = np.concatenate([singular, reached])
        return (yield from self._on(grid, start))


def estimate(problem: Problem) -> Task[Estimate]:
    """Minimise the Whittle function, or its debiased form."""
    require_complete(problem.sample)
    rows, debiased = len(problem.sample.values), problem.options.get("debiased", False)
    if not isinstance(debiased, bool | np.bool_):
        raise TypeError(f"debiased must be True or False, got {debiased!r}")
    taper = as_taper(problem.options.get("taper"), rows)
    whole = spectra.transform(problem, taper)
    if debiased:
        grid = dataclasses.replace(whole.ordinates, window=taper_window(rows, taper))
        whole = whole.replace(ordinates=grid)

    def explore() -> Task[Optima]:
        return _search(
            problem, spectra.coarse_spectra(problem) if debiased else spectra.binned(whole)
        )

    outcome = yield from stages.two_stages(problem, _Finisher(problem, whole, taper), explore)
    return described(problem, outcome)


def estimate_adjusted(problem: Problem) -> Task[Estimate]:
    """Minimise the adjusted Whittle function, the mean square of the linear innovations.

    It ignores the scale of the spectrum. Where the parameters can change that scale alone, it is
    set so that the model's innovation variance equals the minimum.
    """
    rows, columns = problem.sample.values.shape
    if columns > 1:
        raise ValueError(
            f'method="adjusted_whittle" fits a single series, but y has {columns} columns; '
            'use method="whittle"'
        )
    require_complete(problem.sample)
    taper = as_taper(problem.options.get("taper"), rows)
    whole = spectra.transform(problem, taper)
    by_design = problem.relaxed is None and not problem.guesses and not problem.sample.noise.any()
    for match in (1.0, 0.0):
        data = whole.replace(match=np.asarray(match))
        finisher = _Finisher(problem, data, taper)
        optima = yield from _search(problem, spectra.binned(data))
        outcome = yield from finisher(stages.start_from(problem, optima))
        if by_design or finisher.rescales:
            break
    return described(problem, outcome)
