"""The filter of `modal` for a batch on a GPU: one loop that keeps no tape.

It is differentiated in forward mode. Each entry of the state is an array of its own, all of one
shape, and XLA then joins many rows into one kernel. The adjoint needs a kernel for each row.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from carmajax.core.types import Array
from carmajax.likelihood.loops import scan_rows
from carmajax.likelihood.modal import ModalInputs, apply, modal_inputs, pair_matrix, total
from carmajax.likelihood.series import Innovations, Series
from carmajax.linalg.pairs import pair_curves
from carmajax.models.modes import Modes
from carmajax.models.system import System

# The rows in one kernel, for a single state. Larger kernels compile slowly, and gain little.
_UNROLLED = 16


def _moved(pairs: list[Modes], length: Array, vectors: list[list[Array]]) -> list[list[Array]]:
    """Return F x for each vector x, whose entries go pair by pair."""
    blocks = [
        pair_matrix(x, (jnp.exp(-x.a * length),) if x.b is None else pair_curves(x.a, x.b, length))
        for x in pairs
    ]
    size = len(blocks[0])
    return [
        [y for i, block in enumerate(blocks) for y in apply(block, x[size * i : size * (i + 1)])]
        for x in vectors
    ]


def streamed(x: ModalInputs, level: Float[Array, " k"]) -> tuple[Array, tuple[Array, Array]]:
    """Return each model's log-likelihood of the values less `level`, its errors and variances."""
    pairs = [jax.tree.map(lambda y, i=i: y[i], x.modes) for i in range(len(x.modes.a))]
    prior = [y for pair in pairs for y in (pair.alpha, pair.beta) if y is not None]
    states, observed = range(len(prior)), slice(None, None, len(prior) // len(pairs))

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple[Array, Array]]:
        mean, lower, deviance = carry
        length, value, noise, weight, term = (jnp.broadcast_to(y, level.shape) for y in row)
        deficit = [[lower[max(i, j)][min(i, j)] for j in states] for i in states]
        mean, *half = _moved(pairs, length, [mean, *deficit])
        deficit = _moved(pairs, length, [list(y) for y in zip(*half)])
        cross = [prior[i] + total(deficit[i][observed]) for i in states]
        variance = total(cross[observed]) + noise
        error = value - level - total(mean[observed])
        gains = [y * (weight / variance) for y in cross]
        mean = [y + gain * error for y, gain in zip(mean, gains)]
        lower = [[deficit[i][j] - gains[i] * cross[j] for j in range(i + 1)] for i in states]
        deviance += term * (jnp.log(2 * jnp.pi * variance) + error**2 / variance)
        return (mean, lower, deviance), (error, variance)

    terms = x.weights if x.term_weights is None else x.weights * x.term_weights
    columns = (jnp.broadcast_to(x.steps, x.weights.shape), x.values, x.noises, x.weights, terms)
    rows = tuple(y[:, 0] if y.shape[1] == 1 else y for y in columns)
    zero = jnp.zeros_like(level)
    start = ([zero for _ in states], [[zero] * (i + 1) for i in states], zero)
    last, innovations = scan_rows(
        step, start, rows, None, unroll=max(_UNROLLED // len(prior) ** 2, 1)
    )
    return jnp.where(jnp.isfinite(last[2]), -0.5 * last[2], -jnp.inf), innovations


def evaluate(system: System, series: Series) -> tuple[Float[Array, ""], Innovations]:
    """Return what `modal.evaluate` does."""
    logliks, innovations = streamed(
        modal_inputs(system, series, jnp.zeros(1)), jnp.asarray(system.mean)
    )
    return logliks[0], Innovations.of(*innovations, series.seen)
