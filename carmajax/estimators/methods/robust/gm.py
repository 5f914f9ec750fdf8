"""Generalised M-estimation of a level and of an autoregression around it.

Everything here has fixed shapes, and works under jit and vmap. A row that is missing or padding
has zero weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.methods.robust.tuning import Tuning
from carmajax.inference.outliers import MAD_TO_SD
from carmajax.linalg.masked import median, size_quantile
from carmajax.linalg.small import matvec

_HUBER_STEPS, _MOST_STEPS, _TOLERANCE = 6, 200, 1e-9


class Regression(NamedTuple):
    coefficients: Float[Array, " k"]
    scale: Float[Array, ""]
    converged: Bool[Array, ""]


class Solved(NamedTuple):
    """With each row's weight, and its share of the error in (coefficients, log scale)."""

    fit: Regression
    weights: Float[Array, " n"]
    influence: Float[Array, "n k+1"]


def _bisquare(squared: Array) -> Array:
    return jnp.maximum(1 - squared, 0.0) ** 2


def _huber(u: Array, corner: Array | float) -> Array:
    return corner / jnp.maximum(jnp.abs(u), corner)


def _solve(matrix: Array, right: Array) -> Array:
    """A column of zeros, which stands for a coefficient that is not in use, gets zero."""
    matrix += jnp.diag(1.0 * (jnp.diagonal(matrix) == 0))
    return right / matrix[0, 0] if len(matrix) == 1 else jnp.linalg.solve(matrix, right)


def _step(design: Array, errors: Array, weights: Array) -> Array:
    """The change of the coefficients in one round of weighted least squares."""
    weighted = design * weights[:, None]
    return _solve(weighted.T @ design, errors @ weighted)


def _weights(u: Array, trust: Array, choice: Tuning) -> Array:
    """φ / u. Mallows has φ = v ψ(u), and Hampel, Krasker and Welsch have φ = v ψ(u / v)."""
    u = jnp.where(choice.hkw, u / jnp.maximum(trust, 1e-30), u)
    weights = jnp.where(
        choice.huber, _huber(u, choice.huber_k), _bisquare((u / choice.bisquare_k) ** 2)
    )
    return weights * jnp.where(choice.hkw, trust > 0, trust)


