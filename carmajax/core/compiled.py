"""`jax.jit` for the package's own programs, which are cached on disk."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from carmajax.core import devices
from carmajax.core.arrays import is_traced, is_tracing
from carmajax.core.compilation import notice
from carmajax.core.compilation.programs import Program, compiler_options, make_room, without_keys
from carmajax.core.types import Keywords


def static(**keywords: Any) -> Any:
    """A dataclass field that is part of a compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **keywords)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Loaded:
    """A call's arrays on the device, and the program that takes them."""

    inputs: list[jax.Array]
    program: Program = static()


class compiled:
    """A jitted function. Inside another JAX transformation it is a plain `jax.jit`.

    It runs on the CPU, from the cache, unless an argument is committed to another device.
    `options` are for the compiler, and `keywords` for `jax.jit`. A top-level function of the
    package, or a `partial` of one, is found in the cache without being traced.
    """

    def __init__(
        self, function: Callable[..., PyTree], options: Keywords | None = None, **keywords: Any
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function
        self._options = options or {}
        self._keywords = keywords
        self._nested = jax.jit(function, **keywords)

    @functools.cached_property
    def _load(self) -> Callable[..., _Loaded]:
        """JAX's own dispatch tells the forms of the arguments apart, and moves them quickly."""

        @functools.wraps(self._function, updated=())
        def load(*arguments: PyTree, **keywords: PyTree) -> _Loaded:
            leaves, structure = jax.tree.flatten(without_keys((arguments, keywords)))
            forms = [_form(x) if is_traced(x) else x for x in leaves]
            program = Program(self._function, structure, forms, self._options)
            return _Loaded([x for x in leaves if is_traced(x)], program)

        return jax.jit(load, **self._keywords)

    @functools.cached_property
    def _uncached(self) -> jax.stages.Wrapped:
        @functools.wraps(self._function, updated=())
        def traced(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            make_room()
            with notice.compiling():
                return self._function(*arguments, **keywords)

        options = compiler_options(self._options)
        return jax.jit(traced, compiler_options=options, **self._keywords)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        if is_tracing() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._nested(*arguments, **keywords)
        if devices.is_alone():
            loaded = self._load(*arguments, **keywords)
            return loaded.program(loaded.inputs)
        if not devices.stays_on_host((arguments, keywords)):
            return self._uncached(*arguments, **keywords)
        with jax.default_device(devices.host()):
            loaded = self._load(*arguments, **keywords)
            return jax.tree.map(devices.released, loaded.program(loaded.inputs))

    def prepare(self, *arguments: PyTree) -> None:
        """Load or compile the program for arguments of this form, without running it."""
        if not devices.stays_on_host(arguments):
            self.lower(*arguments).compile()
            return
        with jax.default_device(None if devices.is_alone() else devices.host()):
            self._load(*arguments).program.prepare()

    def lower(self, *arguments: PyTree, **keywords: PyTree) -> jax.stages.Lowered:
        return self._uncached.lower(*arguments, **keywords)


def _form(tracer: jax.Array) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(tracer)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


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
    results = jax.shard_map(function, axis_names=set(), check_vma=False, **specs)(*arguments)
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - varying(x)), to="varying"), results)
