"""Indirect inference: the model whose autoregression is nearest to the data's GM estimate."""

import numpy as np

from carmajax.core.arrays import backend, to_host
from carmajax.core.sizes import padded_length
from carmajax.core.tasks import Call, Task, inline
from carmajax.core.types import Array, Count, Keywords, Scalar, Truth
from carmajax.core.validation import as_count, as_finite
from carmajax.estimators import stages
from carmajax.estimators.estimate import Estimate, described
from carmajax.estimators.methods.robust import tuning
from carmajax.estimators.methods.robust.auxiliary import Auxiliary, auxiliary, obstacle
from carmajax.estimators.methods.robust.distance import Target, begin, explore, polished, target_of
from carmajax.estimators.methods.robust.flags import Screening, flagging, screen_at, with_flags
from carmajax.estimators.methods.robust.levels import levels
from carmajax.estimators.methods.robust.link import Simulation, gm_link, least_squares_link
from carmajax.estimators.outcome import Outcome, conclude
from carmajax.estimators.problem import Problem
from carmajax.estimators.search import first
from carmajax.estimators.search.convergence import Optimum, require_optima
from carmajax.estimators.search.settings import LOOSE
from carmajax.estimators.search.solution import Optima
from carmajax.estimators.status import flagged
from carmajax.inference.sandwich import Covariance, autoregression_order, sandwich
from carmajax.models.base import system_of
from carmajax.simulation.driver import as_driver
from carmajax.simulation.laws import Brownian
from carmajax.simulation.paths import forcing

OPTIONS = ("ar_order", *tuning.OPTIONS, "weights", "link", "paths", "driver")
_PATHS = 75  # as in the paper
_MOST_SIMULATIONS = 12


def _as_weight(weights: object, size: int) -> np.ndarray | None:
    """The matrix for (π, log σ), scaled to order one; None for the optimal one."""
    if isinstance(weights, str):
        if weights not in ("optimal", "identity"):
            raise ValueError(f"weights must be 'optimal', 'identity' or a matrix, got {weights!r}")
        return None if weights == "optimal" else np.eye(size)
    name = f"weights (for {size - 1} lag(s) and log σ)"
    matrix = np.asarray(as_finite(weights, name, (size, size)))
    matrix = matrix / max(abs(matrix).max(), 1e-300)
    values = np.linalg.eigvalsh(matrix)
    if not np.allclose(matrix, matrix.T) or values[0] < -1e-10 or values[-1] <= 0:
        raise ValueError("weights must be a symmetric, positive semidefinite matrix, and not zero")
    return (matrix + matrix.T) / 2


def _as_paths(options: Keywords) -> int:
    """The number of paths in the link; zero for the exact one."""
    link = options.get("link", "exact")
    if not isinstance(link, str) or link not in ("exact", "simulated", "simulated_gm"):
        raise ValueError(f"link must be 'exact', 'simulated' or 'simulated_gm', got {link!r}")
    if options.get("driver") is not None:
        as_driver(options["driver"]).cumulants()  # least squares need a finite variance
    if link != "exact":
        return as_count(options.get("paths", _PATHS), "paths")
    if options.get("paths") is not None or options.get("driver") is not None:
        raise ValueError('paths and driver describe a simulated link; add link="simulated"')
    return 0


def _polish(problem: Problem, target: Target, optima: Optima) -> Task[Optimum]:
    """The optima were found with other weights, so their order and their metrics mean little."""
    fresh = [
        x._replace(value=np.zeros(()), inverse_hessian=np.diag(problem.scales(x.z) ** 2))
        for x in optima.solutions[:4]
    ]
    candidates = stages.start_from(problem, Optima(fresh), 4).candidates
    return (yield from polished(problem.arrays, target, candidates))


