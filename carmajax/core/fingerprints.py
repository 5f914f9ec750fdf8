"""Short digests of arrays, models and settings, by which a checkpoint knows its batch.

They are a stored format. Each of the package's classes therefore spells out the words under which
it is digested, and its name and attributes are free to change.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from carmajax.core.types import Array, Optimizer, Record

Class = TypeVar("Class", bound=type)


class _Form(NamedTuple):
    name: str
    fields: list[str]
    optional: list[str]


_FORMS: dict[type, _Form] = {}


def fingerprinted(name: str, fields: str = "", optional: str = "") -> Callable[[Class], Class]:
    """Return a decorator that fixes the name and the fields under which a class is digested.

    Fields are separated by spaces. Write "stored=current" for an attribute that has been renamed.
    An `optional` field counts only where it is not None, so adding one changes no old digest.
    A class whose fields are not attributes gives them by a method, `fingerprint_fields`.
    """

    def register(kind: Class) -> Class:
        _FORMS[kind] = _Form(name, fields.split(), optional.split())
        return kind

    return register


def _form_of(kind: type) -> _Form:
    """Return a class's stored form. A user's own dataclass is known by its name and fields."""
    if kind in _FORMS:
        return _FORMS[kind]
    if kind.__module__.startswith("carmajax."):
        raise TypeError(f"{kind.__name__} has no stored form; give it one with @fingerprinted")
    optional = [x for base in kind.__mro__ if base in _FORMS for x in _FORMS[base].optional]
    fields = [x.name for x in dataclasses.fields(kind) if x.name not in optional]
    return _Form(kind.__name__, fields, optional)


def _fields_of(value: object, form: _Form) -> Record:
    if hasattr(value, "fingerprint_fields"):
        return value.fingerprint_fields()
    fields = {}
    for entry in form.fields + form.optional:
        stored, _, attribute = entry.partition("=")
        content = getattr(value, attribute or stored)
        if content is not None or entry not in form.optional:
            fields[stored] = content
    return fields


def _described(value: object) -> object:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [str(value.dtype), jax.random.key_data(value).tolist()]
    if isinstance(value, jax.Array | np.ndarray | np.generic | float):
        # Twelve digits, because derived numbers differ in their last bits between machines.
        fraction, exponent = np.frexp(np.asarray(value, dtype=float))
        rounded = np.ldexp(np.round(fraction * 2.0**40), exponent - 40) + 0.0
        data = np.where(np.isnan(rounded), np.nan, rounded).astype("<f8").tobytes()
        return [np.shape(value), hashlib.sha256(data).hexdigest()]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        form = _form_of(type(value))
        return [form.name, _described(_fields_of(value, form))]
    if isinstance(value, Mapping):
        return {str(name): _described(x) for name, x in value.items()}
    if hasattr(value, "init") and hasattr(value, "update"):
        return _described(_trial_steps(value))
    if isinstance(value, list | tuple):
        return [_described(x) for x in value]
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)


def _trial_steps(optimizer: Optimizer) -> Array:
    """An optax optimiser hides its settings in closures, so it is known by what it does."""
    import optax

    def bowl(x: Array) -> Array:
        return x[0] ** 2 + 3 * x[1] ** 4

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        x, state = carry
        value, slope = jax.value_and_grad(bowl)(x)
        move, new = optimizer.update(slope, state, x, value=value, grad=slope, value_fn=bowl)
        return (x + move, jax.tree.map(lambda a, b: a.astype(b.dtype), new, state)), x + move

    optimizer, start = optax.with_extra_args_support(optimizer), jax.numpy.array([1.0, 0.7])
    return jax.lax.scan(step, (start, optimizer.init(start)), length=3)[1].astype(np.float32)


def digest(value: object) -> str:
    """A short fingerprint of arrays, models, drivers and settings, the same in every process."""
    text = json.dumps(_described(value), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
