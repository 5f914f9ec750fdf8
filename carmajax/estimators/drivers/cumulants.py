"""A driver's law, fitted to its increments by their third and fourth cumulants."""

import contextlib
from itertools import combinations_with_replacement

import jax
import numpy as np
from jaxtyping import Float

from carmajax.estimators.drivers.families import FAMILIES, Family
from carmajax.estimators.drivers.law import Law
from carmajax.inference.wald import normal_quantile
from carmajax.simulation.driver import Driver, draw_increments

_GROUPS = 50  # of the jackknife
# So many samples of a fitted law, of at most this length, give the errors that it implies.
_SAMPLES, _LONGEST = 400, 5000
_SMALL = 1e-4  # the step of a difference quotient
_LEVEL = 1e-3  # of the tests behind the warnings

Statistics = tuple[np.ndarray, np.ndarray]  # see `_statistics`


def _entries(size: int) -> list[tuple[int, ...]]:
    """The distinct entries of the third and the fourth cumulant tensor."""
    return [x for order in (3, 4) for x in combinations_with_replacement(range(size), order)]


def whitened(values: np.ndarray, steps: np.ndarray) -> tuple[Float[np.ndarray, "m n"], np.ndarray]:
    """Return increments with no drift and unit covariance, and the factor that was divided out."""
    centred = values - steps[:, None] * values.sum(axis=0) / steps.sum()
    try:
        root = np.linalg.cholesky(centred.T @ centred / steps.sum())
    except np.linalg.LinAlgError:
        raise ValueError("increments are (nearly) all equal, or have dependent columns") from None
    return np.linalg.inv(root) @ centred.T, root


def _statistics(values: np.ndarray, steps: np.ndarray) -> Statistics:
    """Return the whitened cumulants of L(1) at `_entries`, and the factor of `whitened`."""
    white, root = whitened(values, steps)
    span, cumulants = steps.sum(), []
    for entry in _entries(len(root)):
        a, b, c, d = (*entry, -1)[:4]
        pairings = (a == b) * (c == d) + (a == c) * (b == d) + (a == d) * (b == c)
        cumulants.append((white[list(entry)].prod(axis=0).sum() - pairings * steps @ steps) / span)
    return np.array(cumulants), root


def _jackknife(values: np.ndarray, steps: np.ndarray) -> list[Statistics]:
    """Return the `_statistics` without each block in turn."""
    group = np.arange(len(values)) * _GROUPS // len(values)
    return [_statistics(values[group != g], steps[group != g]) for g in range(_GROUPS)]


