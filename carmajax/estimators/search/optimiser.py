"""The compiled optimiser loop that every estimator uses. It works under vmap."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, PyTree

from carmajax.core.compiled import compiled
from carmajax.core.lanes.loops import ALONE, Lanes, chosen, loop_rows, map_wanted, taken, to_its_end
from carmajax.core.lanes.target import target
from carmajax.core.tasks import Kernel
from carmajax.core.types import Array, Count, Optimizer, Scalar
from carmajax.estimators.search.settings import LONGEST_STEP
from carmajax.estimators.search.solution import Solution
from carmajax.linalg.small import matvec, outer

# From z and some data to a value, or to a pair of that and its by-products.
Loss = Callable[[Float[Array, " k"], PyTree], PyTree]

_ROUNDING = 4e-16


# Callers see NumPy arrays in it, but inside the loop its fields are traced.
_solution: Callable[..., Solution] = Solution


class _State(NamedTuple):
    solution: Solution
    gradient: Array
    step: Array
    stalled: Array


def _advance(
    state: _State, value: Array, gradient: Array, scales: Array, tolerance: Scalar
) -> _State:
    """One pass of damped BFGS with a backtracking line search, given the loss after the step.

    The line search is folded into the one loop, so the loss is traced and compiled only once.
    """
    old, step = state.solution, state.step
    gradient = jnp.where(scales > 0, gradient, 0.0)
    valid = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    slope = jnp.sum(state.gradient * step)
    noise = _ROUNDING * (1 + jnp.abs(value))
    accept = valid & (value <= old.value + 1e-4 * slope + 8 * noise)

    # Powell's damping keeps the estimate positive definite where the curvature is not.
    inverse = jnp.asarray(old.inverse_hessian)
    descent = jnp.sum(state.gradient * matvec(inverse, state.gradient))
    expected = state.gradient * slope / descent
    change, assumed = gradient - state.gradient, slope**2 / descent
    curvature = jnp.sum(step * change)
    mix = jnp.where(curvature < 0.1 * assumed, 0.9 * assumed / (assumed - curvature), 1.0)
    change = mix * change + (1 - mix) * expected
    curvature = jnp.sum(step * change)
    moved = matvec(inverse, change) / curvature
    stretch = (1 + jnp.sum(change * moved)) / curvature
    updated = inverse + stretch * outer(step, step) - (outer(step, moved) + outer(moved, step))
    inverse = jnp.where(jnp.isfinite(updated).all(), updated, inverse)

    direction = -matvec(inverse, gradient)
    decrement = -jnp.sum(gradient * direction)
    length = jnp.max(jnp.abs(direction) / jnp.where(scales > 0, scales, 1.0))
    direction *= jnp.minimum(1.0, LONGEST_STEP / length)
    settled = (old.value - value < 100 * tolerance + 8 * noise) | (decrement == 0)
    count = old.evaluations + 1
    new = _solution(old.z + step, value, inverse, settled & (abs(decrement) < tolerance), count)
    forward = _State(new, gradient, direction, decrement < 0)

    parabola = -0.5 * slope / (value - old.value - slope)
    shrink = jnp.where(valid, jnp.clip(parabola, 0.05, 0.5), 0.25)
    back = _State(
        old._replace(evaluations=count), state.gradient, shrink * step, -slope < _ROUNDING
    )
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), forward, back)


def _first(z: Array, metric: Array) -> _State:
    start = _solution(z, jnp.array(jnp.inf), metric, jnp.array(False), jnp.array(0))
    return _State(start, jnp.zeros_like(z), jnp.zeros_like(z), jnp.array(False))


def _running(state: _State, budget: Count) -> Array:
    return ~state.solution.converged & ~state.stalled & (state.solution.evaluations < budget)


def _optax(
    optimizer: Optimizer,
    function: Callable,
    z: Array,
    metric: Array,
    tolerance: Array,
    budget: Array,
) -> Solution:
    """Any optax optimiser, in coordinates that `metric` makes of order one."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    size = jnp.sqrt(jnp.diagonal(metric))
    unit = jnp.where(size > 0, size, 1.0)
    values, vectors = jnp.linalg.eigh(metric / outer(unit, unit))
    basis = size[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0.0))[None, :]

    def scaled(u: Array) -> Array:
        return function(z + matvec(basis, u))

    def iterate(
        carry: tuple[Solution, Array, Array, PyTree],
    ) -> tuple:
        best, u, last, state = carry
        value, gradient = jax.value_and_grad(scaled)(u)
        valid = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        updates, moved = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=scaled
        )
        moved = jax.tree.map(lambda a, b: jnp.where(valid, a, b).astype(b.dtype), moved, state)
        better = valid & (value <= best.value)
        best = _solution(
            jnp.where(better, z + matvec(basis, u), best.z),
            jnp.where(better, value, best.value),
            metric,
            valid & (jnp.sum(gradient**2) < tolerance),
            best.evaluations + 1,
        )
        # From an invalid model, go half way back to the last valid one.
        return best, jnp.where(valid, u + updates, (u + last) / 2), jnp.where(valid, u, last), moved

    def running(carry: tuple[Solution, Array, Array, PyTree]) -> Array:
        best = carry[0]
        hopeless = (best.evaluations > 0) & jnp.isinf(best.value)
        # First-order methods need many more steps than BFGS.
        return (
            ~best.converged & ~hopeless & (best.evaluations < jnp.where(budget > 1, 10 * budget, 1))
        )

    start = _solution(z, jnp.array(jnp.inf), metric, jnp.array(False), jnp.array(0))
    zero = jnp.zeros_like(z)
    return lax.while_loop(running, iterate, (start, zero, zero, optimizer.init(zero)))[0]


