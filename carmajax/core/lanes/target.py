"""What the code that is being traced will run on. Loops take their form from it."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import PyTree

from carmajax.core.devices import accelerator


class Target(NamedTuple):
    abreast: bool = False  # whether `vmap` will put members side by side
    accelerator: bool = False

    @property
    def fills_accelerator(self) -> bool:
        """Whether this is for a batch on an accelerator."""
        return self.abreast and self.accelerator


# It is part of the key of every cache of traces, as a plain variable would not be.
_current = jax.make_user_context(Target())


def target() -> Target:
    return _current.value


def tracing_for(**changes: bool) -> contextlib.AbstractContextManager:
    """Return a context in which these fields of the `Target` are changed."""
    return _current(target()._replace(**changes))


def _evaluate(accelerated: bool, *leaves: jax.Array, function: Callable, results: tuple) -> list:
    return function(accelerated, *leaves)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, function, results: results)
_deferred.def_impl(lambda *x, **given: _evaluate(accelerator() is not None, *x, **given))
mlir.register_lowering(_deferred, mlir.lower_fun(partial(_evaluate, False)), platform="cpu")
mlir.register_lowering(_deferred, mlir.lower_fun(partial(_evaluate, True)))


def deferred(function: Callable[..., PyTree], results: PyTree, *arguments: PyTree) -> PyTree:
    """Return `function(*arguments)`, traced only once the device is known, and for that alone.

    `lax.platform_dependent` would trace a whole fit for each kind of device. `results` has the
    shapes. There is no rule for `vmap` or for derivatives.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes, form = jax.tree.flatten(results)

    def flat(accelerated: bool, *leaves: jax.Array) -> list[jax.Array]:
        with _current(Target(accelerator=accelerated)):
            outputs = jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
        return [jnp.asarray(x, shape.dtype) for x, shape in zip(outputs, shapes, strict=True)]

    kinds = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in shapes)
    return jax.tree.unflatten(form, _deferred.bind(*leaves, function=flat, results=kinds))
