"""The filter for irregular data with error bars, and its hand-written adjoint.

It carries D = P - Cov(X), which moves as F D F', so no step needs its noise covariance Q. That
loses digits in proportion to the ratio of process to noise variance; `Plan.noisy` says when it is
safe. Transitions are built inside the loop, where they stay in the cache.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from carmajax.likelihood.kalman import filter_inputs, masked
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.scalars import with_gradient
from carmajax.linalg.small import matmul, matvec, outer, symmetrise
from carmajax.linalg.tables import Expansion, expansion
from carmajax.models.system import System


class _Inputs(NamedTuple):
    transitions: Expansion
    loadings: Float[Array, "d k"]  # C
    crosses: Float[Array, "d k"]  # C Cov(X)
    values: Float[Array, "n d"]
    noises: Float[Array, "n d"]
    weights: Float[Array, "n d"]


class _Tape(NamedTuple):
    """What the adjoint needs of each row."""

    mean: Array  # the state before the row
    deficit: Array
    partials: list[Array]  # the transition as each level of the tables is multiplied in
    crosses: Array  # P c for each entry
    errors: Array
    variances: Array


def _inputs(system: System, series: Series) -> _Inputs:
    return _Inputs(
        expansion(system.dynamics, series.steps, series.plan.levels),
        system.observation,
        matmul(system.observation, system.stationary()),
        *filter_inputs(system, series),
    )


def _product(a: Array, b: Array) -> Array:
    """At these sizes XLA's own small product beats a fused one, which recomputes its inputs."""
    return a @ b if 3 <= len(a) <= 7 else matmul(a, b)


def _entry(table: Array, digit: Array) -> Array:
    return lax.dynamic_index_in_dim(table, digit, keepdims=False, allow_negative_indices=False)


def _horner(terms: Array, remainder: Array) -> Array:
    flat = terms.reshape(len(terms), -1)
    total = flat[-1]
    for j in range(len(flat) - 2, -1, -1):
        total = total * remainder + flat[j]
    return total.reshape(terms.shape[1:])


def _powers(x: Array, count: int) -> Array:
    """1, x, x², ..., by the binary digits of the exponent, which vectorises."""
    result = jnp.ones(count)
    for bit in range((count - 1).bit_length()):
        result, x = result * jnp.where(np.arange(count) >> bit & 1, x, 1.0), x * x
    return result


def _forward(x: _Inputs) -> tuple[tuple[Array, Array], _Tape]:
    series, upper, remainders, digits = x.transitions

    def step(state: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], _Tape]:
        remainder, digit, values, noises, weights = row
        partials = [_horner(_entry(series, digit[0]), remainder)]
        for level, table in enumerate(upper):
            partials.append(_product(_entry(table, digit[level + 1]), partials[-1]))
        transition = partials[-1]
        mean = matvec(transition, state[0])
        deficit = _product(_product(transition, state[1]), transition.T)
        entries = []
        for j, loading in enumerate(x.loadings):
            cross = x.crosses[j] + matvec(deficit, loading)
            variance = jnp.sum(loading * cross) + noises[j]
            error = values[j] - jnp.sum(loading * mean)
            gain = cross * (weights[j] / variance)
            mean, deficit = mean + gain * error, deficit - outer(gain, cross)
            entries.append((cross, error, variance))
        return (mean, deficit), _Tape(*state, partials, *map(jnp.stack, zip(*entries)))

    size = x.loadings.shape[1]
    start = (jnp.zeros(size), jnp.zeros((size, size)))
    return lax.scan(step, start, (remainders, digits, x.values, x.noises, x.weights))


def _total(tape: _Tape, weights: Array) -> Float[Array, ""]:
    terms = jnp.log(2 * jnp.pi * tape.variances) + tape.errors**2 / tape.variances
    return -0.5 * jnp.sum(weights * terms)


