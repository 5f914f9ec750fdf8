"""What a member of a batch returns: plain data, which checkpoints and hosts exchange as JSON."""

import base64
import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# Text, numbers, None, NumPy arrays, and lists and dicts of these.
Record = dict[str, Any]

_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "u": "<u8", "b": "|b1"}


def failure(error: Exception) -> Record:
    """The record of a member that raised."""
    kind = "" if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: "
    return {"failure": f"{kind}{error}"}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    if isinstance(value, np.generic):
        value = value.item()
    # JSON has no NaN or infinity, so those travel as arrays.
    if isinstance(value, np.ndarray) or (isinstance(value, float) and not np.isfinite(value)):
        array = np.asarray(value)
        kind = _TYPES[array.dtype.kind]
        data = base64.b64encode(array.astype(kind).tobytes()).decode()
        return {"dtype": kind, "shape": array.shape, "base64": data}
    return value


def _restored(fields: dict[str, Any]) -> Any:
    if fields.keys() != {"dtype", "shape", "base64"}:
        return fields
    if fields["dtype"] not in _TYPES.values():
        raise ValueError(f"unknown array type {fields['dtype']!r}")
    array = np.frombuffer(base64.b64decode(fields["base64"]), fields["dtype"])
    return array.reshape(fields["shape"]).copy()[()]


def encode(value: Any) -> str:
    """Strict JSON, from which `decode` restores every bit."""
    return json.dumps(_plain(value), allow_nan=False)


def decode(text: str) -> Any:
    return json.loads(text, object_hook=_restored)


def _described(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [str(value.dtype), jax.random.key_data(value).tolist()]
    if isinstance(value, jax.Array | np.ndarray | np.generic | float):
        # Twelve digits, because derived numbers differ in their last bits between machines.
        fraction, exponent = np.frexp(np.asarray(value, dtype=float))
        rounded = np.ldexp(np.round(fraction * 2.0**40), exponent - 40) + 0.0
        data = np.where(np.isnan(rounded), np.nan, rounded).astype("<f8").tobytes()
        return [np.shape(value), hashlib.sha256(data).hexdigest()]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__name__, _described(fields)]
    if isinstance(value, Mapping):
        return {str(name): _described(x) for name, x in value.items()}
    if hasattr(value, "init") and hasattr(value, "update"):
        return _described(_trial_steps(value))
    if isinstance(value, list | tuple):
        return [_described(x) for x in value]
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)


def _trial_steps(optimizer: Any) -> Any:
    """An optax optimiser hides its settings in closures, so it is known by what it does."""
    import optax

    def bowl(x: Any) -> Any:
        return x[0] ** 2 + 3 * x[1] ** 4

    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Any]:
        x, state = carry
        value, slope = jax.value_and_grad(bowl)(x)
        move, new = optimizer.update(slope, state, x, value=value, grad=slope, value_fn=bowl)
        return (x + move, jax.tree.map(lambda a, b: a.astype(b.dtype), new, state)), x + move

    optimizer, start = optax.with_extra_args_support(optimizer), jax.numpy.array([1.0, 0.7])
    return jax.lax.scan(step, (start, optimizer.init(start)), length=3)[1].astype(np.float32)


def digest(value: Any) -> str:
    """A short fingerprint of arrays, models, drivers and settings, the same in every process."""
    text = json.dumps(_described(value), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
