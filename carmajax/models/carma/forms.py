"""The observer form and the coefficients of CARMA models, alone or side by side."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.types import Array, Order
from carmajax.core.validation import as_pair
from carmajax.models.roots import require_stable


def companion(ar: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The observer form: -ar in the first column and ones above the diagonal."""
    size = len(ar)
    return np.eye(size, k=1) - ar[:, None] * np.eye(1, size)


def observer_loading(ma: Array, size: int) -> Array:
    """B of the observer form: the coefficients of b from z^(size-1) down to 1."""
    return backend(ma).concatenate([np.zeros(size - len(ma)), ma[::-1]])


def ma_roots(ma: Array) -> Array:
    return jnp.roots(ma[::-1], strip_zeros=False) if is_traced(ma) else np.roots(np.array(ma)[::-1])


def require_valid(ar: Array, ma: Array) -> None:
    if not 1 <= len(ma) <= len(ar):
        raise ValueError(
            f"a CARMA(p, q) model needs p > q >= 0, with p entries in ar and q + 1 in ma; "
            f"got {len(ar)} and {len(ma)} entries"
        )
    if not is_traced(ar):
        require_stable(np.linalg.eigvals(companion(ar)), True, f"ar = {ar.tolist()}")
    if not is_traced(ma) and not ma.any():
        raise ValueError("ma is all zero, which gives a process with no variance")


def side_by_side(drifts: Array, loadings: Array) -> tuple[Array, Array, Array]:
    """A, B and C of d observer forms, given as (d, p, p) and (d, p), each with its own driver."""
    count, size = loadings.shape
    identity = np.eye(count)
    drift = (drifts[:, :, None, :] * identity[:, None, :, None]).reshape(count * size, count * size)
    loading = (loadings[:, :, None] * identity[:, None, :]).reshape(count * size, count)
    return drift, loading, np.kron(identity, np.eye(1, size))


def as_order(order: object) -> tuple[int, int]:
    p, q = as_pair(order, "order", 1)
    if q >= p:
        raise ValueError(f"order (p, q) needs p > q in continuous time, got ({p}, {q})")
    return p, q


def raised(ar: np.ndarray, ma: np.ndarray, order: Order, step: float) -> tuple[Array, Array] | None:
    """Rows of coefficients with a pole, a zero or both added: the same process if both, or nearly.

    None unless `order` is one step higher.
    """
    rise = np.subtract(order, (ar.shape[1], ma.shape[1] - 1))
    if rise.min() < 0 or rise.max() > 1:
        return None
    rate = (1 if rise.all() else 1e3) / step
    if rise[0]:
        ar, ma = np.array([np.convolve([1, *row], [1, rate])[1:] for row in ar]), ma * rate
    if rise[1]:
        ma = np.array([np.convolve(row, [1, 1 / rate]) for row in ma])
    return ar, ma


def example(order: Order) -> tuple[np.ndarray, np.ndarray]:
    """Some valid ar and ma."""
    return np.poly(-np.ones(order[0]))[1:], np.ones(order[1] + 1)