def _value_and_gradient(x: _Inputs) -> tuple[Float[Array, ""], _Inputs]:
    """Names that begin with d_ are derivatives of the log-likelihood."""
    series, upper, remainders, digits = x.transitions
    last, tape = _forward(x)
    orders = jnp.arange(series.shape[1])

    def add(table: Array, digit: Array, change: Array) -> Array:
        updated = _entry(table, digit) + change
        return lax.dynamic_update_index_in_dim(
            table, updated, digit, 0, allow_negative_indices=False
        )

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (mean, deficit), d_mean, d_deficit, d_series, d_upper, d_loadings, d_crosses = carry
        before, remainder, digit, weights = row
        entries = []
        for j in reversed(range(len(x.loadings))):
            cross, error, loading = before.crosses[j], before.errors[j], x.loadings[j]
            precision = weights[j] / before.variances[j]
            pulled, along = matvec(d_deficit, cross), jnp.sum(d_mean * cross)
            d_error = precision * (along - error)
            bend = error * (0.5 * error - along) + jnp.sum(cross * pulled)
            d_variance = precision * (precision * bend - 0.5)
            d_cross = precision * (error * d_mean - 2 * pulled) + d_variance * loading
            # The state before this entry's update, which only a derivative in C needs.
            mean = mean - cross * (precision * error)
            deficit = deficit + precision * outer(cross, cross)
            d_loading = d_variance * cross + matvec(deficit, d_cross) - d_error * mean
            d_mean = d_mean - d_error * loading
            d_deficit = d_deficit + symmetrise(outer(d_cross, loading))
            entries.append((d_error, d_variance, d_loading, d_cross))
        d_values, d_noises, more_loadings, more_crosses = map(jnp.stack, zip(*entries[::-1]))

        transition = before.partials[-1]
        moved = _product(d_deficit, transition)
        # 2 B F D + a m' as one product, or XLA would redo the sum for each Taylor term below.
        left = jnp.hstack([2 * moved, d_mean[:, None]])
        d_partial = _product(left, jnp.vstack([before.deficit, before.mean[None]]))
        d_upper = list(d_upper)
        for level in reversed(range(len(upper))):
            change = _product(d_partial, before.partials[level].T)
            d_upper[level] = add(d_upper[level], digit[level + 1], change)
            d_partial = _product(_entry(upper[level], digit[level + 1]).T, d_partial)
        d_series = add(
            d_series, digit[0], _powers(remainder, len(orders))[:, None, None] * d_partial[None]
        )
        slope = _horner(_entry(series, digit[0])[1:] * orders[1:, None, None], remainder)
        carry = (
            (before.mean, before.deficit),
            matvec(transition.T, d_mean),
            _product(transition.T, moved),
            d_series,
            d_upper,
            d_loadings + more_loadings,
            d_crosses + more_crosses,
        )
        return carry, (jnp.sum(slope * d_partial), d_values, d_noises)

    zero = jnp.zeros_like
    start = (
        last,
        *map(zero, last),
        zero(series),
        list(zero(upper)),
        zero(x.loadings),
        zero(x.crosses),
    )
    rows = (tape, remainders, digits, x.weights)
    end, (d_remainders, d_values, d_noises) = lax.scan(step, start, rows, reverse=True)
    d_tables = Expansion(end[3], jnp.stack(end[4]) if len(upper) else upper, d_remainders, digits)
    gradient = _Inputs(d_tables, end[5], end[6], d_values, d_noises, zero(x.weights))
    return _total(tape, x.weights), gradient


_loglik = with_gradient(lambda x: _total(_forward(x)[1], x.weights), _value_and_gradient)


def noisy_loglik(system: System, series: Series) -> Float[Array, ""]:
    """The log-likelihood, or -inf if the model is not valid."""
    total = _loglik(_inputs(system, series))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def noisy_innovations(system: System, series: Series) -> Innovations:
    """The innovations of every entry."""
    tape = _forward(_inputs(system, series))[1]
    return masked(tape.errors, tape.variances, series)
