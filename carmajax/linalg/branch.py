"""A choice between two ways of computing one number, with a cheap gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

Scalar = Callable[..., Float[Array, ""]]


def scalar_cond(
    predicate: Bool[Array, ""], if_true: Scalar, if_false: Scalar, *operands: Any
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

        def with_gradient(f: Scalar) -> Callable:
            return jax.value_and_grad(lambda some: f([some.get(i, x) for i, x in enumerate(xs)]))

        value, gradient = lax.cond(
            predicate, *map(with_gradient, branches), {i: xs[i] for i in moving}
        )
        return value, sum((jnp.sum(gradient[i] * t) for i, t in moving.items()), jnp.zeros(()))

    choose.defjvp(derivative, symbolic_zeros=True)
    return choose(predicate, leaves)
