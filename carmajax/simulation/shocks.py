"""The state noise ∫ exp(A s) G dL(s) that a non-Gaussian driver adds before each observation.

The age s runs backwards from the observation. Each integral is a sum of impulses exp(A s) G ΔL,
which are drawn a block at a time, so memory does not depend on how many there are.

* Compound Poisson: the impulses are the jumps, which is exact.
* Discrete time: there is one impulse for each step, which is exact.
* Otherwise each sub-step's increment acts at a uniformly random moment within it. Since
  h E f(U)^k = ∫ f^k, the second and third cumulants are exact for any sub-step h. Neighbouring
  sub-steps take mirrored moments, which cancels the leading error of the fourth.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int, PRNGKeyArray

from carmajax.core.types import Array
from carmajax.linalg.flow import Flow, compose, taylor_terms
from carmajax.linalg.small import matmul
from carmajax.linalg.tables import taylor_step
from carmajax.simulation.driver import Driver, centre_and_cov, dimension, increments_in

_BLOCK = 256
_DIGITS = 63
# Each window of sub-steps is this much longer than the one after it in time. Fast modes have
# forgotten the early part of a long gap, so its cost need only grow as the logarithm.
_GROWTH = 1.04


class Source(NamedTuple):
    """What the shocks depend on, besides the model."""

    driver: Driver
    key: PRNGKeyArray
    spans: Float[Array, " n"]  # how far back each integral reaches
    window: Float[Array, ""]  # the length of the latest window of sub-steps
    pairs: Int[Array, ""]  # half the number of sub-steps in a window


def _propagator(dynamics: Array, window: Array | None) -> Callable[[Array], Array]:
    """The map from ages to transitions, by repeated squaring and a Taylor remainder.

    Unlike `System.flows` it pays only for the binary digits that a block's ages have. Discrete
    time has no `window`.
    """
    continuous = window is not None
    unit: Array | float = 1.0
    if window is not None:  # poles that are all zero set no time scale
        unit = jnp.where((natural := taylor_step(dynamics)) < 1e12 * window, natural, window)
    terms = taylor_terms(dynamics * unit, None).change
    first = Flow(terms.sum(0) if continuous else dynamics - jnp.eye(len(dynamics)), None)  # type: ignore[arg-type]
    rungs = lax.scan(lambda flow, _: (compose(flow, flow), flow.change), first, length=_DIGITS)[1]

    def transitions(ages: Array) -> Array:
        whole = jnp.floor(ages / unit)
        remainder, counts = (ages / unit - whole)[:, None, None], whole.astype(int)
        change = jnp.zeros((len(ages), *dynamics.shape))
        for term in terms[::-1] if continuous else ():
            change = remainder * (change + term[None])

        def digit(i: Array, flow: Flow) -> Flow:
            rung = jnp.where(((counts >> i) & 1 == 1)[:, None, None], rungs[i][None], 0.0)
            return compose(flow, flow._replace(change=rung))

        digits = 64 - lax.clz(counts.max())
        return lax.fori_loop(0, digits, digit, first._replace(change=change)).transition

    return transitions


def _apply(matrices: Float[Array, "#k i j"], vectors: Float[Array, "k j"]) -> Float[Array, "k i"]:
    return (matrices * vectors[:, None, :]).sum(-1)


def _centred(driver: Driver, key: PRNGKeyArray, steps: Array, size: int) -> Array:
    mean = centre_and_cov(driver, size)[0]
    return increments_in(driver, key, steps, size) - steps[:, None] * mean[None, :]


def _sum_items(
    counts: Int[Array, " n"], states: int, key: PRNGKeyArray, impulses: Callable[..., Array]
) -> Float[Array, "n states"]:
    """For each row, the sum of `impulses(key, row, j)` over j below its count."""
    ends = jnp.cumsum(counts)

    def add(block: Array, total: jax.Array) -> jax.Array:
        items = block * _BLOCK + jnp.arange(_BLOCK)
        rows = jnp.searchsorted(ends, items, side="right")
        inside = jnp.minimum(rows, len(counts) - 1)
        within = jnp.minimum(items - ends[inside], -1) + counts[inside]
        drawn = impulses(jax.random.fold_in(key, block), inside, jnp.maximum(within, 0))
        return total.at[rows].add(drawn, mode="drop")

    return lax.fori_loop(0, -(-ends[-1] // _BLOCK), add, jnp.zeros((len(counts), states)))


def substep_shocks(dynamics: Array, loading: Array, source: Source) -> Array:
    (states, size), transitions = loading.shape, _propagator(dynamics, source.window)

    def edge(index: Array) -> Array:
        return source.window * jnp.expm1(index * np.log(_GROWTH)) / (_GROWTH - 1)

    def impulses(key: PRNGKeyArray, rows: Array, index: Array) -> Array:
        moment_key, increment_key = jax.random.split(key)
        last = index + 1 == counts[rows]
        length = jnp.where(last, source.spans[rows], edge(index + 1)) - edge(index)
        step = length / (2 * source.pairs)
        moment = jax.random.uniform(moment_key, step.shape)
        ages = jnp.concatenate([edge(index) + moment * step, 2 * (1 - moment) * step, 2 * step])
        delay, mirror, stride = jnp.split(transitions(ages), 3)
        mirrored = matmul(mirror, loading[None])

        def add_pair(pair: Array, total: Array) -> Array:
            pair_key = jax.random.fold_in(increment_key, pair)
            near, far = jnp.split(_centred(source.driver, pair_key, jnp.tile(step, 2), size), 2)
            return _apply(stride, total) + _apply(loading[None], near) + _apply(mirrored, far)

        return _apply(delay, lax.fori_loop(0, source.pairs, add_pair, jnp.zeros((_BLOCK, states))))

    windows = jnp.log1p(source.spans / source.window * (_GROWTH - 1)) / np.log(_GROWTH)
    counts = jnp.ceil(windows * (1 - 1e-9)).astype(int)
    return _sum_items(counts, states, source.key, impulses)


def discrete_shocks(dynamics: Array, loading: Array, source: Source) -> Array:
    (states, size), transitions = loading.shape, _propagator(dynamics, None)

    def impulses(key: PRNGKeyArray, rows: Array, ages: Array) -> Array:
        noise = _apply(loading[None], _centred(source.driver, key, jnp.ones(_BLOCK), size))
        return _apply(transitions(1.0 * ages), noise)

    return _sum_items(jnp.round(source.spans).astype(int), states, source.key, impulses)


def jump_shocks(dynamics: Array, loading: Array, source: Source) -> Array:
    """The jumps of a compound Poisson driver, not centred."""
    driver: Any = source.driver
    (states, size), width = loading.shape, dimension(driver)
    copies, ends, transitions = (
        size // width,
        jnp.cumsum(source.spans),
        _propagator(dynamics, source.window),
    )

    def add(carry: tuple) -> tuple:
        block, clock, total = carry
        wait_key, size_key, copy_key = jax.random.split(jax.random.fold_in(source.key, block), 3)
        waits = jax.random.exponential(wait_key, (_BLOCK,)) / (copies * driver.rate)
        times = clock + jnp.cumsum(waits)
        rows = jnp.searchsorted(ends, times, side="right")
        ages = jnp.where(rows < len(ends), times - jnp.append(0.0, ends)[rows], 0.0)
        jumps = increments_in(driver.jumps, size_key, jnp.ones(_BLOCK), width)
        if copies > 1:
            jumps *= jax.nn.one_hot(jax.random.randint(copy_key, (_BLOCK,), 0, copies), copies)
        impulses = _apply(transitions(ages), _apply(loading[None], jumps))
        return block + 1, times[-1], total.at[rows].add(impulses, mode="drop")

    start = (jnp.array(0), jnp.array(0.0), jnp.zeros((len(ends), states)))
    return lax.while_loop(lambda carry: carry[1] < ends[-1], add, start)[2]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(shocks: Callable, dynamics: Array, loading: Array, source: Source) -> Array:
    """`shocks(dynamics, loading, source)`, with derivatives in both modes.

    Reverse mode cannot pass through a loop of unknown length, but it can transpose a product with
    a Jacobian that forward mode has made.
    """
    return shocks(dynamics, loading, source)


def _derivative(shocks: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents[2])):
        raise TypeError(
            "a path with a non-Gaussian driver can be differentiated in the model's parameters, "
            "but not in the times or in the driver's own parameters"
        )
    value = differentiable(shocks, *primals)
    change = jnp.zeros_like(value)
    for i, tangent in enumerate(tangents[:2]):
        if not isinstance(tangent, SymbolicZero):
            change += jnp.tensordot(differentiable(jax.jacfwd(shocks, i), *primals), tangent, 2)
    return value, change


differentiable.defjvp(_derivative, symbolic_zeros=True)