def _thinned(steps: np.ndarray) -> np.ndarray:
    return steps[:: -(-len(steps) // _LONGEST)]


def _simulated(driver: Driver, steps: np.ndarray, size: int) -> Float[np.ndarray, "samples s"]:
    """Return the `_statistics` of samples of a law, each in one row.

    Data that lack the largest jumps have too small a kurtosis, and too small a jackknife error of
    it. The fitted law knows of those jumps.
    """
    some = _thinned(steps)
    draws = np.asarray(draw_increments(driver, jax.random.key(0), np.tile(some, _SAMPLES), size))
    return np.array([np.append(*_statistics(x, some)) for x in np.split(draws, _SAMPLES)])


def _scale(errors: Float[np.ndarray, "samples k"], steps: np.ndarray) -> Float[np.ndarray, " k"]:
    """Return standard errors from those samples' errors: by a quantile, for they are skewed."""
    scale = np.quantile(abs(errors), 0.8, axis=0) / normal_quantile(0.8)
    return scale * np.sqrt(len(_thinned(steps)) / len(steps))


def _below_support(values: np.ndarray, steps: np.ndarray, shape: float) -> int:
    """Return how many increments lie below the least that a gamma process of this shape has."""
    return int(np.count_nonzero(whitened(values, steps)[0] < -np.sqrt(shape) * steps))


def match_cumulants(
    values: Float[np.ndarray, "n m"], steps: Float[np.ndarray, " n"], chosen: Family
) -> Law:
    """Return the law whose third and fourth cumulants are nearest to the increments'."""
    from scipy import optimize, stats

    if len(values) < 2 * _GROUPS:
        raise ValueError(
            f"fitting a law needs at least {2 * _GROUPS} increments, got {len(values)}"
        )
    if chosen is FAMILIES["jump_diffusion"]:
        raise ValueError(
            'two cumulants cannot determine the three shapes of "jump_diffusion"; use '
            'method="likelihood"'
        )
    size, warnings, is_users = values.shape[1], [], chosen.values is None
    target, root = _statistics(values, steps)
    others = _jackknife(values, steps)
    spread = np.sqrt((_GROUPS - 1) * np.var([x for x, _ in others], axis=0))
    spread = np.maximum(spread, 1e-9 * spread.max())
    (first,) = chosen.starts(max(target[-1], spread[-1]), size)

    def misfit(z: np.ndarray) -> np.ndarray:
        tensors = chosen.build(z, np.eye(size)).standard_cumulants(size)
        return (np.array([tensors[len(x) - 3][x] for x in _entries(size)]) - target) / spread

    def guarded(z: np.ndarray) -> np.ndarray:
        try:
            return misfit(z)
        except ValueError:  # no valid law: the optimiser takes a shorter step
            return np.full(len(target), np.inf)

    misfit(first)  # so that a faulty function or start is reported as it is
    # Far enough for any law that data can tell from its limit, and short of overflow.
    reach = np.inf if is_users else np.append(15.0, np.full(len(first) - 1, 100.0))
    with np.errstate(all="ignore"):
        best = optimize.least_squares(guarded, first, bounds=(first - reach, first + reach))
    params = chosen.named(best.x, root)
    stderr = np.full(len(params), np.nan)
    regular = np.linalg.matrix_rank(best.jac, 1e-3 * (not is_users) or None) == len(first)
    if regular and best.success and not best.active_mask.any():
        # One Gauss-Newton step stands for each refit.
        step = np.linalg.pinv(best.jac) / spread

        def refitted(change: np.ndarray) -> np.ndarray:
            z, root_change = best.x + step @ change[: len(target)], change[len(target) :]
            return np.array(
                list(chosen.named(z, root + np.tril(root_change.reshape(size, size))).values())
            )

        with contextlib.suppress(ValueError):
            centre = np.append(target, root)
            shifts = _SMALL * np.append(spread, root.diagonal().repeat(size))
            slopes = optimize.approx_fprime(0 * centre, refitted, shifts).reshape(len(params), -1)
            blocks = np.array([np.append(*x) for x in others]) @ slopes.T
            errors = (_simulated(chosen.build(best.x, root), steps, size) - centre) @ slopes.T
            stderr = np.maximum(np.sqrt((_GROUPS - 1) * blocks.var(axis=0)), _scale(errors, steps))
    if np.isnan(stderr).any():
        warnings.append(
            "the parameters are on a boundary of the family, or the cumulants do not determine "
            "them, so they get no standard errors"
        )
    # Bonferroni's bound, because the cumulants are strongly correlated.
    critical = stats.t.isf(_LEVEL / (2 * len(target)), _GROUPS - 1)
    if abs(target / spread).max() < 2:
        warnings.append("these increments cannot be told from those of a Brownian motion")
    elif abs(best.fun).max() > critical:
        warnings.append(
            f"the family does not fit: a cumulant is missed by {abs(best.fun).max():.1f} standard "
            "errors; try another"
        )
    estimates = np.array(list(params.values()))
    if chosen is FAMILIES["gamma"]:
        widest = estimates[0] + 3 * np.nan_to_num(stderr[0])
        if count := _below_support(values, steps, widest):
            warnings.append(
                f"the family does not fit: {count} increment(s) lie below the least value that a "
                'gamma law of about this shape has; try "nig"'
            )
    return Law(best.x, chosen.build(best.x, root), list(params), estimates, stderr, warnings)
