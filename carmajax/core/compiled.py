"""`jax.jit` with a quicker compilation on the CPU."""

import dataclasses
import functools
import gc
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from carmajax.core import programs
from carmajax.core.arrays import is_traced
from carmajax.core.types import Keywords

# XLA's older code generator compiles these programs of many tiny kernels in half the time, and
# they run as fast. Other devices ignore the option.
_OPTIONS: Keywords = {"xla_cpu_use_fusion_emitters": False}
# More parts than cores compile no sooner, and take longer to load.
_OPTIONS["xla_cpu_parallel_codegen_split_count"] = min(os.cpu_count() or 1, 32)
# The share of Linux's limit on a process's memory mappings at which programs are dropped.
_CROWDED = 0.8


@functools.cache
def _is_known(option: str, value: object) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may have dropped it
        return False
    return True


def _make_room() -> None:
    """Each program takes hundreds of mappings, and XLA aborts the process when none is left."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > _CROWDED * limit:
        jax.clear_caches()
        gc.collect()


class compiled:
    """A jitted function. Inside another JAX transformation it is a plain `jax.jit`."""

    def __init__(
        self, function: Callable[..., PyTree], options: Keywords | None = None, **keywords: Any
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._keywords = function, keywords
        self._options = _OPTIONS | (options or {})
        self._nested = jax.jit(function, **keywords)

    @functools.cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        @functools.wraps(self._function, updated=())
        def traced(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            _make_room()
            return self._function(*arguments, **keywords)

        options = dict(x for x in self._options.items() if _is_known(*x))
        return jax.jit(traced, compiler_options=options, **self._keywords)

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


class kept(compiled):
    """`compiled`, and traced only once across processes where JAX has a compilation cache.

    `identity` holds the functions that determine a closure.
    """

    def __init__(self, function: Callable[..., PyTree], *identity: object) -> None:
        super().__init__(function)
        self._identity, self._lock = identity or (function,), threading.Lock()
        self._programs: dict[Hashable, tuple[compiled, PyTreeDef] | None] = {}

    def _program(self, arguments: tuple) -> tuple[compiled, PyTreeDef, list] | None:
        if programs.folder() is None:
            return None
        leaves, structure = jax.tree.flatten(arguments)
        if is_traced(leaves):
            return None
        leaves = [x if hasattr(x, "dtype") else np.asarray(x) for x in leaves]
        form = (structure, *((x.shape, x.dtype) for x in leaves))
        if form not in self._programs:
            with self._lock:
                if form not in self._programs:
                    shapes = [jax.ShapeDtypeStruct(*x) for x in form[1:]]
                    found = programs.kept_program(self._function, self._identity, structure, shapes)
                    self._programs[form] = found and (compiled(found[0]), found[1])
        program = self._programs[form]
        return program and (*program, leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:  # type: ignore[override]
        if (found := self._program(arguments)) is None:
            return super().__call__(*arguments)
        return jax.tree.unflatten(found[1], found[0](*found[2]))

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:  # type: ignore[override]
        found = self._program(arguments)
        return super().lower(*arguments) if found is None else found[0].lower(*found[2])


def static(**keywords: Any) -> Any:
    """A dataclass field that is part of a compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **keywords)


def on_each_shard(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, for a function that never communicates between devices.

    `shard_map` by default asks every loop to declare which of its values vary over the mesh. Here
    that check is suspended, and all results are declared to vary as the arguments do.
    """

    def varying(x: PyTree) -> frozenset:
        kind = jax.typeof(x)
        return kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", frozenset())

    axes = frozenset().union(*map(varying, jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)
    specs: Keywords = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    found = jax.shard_map(function, axis_names=set(), check_vma=False, **specs)(*arguments)
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - varying(x)), to="varying"), found)
