"""The records that members return, as the JSON that checkpoints and hosts exchange."""

import base64
import json
from typing import Any

import numpy as np

from carmajax.core.types import Record

_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "u": "<u8", "b": "|b1"}


def _plain(value: object) -> object:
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


def _restored(fields: Record) -> object:
    if fields.keys() != {"dtype", "shape", "base64"}:
        return fields
    if fields["dtype"] not in _TYPES.values():
        raise ValueError(f"unknown array type {fields['dtype']!r}")
    array = np.frombuffer(base64.b64decode(fields["base64"]), fields["dtype"])
    return array.reshape(fields["shape"]).copy()[()]


def encode(value: object) -> str:
    """Strict JSON, from which `decode` restores every bit."""
    return json.dumps(_plain(value), allow_nan=False)


def decode(text: str) -> Any:
    return json.loads(text, object_hook=_restored)