def _simulation(problem: Problem, z: Array, order: int, paths: int) -> Call:
    """In the user's units, because a driver's rates are given in them."""
    layout, sample, driver = problem.layout, problem.sample, problem.options.get("driver")
    dynamics, _, _, jitter = layout.split(np.asarray(layout.params(z)))
    model = problem.template.with_params(dynamics)
    force = None if driver is None or isinstance(driver, Brownian) else forcing(model, driver)
    noise = sample.noise[0] * layout.units.scale[0] ** 2 + jitter.sum()
    inside = np.arange(padded_length(len(sample.values))) < len(sample.values)
    seeds = np.column_stack([np.full(paths, problem.seed), np.arange(paths)])
    step = np.asarray(np.asarray(sample.step) * layout.units.time)
    drawn = to_host(Simulation(system_of(model), force, step, np.asarray(noise), inside, seeds))
    if problem.options["link"] == "simulated":
        return Call(least_squares_link, (drawn, np.arange(order)))
    located = problem.free_extras[0] or model._space().mean is not None
    choices = (tuning.tuning(x, problem.options) for x in (0, order))
    return Call(gm_link, (drawn, np.asarray(layout.units.scale[0]), np.asarray(located), *choices))


def _match_simulations(
    problem: Problem, target: Target, optima: Optima, optimum: Optimum, order: int, paths: int
) -> Task[tuple[Optimum, np.ndarray, list[str]]]:
    """The estimate for the simulated link, with that link's covariance and any warning.

    With common random numbers the simulated link is the exact one plus a small, smooth error. So
    it is enough to match the exact link to a target less that error, until the error stays put.
    """
    error = np.zeros(len(target.values))
    cov = np.zeros((len(error),) * 2)
    for _ in range(_MOST_SIMULATIONS):
        ((offset, link_cov),) = yield [_simulation(problem, optimum.z, order, paths)]
        if not np.isfinite(link_cov).all():
            raise ValueError(
                'the simulated paths are not finite; check driver, or use link="exact"'
            )
        size = len(offset)
        change = offset - error[:size]
        error[:size], cov[:size, :size] = offset, link_cov
        optima = Optima([optima.solutions[0]._replace(z=np.asarray(optimum.z))])
        optimum = yield from _polish(problem, target._replace(values=target.values - error), optima)
        if change @ np.linalg.pinv(link_cov, hermitian=True) @ change < LOOSE * paths:
            return optimum, cov, []
    return optimum, cov, ["the simulated link did not settle; use more paths, or the exact link"]


