"""Poles and zeros: their order, their stability, and those that hide each other."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Scalar, Truth

# A peak of a higher quality is narrow.
NARROW = 5.0


def sorted_roots(roots: Array, continuous: bool = True) -> Complex[Array, " n"]:
    """Roots as a complex array, the slowest to decay first."""
    xp = backend(roots)
    roots = xp.asarray(roots, dtype=complex)
    return jnp.asarray(
        roots[xp.lexsort((-roots.imag, -(roots.real if continuous else abs(roots))))]
    )


def require_stable(poles: Array, continuous: bool, name: str) -> None:
    """Refuse poles that allow no stationary process."""
    poles = np.asarray(poles, dtype=complex)
    growth = poles.real if continuous else abs(poles) - 1
    if growth.max() >= -1e-15 * abs(poles[growth.argmax()]):
        rule = "have a negative real part" if continuous else "lie inside the unit circle"
        raise ValueError(
            f"{name} gives an unstable model, which has no stationary distribution: "
            f"it has a pole at {poles[growth.argmax()]:.4g}, and every pole must {rule}"
        )


def root_text(root: complex) -> str:
    if abs(root.imag) <= 1e-4 * abs(root):
        return f"{root.real + 0:.4g}"
    return f"{root.real:.4g} +/- {abs(root.imag):.4g}i"


def _matches(poles: np.ndarray, zeros: np.ndarray, tolerance: float) -> list[complex]:
    """The poles, one of each conjugate pair, that lie at one of `zeros`."""
    distances = abs(np.subtract.outer(poles, zeros)).min(axis=1, initial=np.inf)
    return list(poles[(distances <= tolerance * abs(poles.real)) & (poles.imag >= 0)])


def cancellations(poles: np.ndarray, zeros: np.ndarray, tolerance: float) -> list[str]:
    """Roots of a ratio of polynomials that cancel."""
    return [
        f"a pole and a zero cancel at {root_text(pole)}, so the realisation is not minimal and a "
        "lower order gives the same process"
        for pole in _matches(poles, zeros, tolerance)
    ]


def all_pass_factors(poles: np.ndarray, zeros: np.ndarray, tolerance: float) -> list[str]:
    """Zeros of a continuous-time model that are the mirror images of its poles."""
    return [
        f"the zero at {root_text(-pole)} mirrors the pole at {root_text(pole)}: the two form an "
        "all-pass factor, which cancels in the spectrum"
        for pole in _matches(poles, -zeros, tolerance)
    ]


def hidden_modes(a: Array, w: Array, c: Array, continuous: bool, tolerance: float) -> list[str]:
    """Modes that the driver does not reach, or that the output does not show."""
    from scipy.linalg import matrix_balance

    a, (unit, _) = matrix_balance(a, permute=False, separate=True)
    w, c = w / np.outer(unit, unit), c * unit[None, :]
    c = c / np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1e-300)
    sizes, directions = np.linalg.eigh(w)
    b = directions * np.sqrt(np.maximum(sizes, 0) / max(sizes[-1], 1e-300))
    causes = []
    for pole in np.linalg.eigvals(a):
        # The test of Popov, Belevitch and Hautus.
        shifted = (a - pole * np.eye(len(a))) / (abs(pole) if continuous else 1)
        for matrix, fault in (
            (np.hstack([shifted, b]), "is not excited by the noise"),
            (np.vstack([shifted, c]), "does not reach the output"),
        ):
            if np.linalg.svd(matrix, compute_uv=False)[-1] < 0.1 * tolerance:
                causes.append(
                    f"the realisation is not minimal: the mode at {root_text(pole)} {fault}, as "
                    "when a pole and a zero cancel; use fewer states"
                )
    return causes


def time_scale(poles: Array, continuous: bool) -> float:
    """Over which the slowest mode decays, or goes through a period if that is sooner."""
    poles = np.asarray(poles, dtype=complex)
    rates = poles if continuous else np.log(poles + 1e-300)
    slowest = rates[rates.real.argmax()]
    return 1 / max(-slowest.real, abs(slowest.imag) / (2 * np.pi), 1e-300)


def quality(poles: Complex[Array, " n"]) -> Float[Array, " n"]:
    """|λ| / (-2 Re λ) in continuous time: a half for a real pole."""
    return backend(poles).abs(poles) / (2 * backend(poles).abs(poles.real) + 1e-300)


def is_coherent(poles: Complex[Array, " n"], step: Scalar) -> Truth:
    """Whether an oscillation is narrow, or lasts ten steps, so that an alias of it is."""
    return ((quality(poles) > NARROW) | ((poles.imag > 0) & (poles.real * step > -0.1))).any()
