"""The filter of `noisy` for models given as `Modes`, many at once, with its hand-written adjoint.

Transitions are in closed form, so there are no tables to set up. The models lie along the last
axis, which the compiler turns into vector instructions. Each pair of poles has two states: lists
run over those two, and the leading axes of the arrays over the pairs.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from carmajax.core.lanes.logarithm import log
from carmajax.core.types import Array
from carmajax.likelihood.loops import by_time, map_rows, scan_rows
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.pairs import pair_transition
from carmajax.linalg.scalars import with_gradient
from carmajax.models.modes import Modes, system_modes
from carmajax.models.system import System

Vector = list[Array]
Matrix = list[Vector]


class ModalInputs(NamedTuple):
    modes: Modes
    steps: Float[Array, "#n 1"]
    values: Float[Array, "n #k"]  # less the mean
    noises: Float[Array, "n #k"]  # positive where the weight is zero
    weights: Float[Array, "n 1"]
    rows: Int[Array, ""] | None = None  # see `Plan.trimmed`
    term_weights: Float[Array, "n 1"] | None = None


class _Tape(NamedTuple):
    mean: Vector  # the state before the row
    deficit: Matrix  # its upper triangle
    cross: Vector
    errors: Array
    variances: Array


def total(terms: Iterable[Array]) -> Array:
    """Unlike a reduction, a sum that is written out fuses with its neighbours."""
    return functools.reduce(jnp.add, terms)


def _whole(upper: Matrix) -> Matrix:
    if len(upper) == 1:
        return upper
    return [upper[0], [upper[0][1].swapaxes(0, 1), upper[1][0]]]


def _moves(x: ModalInputs) -> tuple[Array, ...]:
    def over(steps: Array) -> tuple[Array, ...]:
        a, b, steps = x.modes.a[None], x.modes.b, steps[:, None]
        return (jnp.exp(-a * steps),) if b is None else pair_transition(a, b[None], steps)

    moves = map_rows(over, x.steps, x.rows)
    return tuple(jnp.broadcast_to(y, (len(x.values), *y.shape[1:])) for y in moves)


def pair_matrix(modes: Modes, moves: tuple[Array, ...]) -> Matrix:
    if modes.b is None:
        return [[moves[0]]]
    return [[moves[0], moves[1]], [(0.25 * modes.a**2 - modes.b) * moves[1], moves[0]]]


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return [total(f * x for f, x in zip(row, vector)) for row in matrix]


def _right(symmetric: Matrix, matrix: Matrix) -> Matrix:
    """S F', for an F that acts within each pair."""
    return [apply([[f[None] for f in line] for line in matrix], row) for row in symmetric]


def _left(matrix: Matrix, other: Matrix) -> Matrix:
    """The upper triangle of F M."""
    size = len(matrix)
    return [
        [total(f[:, None] * row[j] for f, row in zip(matrix[i], other)) for j in range(i, size)]
        for i in range(size)
    ]


def _forward(x: ModalInputs, moves: tuple[Array, ...]) -> _Tape:
    prior = [y for y in (x.modes.alpha, x.modes.beta) if y is not None]

    def step(state: tuple[Vector, Matrix], row: tuple) -> tuple[tuple, _Tape]:
        move, value, noise, weight = row
        transition = pair_matrix(x.modes, move)
        mean = apply(transition, state[0])
        deficit = _left(transition, _right(_whole(state[1]), transition))
        cross = [v + total(d) for v, d in zip(prior, deficit[0])]
        variance, error = total(cross[0]) + noise, value - total(mean[0])
        gains = [y * (weight / variance)[None] for y in cross]
        mean = [y + gain * error[None] for y, gain in zip(mean, gains)]
        deficit = [
            [d - gains[i][:, None] * y[None] for d, y in zip(deficit[i], cross[i:])]
            for i in range(len(prior))
        ]
        return (mean, deficit), _Tape(*state, cross, error, variance)

    rows = by_time((moves[:2], x.values, x.noises, x.weights))
    return scan_rows(step, _zeros(x.modes), rows, x.rows)[1]


def _zeros(modes: Modes) -> tuple[Vector, Matrix]:
    size, (pairs, models) = 1 if modes.b is None else 2, modes.a.shape
    block = jnp.zeros((pairs, pairs, models))
    return [jnp.zeros((pairs, models))] * size, [[block] * (size - i) for i in range(size)]


def _loglik(tape: _Tape, x: ModalInputs) -> tuple[Float[Array, " k"], tuple[Array, Array]]:
    """Return each model's log-likelihood, with its errors and their variances."""

    def terms(row: tuple[Array, Array]) -> Array:
        return log(2 * jnp.pi * row[1]) + row[0] ** 2 / row[1]

    innovations = (tape.errors, tape.variances)
    weights = x.weights if x.term_weights is None else x.weights * x.term_weights
    loglik = -0.5 * jnp.sum(weights * map_rows(terms, innovations, x.rows), axis=0)
    return jnp.where(jnp.isfinite(loglik), loglik, -jnp.inf), innovations


