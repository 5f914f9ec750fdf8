"""Checks of the arguments that users give, whether concrete or traced."""

import contextlib
import datetime
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from carmajax.core.arrays import is_traced
from carmajax.core.memory import require_memory
from carmajax.core.types import Array


def require_x64() -> None:
    """Refuse to compute in single precision."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "carmajax needs JAX's 64-bit mode (float64), which has been turned off; "
            'call jax.config.update("jax_enable_x64", True)'
        )


@contextlib.contextmanager
def _explained(message: str) -> Iterator[None]:
    """In place of JAX's errors for a tracer that was used as a concrete value."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(message) from error


def users_function(name: str) -> contextlib._GeneratorContextManager[None]:
    """Explain the failure of a function that JAX cannot differentiate."""
    return _explained(
        f"{name} is differentiated, so it must be written with jax.numpy: without NumPy's or "
        "math's functions, float(), or an if on a parameter"
    )


def on_host(name: str) -> contextlib._GeneratorContextManager[None]:
    """Explain the failure of a public function under a JAX transformation. Also a decorator."""
    return _explained(
        f"{name} needs concrete values and cannot run under jit, vmap or grad; loglik, "
        "estimate, simulate and a model's own methods can"
    )


def as_real(value: object, name: str) -> Array:
    """A float64 array: NumPy if `value` is concrete, JAX if traced. Masked entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_real(value.data, name))
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(value)  # type: ignore[assignment]
    except ValueError as error:
        raise ValueError(
            f"{name} must be a rectangular array; its rows differ in length"
        ) from error
    if value is None or array.dtype.kind not in "fiubO":
        got = "None" if value is None else f"values of type {array.dtype}"
        raise TypeError(f"{name} must hold real numbers, got {got}")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from error


def as_finite(value: object, name: str, shape: tuple[int | None, ...] | None = None) -> Array:
    """`as_real`, checked for finite entries and for `shape`, in which None is any length.

    Missing leading axes of length one are supplied, so a number serves as a 1 x 1 matrix.
    """
    array = as_real(value, name)
    if shape is not None:
        given = array.shape
        array = array.reshape((1,) * (len(shape) - array.ndim) + given)
        if array.ndim != len(shape) or any(s not in (None, n) for s, n in zip(shape, array.shape)):
            wanted = str(shape).replace("None", "any")
            raise ValueError(f"{name} must have shape {wanted}, got {given}")
    if not is_traced(array) and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at position {where}")
    return array


def as_count(value: object, name: str, minimum: int = 1) -> int:
    """A Python integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    # Whatever is counted takes some words of memory each.
    require_memory(32 * int(value), f"{name} = {value}")
    return int(value)


def as_step(dt: object, name: str = "dt") -> Array:
    """A positive time step. A traced one that is not positive becomes NaN."""
    if isinstance(dt, datetime.timedelta | np.timedelta64) or hasattr(dt, "freqstr"):
        raise TypeError(f"{name} must be a number, in the model's unit of time; got {dt!r}")
    step = as_finite(dt, name, ())
    if is_traced(step):
        return jnp.where(step > 0, step, jnp.nan)
    if step <= 0:
        raise ValueError(f"{name} must be positive, got {step}")
    return step


def as_key(key: object) -> jax.Array:
    """A typed JAX key from an integer, a raw key or a typed key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, np.integer) and key.shape == ():
            return jax.random.key(key)
    raise TypeError(f"key must be one JAX random key or an integer, got {key!r}")


def as_seed(key: object) -> int:
    """A seed for the start values, which are drawn on the host."""
    return 0 if key is None else zlib.crc32(np.asarray(jax.random.key_data(as_key(key))).tobytes())


def as_flag(value: object, name: str, hint: str = "") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}{hint}")
    return bool(value)


def as_choice(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def as_level(level: object) -> float:
    level = float(as_finite(level, "level", ()))
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level:g}")
    return level


def as_covariance(value: object, name: str, size: int) -> Array:
    """A symmetric positive semidefinite matrix, judged whatever the units of its rows."""
    matrix = as_finite(value, name, (size, size))
    if not is_traced(matrix):
        diagonal = abs(np.diagonal(matrix))
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e-150))
        scaled = matrix / np.outer(scale, scale)
        if abs(scaled - scaled.T).max() > 1e-8:
            raise ValueError(f"{name} must be symmetric, got {matrix.tolist()}")
        if np.linalg.eigvalsh(scaled)[0] < -1e-10:
            raise ValueError(
                f"{name} must be positive semidefinite to be a covariance, got {matrix.tolist()}"
            )
    return matrix


def as_lags(lags: object) -> Int[np.ndarray, "*m"]:
    """One lag or a list of them, counted in rows."""
    array = np.asarray(lags)
    if array.ndim > 1 or not array.size or array.dtype.kind not in "iu":
        raise TypeError(f"lags count rows, and must be an integer or a list of them; got {lags!r}")
    if array.min() < 0:
        raise ValueError(f"lags cannot be negative, got {array.min()}")
    return array.astype(int)


def as_pair(value: object, name: str, least: int = 0) -> tuple[int, int]:
    """(p, q), with p at least `least`."""
    if np.shape(pair := cast(Sequence[int], value)) != (2,):
        raise TypeError(f"{name} must be a pair (p, q), got {value!r}")
    return as_count(pair[0], f"p in {name}", least), as_count(pair[1], f"q in {name}", 0)