def _covariance(
    optimum: Optimum, influence: Array, rows: Count, added: Array, given: int | None
) -> Covariance:
    """H (Ξ_D + Ξ_S / s) H' with H = (G'WG)^-1 G'W for the link's Jacobian G: Theorem 5.3.

    What the `influence` does not show, such as Ξ_S / s, is `added`.
    """
    xp, derivatives, curvature = backend(optimum), optimum.derivatives, optimum.curvature
    directions, size = curvature.directions, curvature.determined.sum()
    # The information is the identity along `directions`.
    mapped, response = derivatives.jacobian @ directions, derivatives.scores @ directions
    lags = xp.minimum(autoregression_order(rows), rows // (5 * (size + 1)))
    lags = lags if given is None else given
    rest = mapped @ response.T @ added @ response @ mapped.T
    matrix = sandwich(mapped, influence @ response, lags, rows, size) + rest
    return Covariance(
        xp.where(xp.isinf(curvature.decrement) | (size == 0), np.nan, matrix), np.asarray(0)
    )


def _misfit(problem: Problem, observed: Auxiliary, value: Scalar) -> tuple[Scalar, int, Truth]:
    """The least optimally weighted distance, its degrees of freedom, and whether it is too large.

    Under the model it is chi-square.
    """
    from scipy.special import chdtri

    spare = observed.order + 1 + observed.located - sum(problem.arrays.free)
    distance = problem.arrays.nobs * backend(value).expm1(2 * value)
    return distance, spare, distance > (chdtri(spare, 1e-4) if spare > 0 else np.inf)


def _concluded(
    problem: Problem, observed: Auxiliary, optimum: Optimum, gain: Scalar, simulation: Array
) -> Task[tuple[Outcome, Screening]]:
    series, rows = problem.sample.series.planned(steady=False), problem.sample.rows
    (screening,) = yield [Call(screen_at, (problem.layout, optimum.z, series, None))]
    lags = problem.options.get("cov_lags")
    cov = _covariance(optimum, observed.influence, rows, simulation + observed.rare, lags)
    optimum = optimum._replace(derivatives=optimum.derivatives._replace(loglik=screening.loglik))
    outcome = conclude(to_host(problem.arrays).without(screening.flags), optimum, cov, gain)
    flags = flagging(screening, to_host(series.seen), rows, observed.order)
    return with_flags(outcome, screening, flags), screening


def _validate(problem: Problem) -> None:
    if fault := obstacle(problem):
        raise ValueError(f'method="indirect" cannot fit these data: {fault}; use method="robust"')
    if problem.cov_type != "sandwich":
        raise ValueError(f'method="indirect" has only sandwich errors, not {problem.cov_type!r}')


def require(problem: Problem) -> None:
    _validate(problem)
    tuning.tuning(1, problem.options)
    if _as_paths(problem.options) or problem.options.get("weights", "optimal") != "optimal":
        raise ValueError("the compiled fit has only the exact link and the optimal weights")


def solve(problem: Problem) -> Outcome:
    """The whole compiled fit of a traced problem."""
    require(problem)
    (level,), problem = inline(levels(problem))
    observed = inline(auxiliary(problem, level))
    start, target = inline(begin(problem, level, observed))
    optimum = inline(polished(problem.arrays, target, start.candidates))
    gain, nothing = start.gain_at(optimum.value, problem.arrays.nobs), np.zeros(target.weight.shape)
    outcome, screening = inline(_concluded(problem, observed, optimum, gain, nothing))
    doubtful = first.is_doubtful(problem.arrays, start, optimum, screening.white * ~screening.flags)
    doubtful |= ~observed.valid | ~observed.converged | _misfit(problem, observed, optimum.value)[2]
    return outcome._replace(status=outcome.status | flagged(search=doubtful))


def estimate(problem: Problem) -> Task[Estimate]:
    """Minimise the weighted distance between the GM estimate and the link function."""
    _validate(problem)
    options = problem.options
    paths = _as_paths(options)
    (level,), problem = yield from levels(problem)
    observed = yield from auxiliary(problem, level)
    if not observed.valid:
        raise ValueError(
            "the robust autoregression has no spread: most values of y are equal or are predicted "
            'exactly, as between the jumps of a compound Poisson driver; use method="qml"'
        )
    target = target_of(
        problem, observed, _as_weight(options.get("weights", "optimal"), observed.order + 1)
    )
    optima = yield from explore(problem, level, observed)
    require_optima(optima.solutions)
    optimum = yield from _polish(problem, target, optima)
    simulation = np.zeros_like(target.weight)
    notices: list[str] = []
    if paths:
        matched = _match_simulations(problem, target, optima, optimum, observed.order, paths)
        optimum, simulation, notices = yield from matched
    if not observed.converged:
        notices.append("the reweighting of the robust autoregression did not converge")
    distance, spare, large = _misfit(problem, observed, optima.solutions[0].value)
    if large and options.get("link") != "simulated_gm":  # that link is not the one measured
        notices.append(
            f"the model does not reproduce the robust autoregression (chi-square {distance:.1f} on "
            f"{spare} degree(s) of freedom): the order may be too low, or the driver far from "
            "Gaussian"
        )
    outcome, _ = yield from _concluded(
        problem, observed, optimum, optima.gain_over_cancelled, simulation
    )
    return described(problem, outcome).warned(notices)
