"""The general filter and its adjoint, parallel in time (Särkkä and García-Fernández 2021).

The steps are cut into blocks, which the sequential code runs side by side. What a block does to its
first state is known without that state, and these effects are joined in log n rounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from carmajax.core.lanes.loops import chosen, taken
from carmajax.core.types import Array
from carmajax.likelihood.general import filter as sequential
from carmajax.likelihood.general.filter import State, Tape
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.linalg.small import congruence, matmul, symmetrise

# The steps in a block. Every padded length is a multiple of it.
BLOCK = 16
# An entry that its block's first state would determine gets this share of its variance as noise.
_EXACT = 1e-8


class _Effect(NamedTuple):
    """Given the state x before a block, the one after it is N(A x + b, C).

    The block's values have the log-likelihood η' x - x' J x / 2, but for a constant.
    """

    transition: Float[Array, "k k"]  # A
    mean: Float[Array, "k c"]  # b
    cov: Float[Array, "k k"]  # C
    pull: Float[Array, "k c"]  # η
    information: Float[Array, "k k"]  # J


def _running(join: Callable[[PyTree, PyTree], PyTree], effects: PyTree) -> PyTree:
    """Return each effect joined to all before it, by doubling (Hillis and Steele 1986).

    One loop serves all rounds, where `lax.associative_scan` would compile each.
    """
    index = jnp.arange(len(jax.tree.leaves(effects)[0]))

    def double(effects: PyTree, reach: Array) -> tuple[PyTree, None]:
        earlier = jax.tree.map(lambda x: jnp.roll(x, reach, axis=0), effects)
        return chosen(index >= reach, jax.vmap(join)(earlier, effects), effects), None

    return lax.scan(double, effects, 2 ** jnp.arange((len(index) - 1).bit_length()))[0]


def _shifted(ends: PyTree) -> PyTree:
    """Return where each block begins: at the end of the one before, and the first at zero."""
    return jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]]), ends)


def _cut(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, BLOCK, *x.shape[1:]), tree)


def _uncut(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def _each_block(function: Callable, model: LinearGaussian, *others: PyTree) -> PyTree:
    """Return `function` of each block's own model and its row of the `others`."""
    whole = model._replace(length=None)
    varying = whole.by_step(*(x for x in whole._fields if x != "initial"))[0]
    in_chunks = jax.vmap(lambda arrays, *x: function(whole._replace(**arrays), *x))
    return in_chunks(_cut(varying), *others)


def _effect(block: LinearGaussian) -> _Effect:
    """Further columns, whose first state is the identity, follow how all depends on that state."""
    size, (steps, entries, columns) = len(block.initial), block.values.shape
    start = jnp.eye(size, columns + size, columns), jnp.zeros((size, size))
    wide = block.with_columns(jnp.zeros((steps, entries, size)))
    (mean, cov), tape = sequential.run_filter(wide, start=start)
    errors = tape.errors.reshape(steps * entries, -1)
    weights = jnp.where(block.seen, 1 / tape.variances, 0.0).reshape(-1, 1)
    products = ((weights * errors[:, columns:])[:, :, None] * errors[:, None]).sum(axis=0)
    return _Effect(
        mean[:, columns:], mean[:, :columns], cov, -products[:, :columns], products[:, columns:]
    )


def _joined(first: _Effect, second: _Effect) -> _Effect:
    shrink = jnp.linalg.inv(jnp.eye(len(first.cov)) + matmul(first.cov, second.information))
    onward, back = matmul(second.transition, shrink), matmul(shrink, first.transition).T
    information = matmul(back, matmul(second.information, first.transition))
    return _Effect(
        matmul(onward, first.transition),
        matmul(onward, first.mean + matmul(first.cov, second.pull)) + second.mean,
        symmetrise(matmul(matmul(onward, first.cov), second.transition.T)) + second.cov,
        matmul(back, second.pull - matmul(second.information, first.mean)) + first.pull,
        symmetrise(information) + first.information,
    )


def _never_exact(model: LinearGaussian) -> LinearGaussian:
    """A value without noise, at the very time at which its block begins, has no finite effect."""
    shocks = _cut(jnp.broadcast_to(~model.state_noise.any(axis=(1, 2)), model.restarts.shape))
    at_start = _uncut(jnp.cumprod(shocks & ~_cut(model.restarts), axis=1)) > 0
    variances = (matmul(model.loading, model.initial[None]) * model.loading).sum(axis=-1)
    exact = at_start[:, None] & (model.noise == 0)
    return model._replace(noise=jnp.where(exact, _EXACT * variances, model.noise))


def run_filter(model: LinearGaussian) -> tuple[State, Tape]:
    """Return what the sequential filter does, for a model without a diffuse start."""
    ends = _running(_joined, _each_block(_effect, _never_exact(model)))
    starts = _shifted((ends.mean, ends.cov))
    last, tape = _each_block(lambda x, start: sequential.run_filter(x, start=start), model, starts)
    return taken(last, -1), _uncut(tape)


def _entering(back: Array, offsets: Array, carried: Callable[[Array, Array], Array]) -> Array:
    """Return the x with which each block is entered, from the last, for x <- carried(B, x) + u."""

    def join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(second[0], first[0]), carried(second[0], first[1]) + second[1]

    return _shifted(_running(join, (back[::-1], offsets[::-1]))[1])[::-1]


def pull_back(
    model: LinearGaussian,
    last: State,
    tape: Tape,
    d_errors: Float[Array, "m e c"],
    d_variances: Float[Array, "m e"],
    wanted: list[str],
) -> dict[str, Array]:
    """Return what the sequential adjoint does. It is linear in the state's derivatives."""
    later = taken(tape.before, slice(BLOCK, None, BLOCK))
    lasts = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), later, last)
    met = (lasts, *_cut((tape, d_errors, d_variances)))

    def pulled(names: list[str], d_means: Array, d_covs: Array) -> dict[str, Array]:
        def one(block: LinearGaussian, met: tuple, d_last: State) -> dict[str, Array]:
            last, tape, d_errors, d_variances = met
            return sequential.pull_back(block, last, tape, d_errors, d_variances, names, d_last)

        return _each_block(one, model, met, (d_means, d_covs))

    no_means, no_covs = jax.tree.map(jnp.zeros_like, lasts)

    def column(unit: Float[Array, " k"]) -> tuple[Array, Array]:
        """Return each block's u for the mean, and one column of its B."""
        change = jnp.broadcast_to(unit[None, :, None], no_means.shape)
        offsets, moved = jax.jvp(
            lambda x: pulled(["first_mean"], x, no_covs)["first_mean"], (no_means,), (change,)
        )
        return offsets, moved[:, :, 0]

    offsets, back = jax.vmap(column, out_axes=(None, -1))(jnp.eye(len(model.initial)))
    d_means = _entering(back, offsets, matmul)
    d_covs = _entering(back, pulled(["first_cov"], d_means, no_covs)["first_cov"], congruence)

    varying = model.by_step(*(x for x in wanted if x != "initial"))[0]
    gradients = pulled(wanted, d_means, d_covs)
    return {name: _uncut(x) if name in varying else x.sum(axis=0) for name, x in gradients.items()}
