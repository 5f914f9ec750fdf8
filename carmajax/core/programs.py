"""Traced programs, kept beside JAX's compilation cache. That cache spares compiling, not tracing.

An entry is a line of JSON and then a serialised `jax.export`. Its key covers the package's source,
the libraries, their settings and the form of the arguments, so it cannot go stale. A program that
holds anything from outside the package, such as a user's function, has no key and is not kept.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from carmajax.core.writing import replacing

_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class _Foreign(Exception):
    """Something of which the package's source says nothing."""


def folder() -> Path | None:
    """Where programs are kept, if JAX has a cache on a local disk."""
    path = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    enabled = path and jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    return Path(path, "carmajax") if enabled and "://" not in str(path) else None


@cache
def _source_hash() -> str:
    package, total = Path(__file__).parents[1], hashlib.sha256()
    files = sorted(package.rglob("*.py"))
    if not files:  # frozen or zipped
        raise _Foreign
    for path in files:
        total.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return total.hexdigest()


def _name(owned: Any) -> str:
    """Of one of the package's classes or top-level functions."""
    module, name = getattr(owned, "__module__", None) or "", getattr(owned, "__qualname__", "<")
    if not module.startswith("carmajax.") or "<" in name:
        raise _Foreign
    return f"{module}.{name}"


def _described(value: object) -> object:
    if value is None or isinstance(value, str | int | float | np.bool_):
        return repr(value)
    if isinstance(value, PyTreeDef):
        kind, static = value.node_data() or ("leaf", None)
        return [_described(x) for x in (kind, static, *value.children())]
    if isinstance(value, tuple | list):
        return [_described(x) for x in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [_name(type(value)), _described(list(vars(value).items()))]
    plain = any(value is x for x in (tuple, list, dict, type(None)))
    return repr(value) if plain else _name(value)


def _key(identity: Sequence[object], structure: PyTreeDef, shapes: list) -> str:
    settings = [str(getattr(jax.config, name)) for name in _SETTINGS]
    versions = [jax.__version__, jaxlib.__version__, np.__version__, jax.default_backend()]
    facts = [_source_hash(), versions, settings, os.environ.get("XLA_FLAGS"), str(shapes)]
    text = json.dumps([facts, _described([*identity, structure])])
    return hashlib.sha256(text.encode()).hexdigest()


def _outline(tree: PyTree) -> object:
    """The form of a result that consists of the package's named tuples, tuples and arrays."""
    if tree is None or not jax.tree_util.is_tree_node(type(tree)):
        return tree is not None
    if not isinstance(tree, tuple):
        raise _Foreign
    return ["" if type(tree) is tuple else _name(type(tree)), *map(_outline, tree)]


def _rebuilt(outline: Any) -> PyTree:
    if isinstance(outline, bool):
        return 0 if outline else None
    known = {f"{x.__module__}.{x.__qualname__}": x for x in tuple.__subclasses__()}
    return tuple.__new__(known[outline[0]] if outline[0] else tuple, map(_rebuilt, outline[1:]))


def _digest(outline: object, body: bytes) -> str:
    return hashlib.sha256(json.dumps(outline).encode() + body).hexdigest()


def _decoded(entry: bytes, key: str) -> tuple[Callable, PyTreeDef]:
    line, _, body = entry.partition(b"\n")
    header = json.loads(line)
    if (header["key"], header["sha256"]) != (key, _digest(header["result"], body)):
        raise ValueError("the entry is damaged")
    exported = jax.export.deserialize(bytearray(body))
    return exported.call, jax.tree.structure(_rebuilt(header["result"]))


def kept_program(
    function: Callable[..., PyTree], identity: Sequence[object], structure: PyTreeDef, shapes: list
) -> tuple[Callable, PyTreeDef] | None:
    """`function` from flat arguments to flat results, and the structure of those results.

    `identity` holds the functions that determine it. None if it cannot be kept.
    """
    place, outlines = folder(), []

    def flat(*leaves: PyTree) -> list:
        result = function(*jax.tree.unflatten(structure, leaves))
        outlines.append(_outline(result))
        return jax.tree.leaves(result)

    try:
        key = _key(identity, structure, shapes)
        assert place is not None
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return _decoded((place / key).read_bytes(), key)
        body = bytes(jax.export.export(jax.jit(flat))(*shapes).serialize())
    except Exception:  # it is foreign or does not export; a real fault shows again when it is run
        return None
    header = {"key": key, "sha256": _digest(outlines[0], body), "result": outlines[0]}
    entry = json.dumps(header).encode() + b"\n" + body
    with contextlib.suppress(OSError):  # a cache that cannot be written costs only time
        place.mkdir(parents=True, exist_ok=True)
        with replacing(place / key) as file:
            file.write(entry)
    # Decoded now too, so that this process compiles exactly what later ones will look for.
    return _decoded(entry, key)