def _regress(
    design: Array,
    values: Array,
    trust: Array,
    start: Array,
    choice: Tuning,
    warm: tuple[int, Array | float],
) -> Regression:
    """Reweighted least squares: `warm` Huber steps (count, corner), then the chosen function."""

    def huber_step(round: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        errors = values - matvec(design, state[0])
        scale = MAD_TO_SD * size_quantile(errors, trust)
        change = _step(design, errors, trust * _huber(errors / scale, warm[1]))
        return state[0] + jnp.where(round < warm[0], change, 0.0), scale

    def chosen_step(state: tuple[Regression, Array]) -> tuple:
        (coefficients, scale, _), count = state
        errors = values - matvec(design, coefficients)
        u = errors / scale
        kept = trust * _bisquare((u / choice.bisquare_k) ** 2)
        growth = jnp.sqrt(jnp.sum(kept * u**2) / (choice.normal_scale * kept.sum()))
        change = _step(design, errors, _weights(u, trust, choice))
        moved = jnp.maximum(abs(growth - 1), jnp.abs(change).max())
        # NaN ends the loop too.
        return Regression(coefficients + change, scale * growth, ~(moved > _TOLERANCE)), count + 1

    start, scale = lax.fori_loop(0, warm[0] + 1, huber_step, (start, jnp.ones(())))
    fit, _ = lax.while_loop(
        lambda state: ~state[0].converged & (state[1] < _MOST_STEPS),
        chosen_step,
        (Regression(start, scale, jnp.array(False)), jnp.array(0)),
    )
    return fit._replace(converged=fit.converged & (fit.scale > 0))


def _solved(design: Array, values: Array, trust: Array, fit: Regression, choice: Tuning) -> Solved:
    """-J^-1 times each row's estimating equations, whose covariance is the sandwich J^-1 I J^-T."""

    def equations(u: Array) -> tuple[Array, Array]:
        spread = trust * _bisquare((u / choice.bisquare_k) ** 2) * (u**2 - choice.normal_scale)
        return u * _weights(u, trust, choice), spread

    u = (values - matvec(design, fit.coefficients)) / fit.scale

    def stacked(pair: tuple[Array, Array]) -> Array:
        return jnp.column_stack([design * pair[0][:, None], pair[1]])

    terms, slopes = map(stacked, jax.jvp(equations, (u,), (jnp.ones_like(u),)))
    falls = jnp.column_stack([design / fit.scale, u])
    influence = terms @ _solve(slopes.T @ falls, jnp.eye(terms.shape[1])).T
    return Solved(fit, _weights(u, trust, choice), influence)


@compiled
def level(
    design: Float[Array, "n k"], values: Float[Array, " n"], seen: Array, choice: Tuning
) -> Solved:
    """A bisquare regression of values whose median and spread are of order one.

    The first column of `design` is constant, and a column of zeros is left out.
    """
    choice = choice._replace(hkw=jnp.array(False), huber=jnp.array(False))
    start = jnp.zeros(design.shape[1]).at[0].set(median(values, seen) * design[0, 0])
    # Huber steps with a small corner lead to the least absolute deviations, as the median does.
    fit = _regress(design, values, 1.0 * seen, start, choice, (20 * (design.shape[1] > 1), 0.1))
    return _solved(design, values, 1.0 * seen, fit, choice)


def delayed(values: Array, lag: Array | int = 1) -> jax.Array:
    """The rows `lag` earlier, and zeros before the first."""
    early = (jnp.arange(len(values)) < lag).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(early, jnp.zeros((), values.dtype), jnp.roll(values, lag, axis=0))


def lagged(values: Float[Array, " n"], order: int) -> Float[Array, "n order"]:
    padded = jnp.pad(values, (order, 0))
    return jnp.stack([padded[order - lag : -lag] for lag in range(1, order + 1)], axis=1)


@compiled
def autoregression(values: Float[Array, " n"], seen: Array, scale: Array, choice: Tuning) -> Solved:
    """The GM estimate for centred values of this robust `scale`, one order after another.

    A row is trusted less the further its lags are from zero. That distance is the sum of their
    squared standardised innovations under the lower orders, so no covariance has to be inverted.
    """
    order = len(choice.cutoffs)
    values = jnp.where(seen, jnp.clip(values, -1e30 * scale, 1e30 * scale), 0.0)
    lags, pairs = lagged(values, order), 1.0 * (seen & delayed(seen))
    both = jnp.stack([values + lags[:, 0], values - lags[:, 0]])
    plus, minus = jax.vmap(lambda x: size_quantile(x, pairs))(both) ** 2
    first = jnp.zeros(order).at[0].set((plus - minus) / (plus + minus))

    def grow(
        state: tuple[Regression, Array, Array], turn: tuple[Array, Array]
    ) -> tuple[tuple, None]:
        (last, distance, _), (used, cutoff) = state, turn
        # A window that reaches a missing value, or the time before the data, is infinitely far.
        distance = delayed(distance).at[0].set(jnp.inf)
        soft = jnp.sqrt(_huber(distance, cutoff))
        trust = seen * jnp.where(choice.huber_lags, soft, _bisquare(distance / cutoff))
        design = lags * used[None, :]
        fit = _regress(
            design, values, trust, last.coefficients, choice, (_HUBER_STEPS, choice.huber_k)
        )
        u = (values - matvec(design, fit.coefficients)) / fit.scale
        return (fit, jnp.where(seen, distance + u**2, jnp.inf), trust), None

    distance = jnp.where(seen, (values / scale) ** 2, jnp.inf)
    start = (Regression(first, scale, jnp.array(False)), distance, jnp.zeros(len(values)))
    (fit, _, trust), _ = lax.scan(grow, start, (jnp.tri(order), choice.cutoffs))
    return _solved(lags, values, trust, fit, choice)


def bartlett(terms: Float[Array, "n k"], rows: Array) -> Float[Array, "k k"]:
    """The covariance of the sum of weakly correlated terms, with (rows / log rows)^(1/3) lags."""
    width = jnp.floor(jnp.cbrt(rows / jnp.log(rows + 1.0))).astype(int)

    def add(lag: Array, total: Array) -> Array:
        return total + (1 - lag / (width + 1)) * delayed(terms, lag)

    product = terms.T @ lax.fori_loop(1, width + 1, add, 0.5 * terms)
    return product + product.T
