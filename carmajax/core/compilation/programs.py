"""One function, for arguments of one form, as machine code: from the cache, or else compiled."""

import contextlib
import dataclasses
import functools
import gc
import json
import os
import sys
import threading
import uuid
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from carmajax.core.compilation import cache, keys, notice
from carmajax.core.types import Keywords

# XLA's older code generator compiles these programs of many tiny kernels in half the time, and
# they run as fast. Other devices ignore the option.
_OPTIONS: Keywords = {"xla_cpu_use_fusion_emitters": False}
# More parts than cores compile no sooner, and take longer to load.
_OPTIONS["xla_cpu_parallel_codegen_split_count"] = min(os.cpu_count() or 1, 32)
# The share of Linux's limit on a process's memory mappings at which programs are dropped.
_CROWDED = 0.8
# What a JAX release that has changed its executables' interface would raise.
_UNSUPPORTED = (AttributeError, TypeError, ValueError, NotImplementedError, RuntimeError)

# Python traces on one core, so threads that take turns each reach the compiler sooner.
_TRACING = threading.RLock()

FlatFunction = Callable[..., Sequence[jax.Array]]


def _unseen_name() -> str:
    """An executable that came from JAX's own cache loses its kernels when it is serialised again.

    So each program is compiled under a name which that cache has never seen.
    """
    return uuid.uuid4().hex


def _embedding_constants() -> contextlib.AbstractContextManager:
    """JAX 0.12 passes large constants as hidden arguments, and such a program cannot be stored."""
    # The public `jax.config.update` would change the limit for the user's threads too.
    limit = getattr(sys.modules.get("jax._src.config"), "embedded_constants_max_bytes", None)
    return contextlib.nullcontext() if limit is None else limit(sys.maxsize)


@functools.cache
def _is_known(option: str, value: object) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may have dropped it
        return False
    return True


def compiler_options(extra: Keywords) -> Keywords:
    """Return the usual options and these, without any that this XLA does not know."""
    return {name: x for name, x in (_OPTIONS | extra).items() if _is_known(name, x)}


