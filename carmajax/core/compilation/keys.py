"""The key under which a compiled program is cached. It covers all that the machine code depends on.

A program of the package's own is known by its source and the form of its arguments, and is found
without tracing. One that holds a user's function is known by what it lowers to.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import platform
import re
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from carmajax.core.compilation.source import source_digest

# JAX's settings that bear on no program for one CPU. They would only split the cache, as between
# a process and its workers.
_IDLE_SETTINGS = re.compile("cache|log|traceback|dump|^jax_platforms$|async_dispatch")


class Foreign(Exception):
    """Something of which the package's source says nothing."""


@functools.cache
def _processor() -> list[str]:
    """Return what tells processors apart, for a cluster's nodes may share one home folder."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if facts := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return facts
    return [platform.node(), platform.machine()]


def _key(*facts: object) -> str:
    settings = {k: repr(x) for k, x in jax.config.values.items() if not _IDLE_SETTINGS.search(k)}
    versions = [jax.__version__, jaxlib.__version__, np.__version__]
    text = json.dumps([facts, settings, versions, _processor(), os.environ.get("XLA_FLAGS")])
    return hashlib.sha256(text.encode()).hexdigest()


def _name(owned: Any) -> str:
    """Return the name of one of the package's classes or top-level functions."""
    module = getattr(owned, "__module__", None) or ""
    name = getattr(owned, "__qualname__", "<")
    if not module.startswith("carmajax.") or "<" in name:
        raise Foreign
    return f"{module}.{name}"


def _described(value: object) -> object:
    if value is None or isinstance(value, str | int | float | np.bool_ | np.integer):
        return repr(value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return [value.shape, str(value.dtype), value.weak_type]
    if isinstance(value, PyTreeDef):
        kind, static = value.node_data() or ("leaf", None)
        return [_described(x) for x in (kind, static, *value.children())]
    if isinstance(value, tuple | list):
        return [_described(x) for x in value]
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, functools.partial):
        return _described([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [_name(type(value)), _described(vars(value))]
    plain = any(value is x for x in (tuple, list, dict, type(None)))
    return repr(value) if plain else _name(value)


def source_key(*parts: object) -> str | None:
    """Return the key of a program that these parts and the source determine, or else None."""
    with contextlib.suppress(Foreign):
        described = _described(parts)
        if (digest := source_digest()) is not None:
            return _key(digest, described)
    return None


def lowered_key(text: str, options: dict) -> str:
    """Return the key of the program with this StableHLO."""
    return _key(text, _described(options))


def outline(tree: PyTree) -> object:
    """Return, as JSON, the form of a result made of the package's named tuples and plain ones."""
    if tree is None or not jax.tree_util.is_tree_node(type(tree)):
        return tree is not None
    if type(tree) is list:
        return ["list", *map(outline, tree)]
    if not isinstance(tree, tuple):
        raise Foreign
    return ["tuple" if type(tree) is tuple else _name(type(tree)), *map(outline, tree)]


def from_outline(form: Any) -> PyTree:
    """Return a tree of this `outline`, with zeros as its leaves."""
    if isinstance(form, bool):
        return 0 if form else None
    children = [from_outline(x) for x in form[1:]]
    if form[0] == "list":
        return children
    known = {f"{x.__module__}.{x.__qualname__}": x for x in tuple.__subclasses__()}
    return tuple.__new__(tuple if form[0] == "tuple" else known[form[0]], children)
