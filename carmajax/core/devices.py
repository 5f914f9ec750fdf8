"""Where a program runs: on the CPU, unless its arrays were placed on another device.

A short fit makes thousands of tiny steps, each of which a GPU would have to be sent. So only
batches and long series are placed there.
"""

import functools

import jax
import numpy as np
from jaxtyping import PyTree

# On paper, a CPU filters so many rows in the time that a GPU takes to launch the parallel filter.
_REPAYING = 2**16


def _is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def accelerator() -> jax.Device | None:
    """Return the default device, unless that is a CPU."""
    chosen = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    device = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
    return device if _is_accelerator(device) else None


def device_for(rows: int) -> jax.Device | None:
    """Return the accelerator, if there is one and a single series of so many rows repays it."""
    return accelerator() if rows >= _REPAYING else None


@functools.cache
def host() -> jax.Device | None:
    """Return this process's CPU, unless JAX was started without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@functools.cache
def is_alone() -> bool:
    """Whether one CPU is the only device."""
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def placed(tree: PyTree, device: jax.Device | None = None) -> PyTree:
    """Return the arrays on this device, or else on the CPU, so that no call has to move them."""
    return jax.device_put(tree, None if is_alone() else device or host())


def on_accelerator(array: jax.Array) -> jax.Array:
    """Return the array on the accelerator, if there is one and the array is not traced."""
    device = None if isinstance(array, jax.core.Tracer) else accelerator()
    return array if device is None else jax.device_put(array, device)


def released(array: jax.Array) -> jax.Array:
    """Return the array uncommitted, so that it can meet one on another device."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (
        array
        if is_key or not getattr(array, "committed", False)
        else jax.device_put(np.asarray(array))
    )


def stays_on_host(arguments: PyTree) -> bool:
    """Whether there is a CPU, and no array is committed to another device."""
    committed = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed)
    return host() is not None and all(x.devices() == {host()} for x in committed)
