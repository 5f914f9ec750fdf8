"""One code path for concrete and for traced arrays."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from carmajax.core.types import Array, ArrayLike

T = TypeVar("T")


def is_traced(*trees: PyTree) -> bool:
    """Whether any value is abstract under jit, vmap or grad, and so cannot be inspected."""
    if len(trees) == 1 and isinstance(trees[0], np.ndarray):
        return False
    tracer = jax.core.Tracer
    return any(type(x) is not np.ndarray and isinstance(x, tracer) for x in jax.tree.leaves(trees))


def backend(*trees: PyTree) -> ModuleType:
    """NumPy for concrete values and jax.numpy for traced ones.

    Eager JAX compiles each small operation on first use, which a first fit would feel.
    """
    return jnp if is_traced(*trees) else np


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, which is then the only time that it runs."""
    if is_traced(condition):
        return jax.lax.cond(condition, compute, lambda: otherwise)
    return compute() if condition else otherwise


def constant(tree: T) -> T:
    """The same values without their derivatives."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def to_host(tree: T) -> T:
    """The same tree with NumPy leaves, unless something in it is traced."""
    leaves, structure = jax.tree.flatten(tree)
    if all(isinstance(leaf, np.ndarray) for leaf in leaves) or is_traced(leaves):
        return tree
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def brief(value: ArrayLike) -> str:
    """A number or an array for a repr."""
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.6g}".format})
