"""`jax.jit` with a quicker compilation on the CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from carmajax.linalg.arrays import is_traced

# XLA's older code generator compiles these programs of many tiny kernels in half the time, and
# they run as fast. Other devices ignore the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _supported_options() -> dict[str, Any]:
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may not know the option
        return {}
    return _OPTIONS


class compiled:
    """A jitted function. Inside another JAX transformation it is a plain `jax.jit`."""

    def __init__(self, function: Callable[..., Any], **keywords: Any) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._keywords = function, keywords
        self._nested = jax.jit(function, **keywords)

    @functools.cached_property
    def _outermost(self) -> Any:
        return jax.jit(self._function, compiler_options=_supported_options(), **self._keywords)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not is_traced(arguments, keywords):
            try:
                return self._outermost(*arguments, **keywords)
            except ValueError as error:
                # Concrete arguments do not show whether an enclosing jit is being traced.
                if "compiler_options" not in str(error):
                    raise
        return self._nested(*arguments, **keywords)

    def lower(self, *arguments: Any, **keywords: Any) -> Any:
        return self._outermost.lower(*arguments, **keywords)
