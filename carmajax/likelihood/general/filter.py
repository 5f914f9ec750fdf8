"""The Kalman filter, and its adjoint.

The entries of a step update the state one at a time. That needs no matrix inverse, and a missing
entry is an update with zero gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, PyTree

from carmajax.core.types import Array
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.likelihood.loops import scan_rows
from carmajax.linalg.small import congruence, matmul, matvec, outer, symmetrise

# The mean for each column of values, and the covariance.
State = tuple[Float[Array, "*m k c"], Float[Array, "*m k k"]]
_MOVES = ("transition", "loading", "restarts", "seen", "pinned")


class Tape(NamedTuple):
    """What the filter met at each step."""

    before: State  # as the step before left it
    errors: Float[Array, "*m e c"]
    variances: Float[Array, "*m e"]  # one for a pinned entry
    crosses: Float[Array, "*m e k"]  # Cov(x, y)
    gains: Float[Array, "*m e k"]


def run_filter(
    model: LinearGaussian, threshold: Array | None = None, start: State | None = None
) -> tuple[State, Tape]:
    """Return the last state and the tape, from the state `start` if that is given.

    An entry whose error exceeds `threshold` standard deviations counts as missing.
    """
    names = (*_MOVES, "state_noise", "intercept", "values", "noise", "pinned_gain")
    varying, constant = model.by_step(*names)

    def step(before: State, row: dict[str, Array]) -> tuple[State, Tape]:
        row = row | constant
        mean = jnp.where(row["restarts"], 0.0, matmul(row["transition"], before[0]))
        mean = mean + row["intercept"] if "intercept" in row else mean
        moved = symmetrise(congruence(row["transition"], before[1]) + row["state_noise"])
        cov = jnp.where(row["restarts"], model.initial, moved)
        entries = []
        for j, loading in enumerate(row["loading"]):
            noise, used = row["noise"][j], row["seen"][j]
            cross = matvec(cov, loading)
            variance = jnp.sum(loading * cross) + noise
            error = row["values"][j] - matvec(mean.T, loading)
            if threshold is not None:
                used &= ~(error[0] ** 2 > threshold**2 * variance)
            if "pinned" in row:
                variance = jnp.where(row["pinned"][j], 1.0, variance)
            gain = cross * (used / variance)
            if "pinned" in row:
                gain = jnp.where(row["pinned"][j], row["pinned_gain"][j], gain)
            mean = mean + outer(gain, error)
            # Joseph's form, which holds for any gain, in two steps of rank one. The second removes
            # the rounding of the first along the loading, where the true variance may be zero.
            cov = cov - outer(gain, cross)
            cov = cov - outer(matvec(cov, loading) - noise * gain, gain)
            entries.append((error, variance, cross, gain))
        return (mean, cov), Tape(before, *map(jnp.stack, zip(*entries)))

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

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, PyTree]:
        (mean, cov), d_mean, d_cov, sums = carry
        row, met, d_errors, d_variances = inputs
        row = row | constant
        entries = []
        for j in reversed(range(len(met.gains))):
            loading, error = row["loading"][j], met.errors[j]
            cross, gain = met.crosses[j], met.gains[j]
            free = row["seen"][j] & ~row["pinned"][j] if "pinned" in row else row["seen"][j]
            pulled = matvec(d_cov, gain)
            d_gain = matvec(d_mean, error)
            d_error = d_errors[j] + matvec(d_mean.T, gain)
            through_gain = d_gain * (free / met.variances[j])
            d_variance = d_variances[j] + jnp.sum(gain * (pulled - through_gain))
            d_cross = through_gain - 2 * pulled + d_variance * loading
            own = {"values": d_error, "noise": d_variance}
            # The true variance, which the tape lacks for a pinned entry.
            variance = jnp.sum(loading * cross) + row["noise"][j]
            if "pinned_gain" in wanted:
                own["pinned_gain"] = ~free * (d_gain + 2 * matvec(d_cov, variance * gain - cross))
            if "loading" in wanted:  # it needs the state before this entry
                mean = mean - outer(gain, error)
                cov = cov + outer(gain, cross) + outer(cross - variance * gain, gain)
                own["loading"] = d_variance * cross + matvec(cov, d_cross) - matvec(mean, d_error)
            d_mean = d_mean - outer(loading, d_error)
            d_cov = d_cov + symmetrise(outer(d_cross, loading))
            entries.append(own)

        found = {name: jnp.stack([x[name] for x in entries[::-1]]) for name in entries[0]}
        found |= {"intercept": d_mean, "initial": jnp.where(row["restarts"], d_cov, 0.0)}
        d_mean = jnp.where(row["restarts"], 0.0, d_mean)
        d_cov = found["state_noise"] = jnp.where(row["restarts"], 0.0, d_cov)
        moved, back = matmul(d_cov, row["transition"]), row["transition"].T
        found["transition"] = 2 * matmul(moved, met.before[1]) + matmul(d_mean, met.before[0].T)
        sums = {name: x + found[name] for name, x in sums.items()}
        carry = (met.before, matmul(back, d_mean), matmul(back, moved), sums)
        return carry, {name: found[name] for name in wanted if name in found and name not in sums}

    shapes = {name: getattr(model, name).shape for name in wanted if name in summed}
    sums = {name: jnp.zeros(shape[-2:]) for name, shape in shapes.items()}
    start = (last, *(d_last or map(jnp.zeros_like, last)), sums)
    inputs = (varying, tape, d_errors, d_variances)
    (_, *first, sums), each = scan_rows(step, start, inputs, model.length, reverse=True)
    each |= {name: x for name, x in zip(("first_mean", "first_cov"), first) if name in wanted}
    return each | {name: x.reshape(shapes[name]) for name, x in sums.items()}
