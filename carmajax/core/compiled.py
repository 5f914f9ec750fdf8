"""`jax.jit` with a quicker compilation on the CPU."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from carmajax.core.arrays import is_traced
from carmajax.core.types import Keywords

# XLA's older code generator compiles these programs of many tiny kernels in half the time, and
# they run as fast. Other devices ignore the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _supported_options() -> Keywords:
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may not know the option
        return {}
    return _OPTIONS


class compiled:
    """A jitted function. Inside another JAX transformation it is a plain `jax.jit`."""

    def __init__(self, function: Callable[..., PyTree], **keywords: Any) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._keywords = function, keywords
        self._nested = jax.jit(function, **keywords)

    @functools.cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        return jax.jit(self._function, compiler_options=_supported_options(), **self._keywords)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        if not is_traced(arguments, keywords):
            try:
                return self._outermost(*arguments, **keywords)
            except ValueError as error:
                # Concrete arguments do not show whether an enclosing jit is being traced.
                if "compiler_options" not in str(error):
                    raise
        return self._nested(*arguments, **keywords)

    def lower(self, *arguments: PyTree, **keywords: PyTree) -> jax.stages.Lowered:
        return self._outermost.lower(*arguments, **keywords)


def static(**keywords: Any) -> Any:
    """A dataclass field that is part of a compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **keywords)