def make_room() -> None:
    """Each program takes hundreds of mappings, and XLA aborts the process when none is left."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > _CROWDED * limit:
        jax.clear_caches()
        gc.collect()


def _loaded(code: bytes) -> FlatFunction:
    """Return a serialised executable as a function of arrays that are on the device."""
    if b"lapack_" in code:
        # JAX binds LAPACK's routines only when it lowers a call to one.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
    device = jax.local_devices(backend="cpu")[0]
    executable = device.client.deserialize_executable(code, [device], None)

    def run(*arrays: jax.Array) -> list[jax.Array]:
        shards = executable.execute_sharded(arrays).disassemble_into_single_device_arrays()
        return [x[0] for x in shards]

    return run


def _serialised(executable: jax.stages.Compiled) -> bytes:
    return executable.runtime_executable().serialize()  # type: ignore[union-attr]


@functools.cache
def _survives_storing() -> bool:
    """Whether this JAX gives back a working program from what it serialises."""

    def probe(x: jax.Array) -> list[jax.Array]:
        return [x + 1]

    probe.__name__ += _unseen_name()
    one = jax.device_put(np.ones(1))
    try:
        code = _serialised(jax.jit(probe).lower(one).compile())
        return np.asarray(_loaded(code)(one)[0]).tolist() == [2.0]
    except _UNSUPPORTED:
        return False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _KeyData:
    data: jax.Array
    generator: str = dataclasses.field(metadata={"static": True})


def without_keys(tree: PyTree) -> PyTree:
    """Return traced arguments with their random keys as plain arrays, for an executable."""

    def plain(x: PyTree) -> PyTree:
        if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            return _KeyData(jax.random.key_data(x), str(jax.random.key_impl(x)))
        return x

    return jax.tree.map(plain, tree)


def _with_keys(tree: PyTree) -> PyTree:
    def typed(x: PyTree) -> PyTree:
        return jax.random.wrap_key_data(x.data, impl=x.generator) if isinstance(x, _KeyData) else x

    return jax.tree.map(typed, tree, is_leaf=lambda x: isinstance(x, _KeyData))


class _Ready(NamedTuple):
    run: FlatFunction
    results: PyTreeDef


def _fetched(key: str | None, results: PyTreeDef | None = None) -> _Ready | None:
    """Return a cached program. Unless the form of its `results` is given, the entry has it."""
    if key is None or (entry := cache.read(key)) is None:
        return None
    header, _, code = entry.partition(b"\n")
    try:
        results = results or jax.tree.structure(keys.from_outline(json.loads(header)))
        return _Ready(_loaded(zlib.decompress(code)), results)
    except (KeyError, *_UNSUPPORTED):
        return None


class Program:
    """`function` on the arguments that have this structure and these leaves.

    A leaf is a `jax.ShapeDtypeStruct` for an input, or else a value that is part of the program.
    """

    def __init__(
        self, function: Callable[..., PyTree], structure: PyTreeDef, leaves: list, options: Keywords
    ) -> None:
        self._function = function
        self._structure = structure
        self._leaves = leaves
        self._options = options
        self._lock = threading.Lock()
        self._ready: _Ready | None = None

    def __call__(self, inputs: Sequence[jax.Array]) -> PyTree:
        run, results = self._ready or self.prepare()
        return jax.tree.unflatten(results, run(*inputs))

    def prepare(self) -> _Ready:
        """Load or compile it, or wait for the thread that is doing so."""
        with self._lock:
            if self._ready is None:
                make_room()
                key = keys.source_key(self._function, self._structure, self._leaves, self._options)
                self._ready = _fetched(key) or self._compiled(key)
            return self._ready

    def _lowered(self, suffix: str) -> tuple[jax.stages.Lowered, PyTree]:
        """Return the program on flat inputs and results, and its result with zeros as leaves."""
        is_input = [isinstance(x, jax.ShapeDtypeStruct) for x in self._leaves]
        forms = []

        def flat(*inputs: jax.Array) -> list[jax.Array]:
            given = iter(inputs)
            leaves = [next(given) if is_given else x for x, is_given in zip(self._leaves, is_input)]
            arguments, keywords = _with_keys(jax.tree.unflatten(self._structure, leaves))
            results, structure = jax.tree.flatten(self._function(*arguments, **keywords))
            forms.append(jax.tree.unflatten(structure, [0] * len(results)))
            return results

        flat.__name__ = getattr(self._function, "func", self._function).__name__
        if cache.folder() is not None:
            flat.__name__ += suffix
        shapes = [x for x, is_given in zip(self._leaves, is_input) if is_given]
        return jax.jit(flat, keep_unused=True).lower(*shapes), forms[0]

    def _compiled(self, key: str | None) -> _Ready:
        suffix = _unseen_name()
        with notice.compiling():
            with _TRACING, _embedding_constants():
                lowered, form = self._lowered(suffix)
            results = jax.tree.structure(form)
            try:
                header = keys.outline(form)
            except keys.Foreign:
                key = header = None
            storable = cache.folder() is not None and _is_self_contained(lowered)
            if storable and key is None:
                key = keys.lowered_key(lowered.as_text().replace(suffix, ""), self._options)
                if (ready := _fetched(key, results)) is not None:
                    return ready
            executable = lowered.compile(compiler_options(self._options))
        if storable and key is not None and _survives_storing() and _takes_its_inputs(executable):
            code = zlib.compress(_serialised(executable), 1)
            cache.write(key, json.dumps(header).encode() + b"\n" + code)
        return _Ready(executable, results)


def _is_self_contained(lowered: jax.stages.Lowered) -> bool:
    """Whether the bare executable does all the work, on plain arrays and without Python's help."""
    kinds = [x.dtype for x in jax.tree.leaves(lowered.out_info)]
    if any(x == jax.dtypes.float0 or jax.dtypes.issubdtype(x, jax.dtypes.extended) for x in kinds):
        return False
    return "callback" not in lowered.as_text()


def _takes_its_inputs(executable: jax.stages.Compiled) -> bool:
    """Whether it takes nothing else, for JAX may pass a program's constants as arguments too."""
    taken = executable.runtime_executable().get_parameter_layouts()  # type: ignore[union-attr]
    return len(taken) == len(jax.tree.leaves(executable.in_avals))
