"""Short digests of arrays, models and settings, by which a checkpoint knows its batch.

They are a stored format. A dataclass is known by its name and its fields, so one that is renamed
or rearranged must say in `released_form` what it was, and a new field must be a `later_field`.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from carmajax.core.types import Array, Optimizer


def later_field(static: bool = False) -> Any:
    """A dataclass field that leaves the fingerprint as it was for as long as it is None."""
    return dataclasses.field(default=None, metadata={"later": True, "static": static})


def _described(value: object) -> object:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [str(value.dtype), jax.random.key_data(value).tolist()]
    if isinstance(value, jax.Array | np.ndarray | np.generic | float):
        # Twelve digits, because derived numbers differ in their last bits between machines.
        fraction, exponent = np.frexp(np.asarray(value, dtype=float))
        rounded = np.ldexp(np.round(fraction * 2.0**40), exponent - 40) + 0.0
        data = np.where(np.isnan(rounded), np.nan, rounded).astype("<f8").tobytes()
        return [np.shape(value), hashlib.sha256(data).hexdigest()]
    if hasattr(value, "released_form"):
        name, fields = value.released_form()
        return [name, _described(fields)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if not field.metadata.get("later") or getattr(value, field.name) is not None
        }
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
