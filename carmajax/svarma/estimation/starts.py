"""Start values from the data: regressions for the dynamics, independent components for B."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from carmajax.linalg import lags
from carmajax.svarma.densities import all_shapes
from carmajax.svarma.estimation.objective import Point
from carmajax.svarma.estimation.problem import Problem

_MOST_ASSIGNMENTS = 24


def _regress(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moments = design.T @ design
    slopes = np.linalg.solve(
        moments + 1e-10 * len(design) * np.eye(len(moments)), design.T @ values
    )
    return slopes.T, values - design @ slopes


def _two_steps(problem: Problem, long: int) -> tuple[np.ndarray, np.ndarray]:
    """Hannan and Rissanen's regression on a VAR(long)'s errors; a plain VAR if `long` is 0."""
    x, form, terms = problem.standard, problem.form, problem.terms.copy()
    errors = np.zeros((form.q + len(x), form.size))
    if long:
        design = np.column_stack([np.ones(len(x) - long), lags.lagged(x, long, long)])
        errors[form.q + long :] = _regress(design, x[long:])[1]
    else:
        terms[problem.past.shape[1] :] = False
    design = np.hstack([problem.past, lags.lagged(errors, form.q, form.q + problem.first)])
    slopes = np.zeros((form.size, len(terms)))
    if np.isnan(held := problem.held_slopes).all():
        slopes[:, terms], u = _regress(design[:, terms], x[problem.first :])
        return slopes, u
    slopes = np.nan_to_num(held)
    u = x[problem.first :] - design @ slopes.T
    for i, free in enumerate(terms & np.isnan(held)):
        slopes[i, free], u[:, i] = _regress(design[:, free], u[:, i])
    return slopes, u


def regression_slopes(problem: Problem) -> Float[np.ndarray, "k d"]:
    """Those of the trend and the regressors in a plain VAR, in the user's units."""
    slopes = _two_steps(problem, 0)[0][:, 1 : problem.form.given]
    return (slopes / problem.design_units[1]).T * problem.scale


def _with_common_factor(
    problem: Problem, root: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A VAR(p - 1) with one random factor on both sides, where optima of the full order branch."""
    (p, _), form, size = problem.order, problem.form, problem.form.size
    slopes, u = _two_steps(problem.replace(within=(p - 1, 0)), 0)
    basis = root @ rotation(size, rng)
    factor = (basis * rng.uniform(-0.9, 0.9, size)) @ np.linalg.inv(basis)
    ar, ma = (x.copy() for x in form.matrices(slopes))
    ar[:p] -= factor @ np.concatenate([-np.eye(size)[None], ar[: p - 1]])
    ma[0] = -factor
    given = slopes[:, : form.given] - factor @ slopes[:, : form.given]
    return np.column_stack([given, lags.side_by_side(np.concatenate([ar, ma]))]), u


def _root(u: np.ndarray) -> np.ndarray:
    cov = u.T @ u / len(u)
    if np.linalg.eigvalsh(cov)[0] < 1e-14:
        raise ValueError(
            "a combination of the columns of y is an exact function of earlier rows, so it has no "
            "shock; drop a column that is a lag, a difference, a regressor or a deterministic trend"
        )
    return np.linalg.cholesky(cov)


def dynamics(
    problem: Problem, count: int, rng: np.random.Generator
) -> Iterator[tuple[Point, np.ndarray]]:
    """Up to `count` stable and invertible starts for a Gaussian fit, each with its errors."""
    (p, q), form = problem.order, problem.form
    regressions = [_two_steps(problem, 0)]
    root = _root(regressions[0][1])
    if q:
        longest = max(1, problem.nobs // (3 * form.size))
        usual = max(p + q, round(np.log(problem.nobs)))
        orders = dict.fromkeys(min(x, longest) for x in (usual, 2 * usual))
        regressions = [*(_two_steps(problem, x) for x in orders), *regressions][:count]
        if p:
            regressions += [
                _with_common_factor(problem, root, rng) for _ in range(count - len(regressions))
            ]
    shape = form.raw(np.array([x.start for x in all_shapes(form.densities)]))
    for slopes, u in regressions:
        ar, ma = form.matrices(slopes)
        for matrices, used, sign, limit in ((ar, p, 1, 0.995), (ma, q, -1, 0.95)):
            matrices[:used] = sign * lags.mirrored(sign * matrices[:used], limit)
        both = lags.side_by_side(np.concatenate([ar, ma]))
        slopes = problem.with_held(np.column_stack([slopes[:, : form.given], both]))
        yield Point(slopes, _root(u), np.zeros(form.size), shape), u


def _orthogonal(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def rotation(size: int, rng: np.random.Generator) -> Float[np.ndarray, "d d"]:
    return _orthogonal(rng.normal(size=(size, size)))


def long_run_turn(problem: Problem, point: Point) -> Float[np.ndarray, "d d"]:
    """The rotation that makes the long-run effects lower triangular (Blanchard and Quah 1989)."""
    total = lags.summed_responses(*problem.form.matrices(point.slopes))
    return np.linalg.qr((total @ point.impact).T)[0]


def independent(white: Float[np.ndarray, "n d"], turn: np.ndarray) -> Float[np.ndarray, "d d"]:
    """The rotation that the FastICA iteration with a log cosh contrast reaches from `turn`."""
    for _ in range(40):
        bent = np.tanh(white @ turn)
        new = _orthogonal(white.T @ bent - turn * (1 - bent**2).sum(axis=0))
        turn, change = new, 1 - abs((new * turn).sum(axis=0)).min()
        if change < 1e-4:
            break
    return turn


def _assignments(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    """Signed permutations that give the components different densities or restrictions."""
    densities, size = problem.form.densities, problem.form.size
    roles = range(size) if problem.structural else [densities.index(x) for x in densities]
    orders: Iterable[Sequence[int] | np.ndarray] = (
        itertools.permutations(range(size))
        if size <= 4
        else [range(size), *(rng.permutation(size) for _ in range(_MOST_ASSIGNMENTS))]
    )
    distinct = {tuple(roles[j] for j in np.argsort(x)): list(x) for x in orders}
    signs = itertools.product(*([1, -1] if x.own else [1] for x in densities))
    flips = list(itertools.islice(signs, 16))
    return [np.eye(size)[:, order] * flip for order in distinct.values() for flip in flips]


def structures(
    problem: Problem, point: Point, u: np.ndarray, count: int, rng: np.random.Generator
) -> list[list[Point]]:
    """For each of `count` rotations of a Gaussian fit, the ways to assign its components."""
    root, size = point.impact, problem.form.size
    white = np.linalg.solve(root, u[: problem.nobs].T).T
    turns = [independent(white, np.eye(size)), np.eye(size)]
    if problem.long_run:
        turns.insert(0, long_run_turn(problem, point))
    while len(turns) < count and size > 1:
        turn = rotation(size, rng)
        reached = independent(white, turn)
        known = any(abs(reached.T @ x).max(axis=0).min() > 0.98 for x in turns)
        turns.append(turn if known else reached)
    ways = _assignments(problem, rng)
    points = [[point._replace(mixing=root @ turn @ way) for way in ways] for turn in turns[:count]]
    return [[problem.restricted(x) for x in group if _usable(problem, x)] for group in points]


def _usable(problem: Problem, point: Point) -> bool:
    return not problem.structural or bool(point.mixing.diagonal().all())
