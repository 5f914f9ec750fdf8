"""Derivative rules for functions that return one number."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, PyTree

from carmajax.core.types import Array

ScalarFunction = Callable[..., Float[Array, ""]]


def with_gradient(
    value: Callable[..., tuple[Array, PyTree]],
    value_and_gradient: Callable[..., tuple[tuple[Array, PyTree], PyTree]],
) -> Callable[..., tuple[Array, PyTree]]:
    """Return `value(tree)`, differentiated by a function that also gives the gradient.

    Both give a value and its by-products, which like those of `jax.grad(has_aux=True)` are
    constant to the innermost derivative. The second takes the tree and a like tree that says which
    leaves move, and gives the gradient as a like tree too.

    Unlike `custom_vjp` this serves forward mode and higher orders: the tangent is the inner
    product with the gradient, which JAX can transpose, and can differentiate again. A vector of
    values stands for separate problems, which lie along the last axis of every leaf.
    """
    function = jax.custom_jvp(value)

    def derivative(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        moving = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), tangents[0])
        (result, extras), gradient = value_and_gradient(primals[0], moving)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True)
        still = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), extras)
        return (result, extras), (_inner(pairs, result.shape), still)

    function.defjvp(derivative, symbolic_zeros=True)
    return function


def in_forward_mode(
    function: Callable[[Float[Array, "k *m"]], tuple[Array, PyTree]], z: Float[Array, "k *m"]
) -> tuple[Array, PyTree]:
    """Return `function(z)`, as `with_gradient` would, with its gradient by forward mode.

    Every direction has its own copy of z, for XLA joins only operations of one shape in a kernel.
    """

    def along(z: Array, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: function(z)[0], (z,), (direction,))

    def value_and_gradient(z: Array, _: object) -> tuple[tuple, Array]:
        copies = jnp.broadcast_to(z, (len(z), *z.shape))
        units = jnp.eye(len(z)).reshape(len(z), len(z), *[1] * (z.ndim - 1))
        values, gradient = jax.vmap(along)(copies, jnp.broadcast_to(units, copies.shape))
        return (values[0], function(z)[1]), gradient

    return with_gradient(function, value_and_gradient)(z)


def _inner(pairs: Iterable[tuple[Array, PyTree]], shape: tuple[int, ...] = ()) -> Array:
    products = (g * t for g, t in pairs if not isinstance(t, SymbolicZero))
    return sum((x.reshape(-1, *shape).sum(axis=0) for x in products), jnp.zeros(shape))


def scalar_cond(
    predicate: Bool[Array, ""], if_true: ScalarFunction, if_false: ScalarFunction, *operands: PyTree
) -> Float[Array, ""]:
    """`lax.cond` for scalar functions, which takes the gradient inside the chosen branch.

    The gradient of a plain `cond` allocates and clears the intermediate arrays of the branch that
    is not taken, which here costs more than the branch that is. The functions must not close
    over traced values.
    """
    leaves, structure = jax.tree.flatten(operands)
    branches = [lambda xs, f=f: f(*jax.tree.unflatten(structure, xs)) for f in (if_true, if_false)]

    @jax.custom_jvp
    def choose(predicate: Array, xs: list[Array]) -> Array:
        return lax.cond(predicate, *branches, xs)

    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        predicate, xs = primals
        moving = {i: t for i, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}

        def differentiated(f: ScalarFunction) -> Callable:
            return jax.value_and_grad(lambda some: f([some.get(i, x) for i, x in enumerate(xs)]))

        value, gradient = lax.cond(
            predicate, *map(differentiated, branches), {i: xs[i] for i in moving}
        )
        return value, _inner((gradient[i], t) for i, t in moving.items())

    choose.defjvp(derivative, symbolic_zeros=True)
    return choose(predicate, leaves)
