"""The Kalman filter, and its adjoint.

The entries of a step update the state one at a time. That needs no matrix inverse, and a missing
entry is an update with zero gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from carmajax.core.types import Array
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.likelihood.loops import scan_entries, scan_rows
from carmajax.linalg.small import congruence, matmul, matvec, outer, symmetrise

# The mean for each column of values, and the covariance.
State = tuple[Float[Array, "*m k c"], Float[Array, "*m k k"]]
_MOVES = ("transition", "loading", "restarts", "seen", "pinned")
_BY_ENTRY = ("loading", "seen", "pinned", "pinned_gain", "values", "noise")


class Tape(NamedTuple):
    """What the filter met at each step."""

    before: State  # as the step before left it
    errors: Float[Array, "*m e c"]
    variances: Float[Array, "*m e"]  # one for a pinned entry
    crosses: Float[Array, "*m e k"]  # Cov(x, y)
    gains: Float[Array, "*m e k"]


def _entries(row: dict[str, Array]) -> dict[str, Array]:
    return {name: x for name, x in row.items() if name in _BY_ENTRY}


def run_filter(
    model: LinearGaussian, threshold: Array | None = None, start: State | None = None
) -> tuple[State, Tape]:
    """Return the last state and the tape, from the state `start` if that is given.

    An entry whose error exceeds `threshold` standard deviations counts as missing.
    """
    names = (*_MOVES, "state_noise", "intercept", "values", "noise", "pinned_gain")
    varying, constant = model.by_step(*names)

    def update(state: State, entry: dict[str, Array]) -> tuple[State, tuple]:
        (mean, cov), loading, noise, used = state, entry["loading"], entry["noise"], entry["seen"]
        cross = matvec(cov, loading)
        variance = jnp.sum(loading * cross) + noise
        error = entry["values"] - matvec(mean.T, loading)
        if threshold is not None:
            used &= ~(error[0] ** 2 > threshold**2 * variance)
        if "pinned" in entry:
            variance = jnp.where(entry["pinned"], 1.0, variance)
        gain = cross * (used / variance)
        if "pinned" in entry:
            gain = jnp.where(entry["pinned"], entry["pinned_gain"], gain)
        # Joseph's form, which holds for any gain, in two steps of rank one. The second removes
        # the rounding of the first along the loading, where the true variance may be zero.
        cov = cov - outer(gain, cross)
        cov = cov - outer(matvec(cov, loading) - noise * gain, gain)
        return (mean + outer(gain, error), cov), (error, variance, cross, gain)

    def step(before: State, row: dict[str, Array]) -> tuple[State, Tape]:
        row = row | constant
        mean = jnp.where(row["restarts"], 0.0, matmul(row["transition"], before[0]))
        mean = mean + row["intercept"] if "intercept" in row else mean
        moved = symmetrise(congruence(row["transition"], before[1]) + row["state_noise"])
        cov = jnp.where(row["restarts"], model.initial, moved)
        after, met = scan_entries(update, (mean, cov), _entries(row))
        return after, Tape(before, *met)

    size = len(model.initial)
    nothing = (jnp.zeros((size, model.values.shape[2])), jnp.zeros((size, size)))
    return scan_rows(step, start or nothing, varying, model.length)


def pull_back(
    model: LinearGaussian,
    last: State,
    tape: Tape,
    d_errors: Float[Array, "m e c"],
    d_variances: Float[Array, "m e"],
    wanted: list[str],
    d_last: State | None = None,
) -> dict[str, Array]:
    """Return a function's gradient in the `wanted` arrays, from that in the errors and variances.

    Names that begin with d_ are derivatives of that function. "first_mean" and "first_cov" stand
    for the state before the first step.
    """
    varying, constant = model.by_step(*_MOVES, "noise")
    summed = {"initial", *model.by_step("transition", "state_noise", "loading")[1]}

    def undo(carry: tuple, inputs: tuple) -> tuple[tuple, dict[str, Array]]:
        (mean, cov), d_mean, d_cov = carry
        entry, (error, counted_variance, cross, gain), d_error, d_variance = inputs
        loading = entry["loading"]
        free = entry["seen"] & ~entry["pinned"] if "pinned" in entry else entry["seen"]
        pulled = matvec(d_cov, gain)
        d_gain = matvec(d_mean, error)
        d_error = d_error + matvec(d_mean.T, gain)
        through_gain = d_gain * (free / counted_variance)
        d_variance = d_variance + jnp.sum(gain * (pulled - through_gain))
        d_cross = through_gain - 2 * pulled + d_variance * loading
        gradients = {"values": d_error, "noise": d_variance}
        # The true variance, which the tape lacks for a pinned entry.
        variance = jnp.sum(loading * cross) + entry["noise"]
        if "pinned_gain" in wanted:
            through_cov = 2 * matvec(d_cov, variance * gain - cross)
            gradients["pinned_gain"] = entry["pinned"] * (d_gain + through_cov)
        if "loading" in wanted:  # it needs the state before this entry
            mean = mean - outer(gain, error)
            cov = cov + outer(gain, cross) + outer(cross - variance * gain, gain)
            gradients["loading"] = d_variance * cross + matvec(cov, d_cross) - matvec(mean, d_error)
        d_mean = d_mean - outer(loading, d_error)
        return ((mean, cov), d_mean, d_cov + symmetrise(outer(d_cross, loading))), gradients

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, PyTree]:
        (row, met, *d_outputs), sums = inputs, carry[3]
        row = row | constant
        entries = _entries(row), tuple(met[1:]), *d_outputs
        (_, d_mean, d_cov), gradients = scan_entries(undo, carry[:3], entries, reverse=True)
        gradients |= {"intercept": d_mean, "initial": jnp.where(row["restarts"], d_cov, 0.0)}
        d_mean = jnp.where(row["restarts"], 0.0, d_mean)
        d_cov = gradients["state_noise"] = jnp.where(row["restarts"], 0.0, d_cov)
        moved, back = matmul(d_cov, row["transition"]), row["transition"].T
        gradients["transition"] = 2 * matmul(moved, met.before[1]) + matmul(d_mean, met.before[0].T)
        sums = {name: x + gradients[name] for name, x in sums.items()}
        carry = (met.before, matmul(back, d_mean), matmul(back, moved), sums)
        return carry, {
            name: gradients[name] for name in wanted if name in gradients and name not in sums
        }

    shapes = {name: getattr(model, name).shape for name in wanted if name in summed}
    sums = {name: jnp.zeros(shape[-2:]) for name, shape in shapes.items()}
    start = (last, *(d_last or map(jnp.zeros_like, last)), sums)
    inputs = (varying, tape, d_errors, d_variances)
    (_, *first, sums), each = scan_rows(step, start, inputs, model.length, reverse=True)
    each |= {name: x for name, x in zip(("first_mean", "first_cov"), first) if name in wanted}
    return each | {name: x.reshape(shapes[name]) for name, x in sums.items()}