def _evaluator(function: Callable[[Array], PyTree]) -> Callable[[Array], PyTree]:
    """Return the function from z to the value with its by-products, and the gradient."""

    @jax.jit  # traced once, though its shapes are needed before a loop
    @partial(jax.value_and_grad, has_aux=True)
    def evaluate(z: Array) -> tuple[Array, PyTree]:
        result = function(z)
        return result if isinstance(result, tuple) else (result, None)

    return evaluate


def descend(
    function: Callable[[Array], Array],
    z: Array,
    metric: Array,
    scales: Array,
    tolerance: Array,
    budget: Array,
    optimizer: Optimizer | None = None,
) -> Solution:
    """Return the end of a local search on a function of order one. To be traced.

    `metric` is a first guess at the inverse Hessian. `scales` holds a natural step for each
    coordinate; a coordinate whose scale, and whose row of `metric`, are zero stays fixed. The
    search stops when g' H^-1 g < tolerance, or after `budget` evaluations.
    """
    if optimizer is not None:
        return _optax(optimizer, function, z, metric, tolerance, budget)
    evaluate = _evaluator(function)

    def iterate(state: _State) -> _State:
        (value, _), gradient = evaluate(state.solution.z + state.step)
        return _advance(state, value, gradient, scales, tolerance)

    return lax.while_loop(lambda x: _running(x, budget), iterate, _first(z, metric)).solution


def descend_together(
    functions: Callable[[Float[Array, "m k"]], Float[Array, " m"]],
    z: Float[Array, "m k"],
    metric: Float[Array, "m k k"],
    scales: Float[Array, "m k"],
    tolerance: Scalar,
    budget: Count,
    awaited: Callable[[Solution], Array],
    wanted: Bool[Array, ""],
    lanes: Lanes,
) -> Solution:
    """m searches that are scored in one pass, until none that is `awaited` is still running."""

    def advance(state: _State, value: Array, gradient: Array, scales: Array) -> _State:
        new = _advance(state, value, gradient, scales, tolerance)
        return chosen(_running(state, budget), new, state)

    def iterate(state: _State) -> tuple[_State, Array]:
        values, pull_back = jax.vjp(functions, state.solution.z + state.step)
        state = jax.vmap(advance)(state, values, pull_back(jnp.ones_like(values))[0], scales)
        return state, jnp.any(_running(state, budget) & awaited(state.solution))

    first = taken(jax.vmap(_first)(z, metric), None)
    return taken(loop_rows(iterate, first, wanted[None], lanes).solution, 0)


def _descend_each(
    loss: Loss,
    optimizer: Optimizer | None,
    lanes: Lanes,
    data: PyTree,
    z: Float[Array, "r k"],
    metric: Float[Array, "r k k"],
    scales: Float[Array, "r k"],
    waiting: Bool[Array, " r"],
    tolerance: Array,
    budget: Array,
) -> tuple[Solution, PyTree]:
    first = jax.vmap(_first)(z, metric)
    if optimizer is not None:

        def one(start: tuple[Array, Array]) -> Solution:
            return _optax(optimizer, lambda z: loss(z, data), *start, tolerance, budget)

        return map_wanted(one, (z, metric), waiting, first.solution, lanes), None

    evaluate = _evaluator(lambda z: loss(z, data))

    def iterate(carry: tuple[_State, PyTree, Array]) -> tuple[tuple, Array]:
        state, extras, scales = carry
        (value, new), gradient = evaluate(state.solution.z + state.step)
        state = _advance(state, value, gradient, scales, tolerance)
        # Those of the start stand even if it is not valid.
        accepted = (state.solution.value == value) | (state.solution.evaluations == 1)
        return (state, chosen(accepted, new, extras), scales), _running(state, budget)

    with lanes.traced():
        shapes = jax.eval_shape(evaluate, z[0])[0][1]
    blank = jax.tree.map(lambda x: jnp.zeros((len(z), *x.shape), x.dtype), shapes)
    if target().abreast:
        last, extras, _ = loop_rows(iterate, (first, blank, scales), waiting, lanes)
        return last.solution, extras

    def whole(start: tuple[Array, Array, Array]) -> tuple[Solution, PyTree]:
        """Only the results outlive a descent, which is quicker to compile."""
        last, extras, _ = to_its_end(iterate, (_first(*start[:2]), taken(blank, 0), start[2]))[0]
        return last.solution, extras

    return map_wanted(whole, (z, metric, scales), waiting, (first.solution, blank), lanes)


@lru_cache(maxsize=64)
def minimiser(loss: Loss, optimizer: Optimizer | None = None, lanes: Lanes = ALONE) -> Kernel:
    """Return the program that runs `descend` on `loss(z, data)` from each waiting row.

    It takes the data, then z, the metric, the scales and `waiting` by rows, and then the limits.
    It gives their solutions, and whatever the loss gave beside its value there.
    """
    return compiled(partial(_descend_each, loss, optimizer, lanes))