def _value_and_gradient(x: ModalInputs, _: ModalInputs) -> tuple[tuple, ModalInputs]:
    """Names that begin with d_ are derivatives of the log-likelihood."""
    modes, moves = x.modes, _moves(x)
    tape, states = _forward(x, moves), range(1 if modes.b is None else 2)

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        d_mean, upper, d_prior, d_poles = carry
        (mean, deficit, cross, error, variance), move, step, weight, term = row
        term = 1.0 if term is None else term
        d_deficit, precision = _whole(upper), weight / variance
        pulled = [
            total(total((d * y[None]).swapaxes(0, 1)) for d, y in zip(line, cross))
            for line in d_deficit
        ]
        along, bend = (total(total(map(jnp.multiply, v, cross))) for v in (d_mean, pulled))
        d_error = precision * (along - term * error)
        bend += error * (0.5 * term * error - along)
        d_variance = precision * (precision * bend - 0.5 * term)
        d_cross = [precision[None] * (error[None] * d - 2 * y) for d, y in zip(d_mean, pulled)]
        d_cross[0] += d_variance[None]
        d_mean = [d_mean[0] - d_error[None], *d_mean[1:]]
        top = [d + 0.5 * y[None] for d, y in zip(upper[0], d_cross)]
        top[0] += 0.5 * d_cross[0][:, None]

        backward = [list(y) for y in zip(*pair_matrix(modes, move))]
        moved, before = _right(_whole([top, *upper[1:]]), backward), _whole(deficit)
        # Only the entries of F within each pair move.
        d = [
            [
                d_mean[i] * mean[j]
                + 2 * total(total(moved[i][k].swapaxes(0, 1) * before[k][j]) for k in states)
                for j in states
            ]
            for i in states
        ]
        if modes.b is None:
            d_level = d[0][0] * move[0]
            changes, d_step = [step[None] * d_level], -modes.a * d_level
        else:
            (c, s, slope), delta = move, 0.25 * modes.a**2 - modes.b
            d_c, d_s = d[0][0] + d[1][1], d[0][1] + delta * d[1][0]
            d_level = c * d_c + s * d_s
            changes = [step[None] * d_level, s * (0.5 * step[None] * d_c + d[1][0]) + slope * d_s]
            d_step = delta * s * d_c + c * d_s - 0.5 * modes.a * d_level
        sums = jax.tree.map(jnp.add, (d_prior, d_poles), (d_cross, changes))
        carry = (apply(backward, d_mean), _left(backward, moved), *sums)
        return carry, (total(d_step), d_error, d_variance)

    vector, matrix = _zeros(modes)
    rows = (
        tape,
        *by_time((moves, jnp.broadcast_to(x.steps, x.weights.shape), x.weights, x.term_weights)),
    )
    last, each = scan_rows(step, (vector, matrix, vector, vector), rows, x.rows, reverse=True)
    d_prior, (d_centre, *d_delta) = last[2:]
    if modes.b is None:
        d_modes = Modes(-d_centre, None, d_prior[0], None)
    else:
        d_modes = Modes(0.5 * (modes.a * d_delta[0] - d_centre), -d_delta[0], *d_prior)
    constants = (jnp.zeros_like(x.weights), x.rows, x.term_weights)
    return _loglik(tape, x), ModalInputs._make((d_modes, *each, *constants))


_logliks = with_gradient(lambda x: _loglik(_forward(x, _moves(x)), x), _value_and_gradient)


def modal_logliks(inputs: ModalInputs) -> Float[Array, " k"]:
    """Return the log-likelihood of each model, or -inf where it is not valid."""
    return _logliks(inputs)[0]


def modal_inputs(system: System, series: Series, mean: Array) -> ModalInputs:
    modes = jax.tree.map(lambda x: x[:, None], system_modes(system))
    rows = series.rows if series.plan.trimmed else None
    steps = series.steps.reshape(-1, 1)
    return ModalInputs(modes, steps, *series.weighted(mean), rows, series.term_weights)


def evaluate(system: System, series: Series) -> tuple[Float[Array, ""], Innovations]:
    """Return what `gaussian.evaluate` does, for a system that `has_modes`."""
    logliks, (errors, variances) = _logliks(modal_inputs(system, series, system.mean))
    return logliks[0], Innovations.of(errors, variances, series.seen)


def innovations(system: System, series: Series) -> Innovations:
    x = modal_inputs(system, series, system.mean)
    tape = _forward(x, _moves(x))
    return Innovations.of(tape.errors, tape.variances, series.seen)
