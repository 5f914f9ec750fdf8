"""The checker through which the tests enforce the shapes and dtypes in the package's signatures."""

import types
import typing

import jax
from beartype import beartype
from jaxtyping import AbstractArray


def _is_shaped(hint):
    if typing.get_origin(hint) in (typing.Union, types.UnionType, tuple, list):
        return any(map(_is_shaped, typing.get_args(hint)))
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


def checked(function):
    """Other annotations are left to mypy, so that bad input meets the package's own messages."""
    hints = function.__annotations__
    function.__annotations__ = {
        name: hint for name, hint in hints.items() if _is_shaped(hint) and name != "key"
    }
    if not function.__annotations__:
        return function
    check = beartype(function)
    if function.__name__ != "__init__":
        return check

    def unless_pytree(self, *arguments, **keywords):
        # JAX rebuilds a pytree with batched leaves, and with placeholders.
        if not jax.tree_util.is_tree_node(type(self)):
            check(self, *arguments, **keywords)

    return unless_pytree
