"""The filter for irregular data with error bars, and its hand-written adjoint.

It carries D = P - Cov(X), which moves as F D F', so no step needs its noise covariance Q. That
loses digits in proportion to the ratio of process to noise variance; `Plan.noisy` says when it is
safe. As F D F' holds backward in time too, the state can stay on the nodes of a regular grid, where
F is a table entry. A value at the offset r from its node has the loading u = c exp(A r) and the
prior covariance v = c Cov(X) exp(-A' r) with that state.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from carmajax.core.types import Array
from carmajax.likelihood.loops import scan_rows
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.grid import at_offsets, grid, moments
from carmajax.linalg.scalars import with_gradient
from carmajax.linalg.small import congruence, matmul, matvec, outer
from carmajax.models.system import System


class _Inputs(NamedTuple):
    tables: Float[Array, "levels base k k"]
    digits: Integer[Array, "n levels"]
    terms: Float[Array, "2*d*k terms"]  # the coefficients of u and v in powers of r
    offsets: Float[Array, " n"]
    values: Float[Array, "n d"]
    noises: Float[Array, "n d"]
    weights: Float[Array, "n d"]
    rows: Integer[Array, ""] | None  # see `Plan.trimmed`
    term_weights: Float[Array, "n d"] | None


class _Tape(NamedTuple):
    """What the adjoint needs of each row."""

    mean: Array  # the state before the row
    deficit: Array
    crosses: Array  # P u for each entry
    errors: Array
    variances: Array


def _inputs(system: System, series: Series) -> _Inputs:
    tables, digits, terms, offsets = grid(system.dynamics, series.steps, series.plan.levels)
    forward = jnp.moveaxis(terms, 0, -1)
    backward = forward.swapaxes(0, 1) * (-1.0) ** np.arange(len(terms))[None, None]
    crosses = matmul(system.observation, system.stationary())
    pairs = ((system.observation, forward), (crosses, backward))
    terms = jnp.stack([matmul(c, g.reshape(len(g), -1)) for c, g in pairs]).reshape(-1, len(terms))
    rows = series.rows if series.plan.trimmed else None
    data = (*series.weighted(system.mean), rows, series.term_weights)
    return _Inputs(tables, digits, terms, offsets, *data)


def _barrier(digit: Integer[Array, ""]) -> Callable[[Array], Array]:
    """An identity function whose result XLA computes once, and not again inside each user.

    XLA repeats no division, and drops `optimization_barrier` before it fuses. It cannot tell that
    this divisor is one, but its code generator can, so the division costs nothing.
    """
    one = ((digit.astype(int) >> 32) + 1).astype(float)
    return lambda x: x / one


def _entry(table: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(table, index, axis, False, allow_negative_indices=False)


def _with_entry(table: Array, index: Array, entry: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(table, entry, index, axis, allow_negative_indices=False)


def _partials(tables: list[Array], digits: Array) -> list[Array]:
    """The transition as each level of the tables is multiplied in."""
    partials = [_entry(tables[0], digits[0])]
    for table, digit in zip(tables[1:], digits[1:]):
        partials.append(matmul(_entry(table, digit), partials[-1]))
    return partials


def _forward(x: _Inputs) -> tuple[tuple[Array, Array, Array], _Tape]:
    """Return the number of rows that were filtered with the last state, and the tape."""
    tables, size = list(x.tables), x.tables.shape[-1]
    vectors = at_offsets(x.terms, x.offsets)

    def step(carry: tuple, row: tuple) -> tuple[tuple, _Tape]:
        index, *before = carry
        digits, values, noises, weights = row
        once, transition = _barrier(digits[0]), _partials(tables, digits)[-1]
        mean = matvec(transition, before[0])
        deficit = congruence(transition, before[1])
        loadings, priors = once(_entry(vectors, index, 1)).reshape(2, -1, size)
        entries = []
        for j, (loading, prior) in enumerate(zip(loadings, priors)):
            # The first division need not wait for F D F'.
            probe, matrix = (loading, deficit) if j else (matvec(transition.T, loading), before[1])
            pushed = matvec(matrix, probe)
            whole = once(jnp.sum(loading * prior) + noises[j])
            variance = once(whole + jnp.sum(probe * pushed))
            cross = once(prior + (pushed if j else matvec(transition, pushed)))
            error = once(values[j] - jnp.sum(loading * mean))
            precision = weights[j] / variance
            mean = mean + cross * error * precision
            deficit = deficit - outer(cross, cross) * precision
            entries.append((cross, error, variance))
        return (index + 1, mean, deficit), _Tape(*before, *map(jnp.stack, zip(*entries)))

    start = (jnp.zeros((), int), jnp.zeros(size), jnp.zeros((size, size)))
    return scan_rows(step, start, (x.digits, x.values, x.noises, x.weights), x.rows)


def _total(tape: _Tape, x: _Inputs) -> tuple[Float[Array, ""], tuple[Array, Array]]:
    terms = jnp.log(2 * jnp.pi * tape.variances) + tape.errors**2 / tape.variances
    weights = x.weights if x.term_weights is None else x.weights * x.term_weights
    total = -0.5 * jnp.sum(weights * terms)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf), (tape.errors, tape.variances)


def _value_and_gradient(x: _Inputs, _: _Inputs) -> tuple[tuple, _Inputs]:
    """Names that begin with d_ are derivatives of the log-likelihood."""
    (count, *last), tape = _forward(x)
    tables, vectors = list(x.tables), at_offsets(x.terms, x.offsets)

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        index, (mean, deficit), d_mean, d_deficit, d_tables, d_vectors = carry
        before, crosses, errors, precisions, digits, terms = row
        terms = [1.0] * len(errors) if terms is None else terms
        once, entries = _barrier(digits[0]), []
        loadings = once(_entry(vectors, index, 1)).reshape(2, *crosses.shape)[0]
        for entry in [*zip(loadings, crosses, errors, precisions, terms)][::-1]:
            loading, cross, error, precision, term = entry
            pulled, along = matvec(d_deficit, cross), jnp.sum(d_mean * cross)
            d_error = once(precision * (along - term * error))
            bend = error * (0.5 * term * error - along) + jnp.sum(cross * pulled)
            d_variance = once(precision * (precision * bend - 0.5 * term))
            d_cross = once(precision * (error * d_mean - 2 * pulled) + d_variance * loading)
            # Undo this entry's update, for the derivative in u needs the state before it.
            mean = mean - cross * (precision * error)
            share = d_variance + precision * jnp.sum(cross * d_cross)
            d_loading = once(share * cross + matvec(deficit, d_cross) - d_error * mean)
            deficit = deficit + precision * outer(cross, cross)
            d_mean = once(d_mean - d_error * loading)
            d_deficit = once(d_deficit + 0.5 * (outer(d_cross, loading) + outer(loading, d_cross)))
            entries.append((d_error, d_variance, d_loading, d_cross))
        d_values, d_noises, *d_both = map(jnp.stack, zip(*entries[::-1]))

        partials = _partials(tables, digits)
        moved = matmul(d_deficit, partials[-1])
        changes = [2 * matmul(moved, before[1]) + outer(d_mean, before[0])]
        for level in reversed(range(1, len(tables))):
            below = matmul(_entry(tables[level], digits[level]).T, changes[0])
            changes[:1] = below, matmul(changes[0], partials[level - 1].T)
        carry = (
            index - 1,
            before,
            matvec(partials[-1].T, d_mean),
            matmul(partials[-1].T, moved),
            [_with_entry(d, k, _entry(d, k) + new) for d, k, new in zip(d_tables, digits, changes)],
            _with_entry(d_vectors, index, jnp.stack(d_both).ravel(), 1),
        )
        return carry, (d_values, d_noises)

    zero = jnp.zeros_like
    start: tuple = (count - 1, tuple(last), *map(zero, last), list(zero(x.tables)), zero(vectors))
    precisions = x.weights / tape.variances
    rows = (tape[:2], tape.crosses, tape.errors, precisions, x.digits, x.term_weights)
    (*_, d_tables, d_vectors), (d_values, d_noises) = scan_rows(
        step, start, rows, x.rows, reverse=True
    )
    powers = x.terms.shape[1]
    d_terms = moments(d_vectors, x.offsets, powers)
    slopes = at_offsets(x.terms[:, 1:] * np.arange(1, powers)[None], x.offsets)
    d_offsets = jnp.sum(slopes * d_vectors, axis=0)
    gradient = x._replace(tables=jnp.stack(d_tables), terms=d_terms, offsets=d_offsets)
    gradient = gradient._replace(values=d_values, noises=d_noises, weights=zero(x.weights))
    return _total(tape, x), gradient


_loglik = with_gradient(lambda x: _total(_forward(x)[1], x), _value_and_gradient)


def evaluate(system: System, series: Series) -> tuple[Float[Array, ""], Innovations]:
    """Return what `gaussian.evaluate` does."""
    loglik, (errors, variances) = _loglik(_inputs(system, series))
    return loglik, Innovations.of(errors, variances, series.seen)


def innovations(system: System, series: Series) -> Innovations:
    tape = _forward(_inputs(system, series))[1]
    return Innovations.of(tape.errors, tape.variances, series.seen)
