"""Why a model is not identified, in words. Everything here runs on the host."""

import numpy as np

from carmajax.linalg.arrays import to_host
from carmajax.models.base import Model
from carmajax.models.carma import CARMA, DiagonalCARMA
from carmajax.models.parametric import Parametric
from carmajax.models.state_space import StateSpace

_FOLD = (
    "the model lies on a fold, where a solution meets its mirror image, so that the spectrum does "
    "not change to first order"
)


def _text(root: complex) -> str:
    if abs(root.imag) <= 1e-4 * abs(root):
        return f"{root.real + 0:.4g}"
    return f"{root.real:.4g} +/- {abs(root.imag):.4g}i"


def _matches(poles: np.ndarray, zeros: np.ndarray, tolerance: float) -> list[complex]:
    """The poles, one of each conjugate pair, that lie at one of `zeros`."""
    distances = abs(np.subtract.outer(poles, zeros)).min(axis=1, initial=np.inf)
    return list(poles[(distances <= tolerance * abs(poles.real)) & (poles.imag >= 0)])


def _zeros(model: Model) -> np.ndarray:
    try:
        return np.asarray(model.zeros)
    except ValueError:  # the transfer function is singular everywhere
        return np.empty(0, dtype=complex)


def _hidden_modes(model: Model, tolerance: float) -> list[str]:
    """Modes that the driver does not reach, or that the output does not show."""
    from scipy.linalg import matrix_balance

    space = to_host(model.state_space())
    if isinstance(space, StateSpace):
        a, w, c = space.A, space.B @ space.cov @ space.B.T, space.C
    else:
        a, w, c = space.F, space.Q, space.H
    a, (unit, _) = matrix_balance(a, permute=False, separate=True)
    w, c = w / np.outer(unit, unit), c * unit[None, :]
    c = c / np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1e-300)
    sizes, directions = np.linalg.eigh(w)
    b = directions * np.sqrt(np.maximum(sizes, 0) / max(sizes[-1], 1e-300))
    found = []
    for pole in np.linalg.eigvals(a):
        # The test of Popov, Belevitch and Hautus.
        shifted = (a - pole * np.eye(len(a))) / (abs(pole) if isinstance(space, StateSpace) else 1)
        for matrix, fault in (
            (np.hstack([shifted, b]), "is not excited by the noise"),
            (np.vstack([shifted, c]), "does not reach the output"),
        ):
            if np.linalg.svd(matrix, compute_uv=False)[-1] < 0.1 * tolerance:
                found.append(
                    f"the realisation is not minimal: the mode at {_text(pole)} {fault}, as when "
                    "a pole and a zero cancel; use fewer states"
                )
    return found


def root_causes(model: Model, tolerance: float) -> list[str]:
    """Roots that cancel or are mirrored, to within this fraction of their rates of decay."""
    while isinstance(model, Parametric):
        model = model.model
    if isinstance(model, DiagonalCARMA):
        rows = enumerate(zip(*to_host((model.ar, model.ma))))
        return [
            f"in series {i}, {x}" for i, row in rows for x in root_causes(CARMA(*row), tolerance)
        ]
    poles, zeros = np.asarray(model.poles), _zeros(model)
    if isinstance(model, CARMA):
        found = [
            f"a pole and a zero cancel at {_text(pole)}, so the realisation is not minimal and a "
            "lower order gives the same process"
            for pole in _matches(poles, zeros, tolerance)
        ]
    else:
        found = _hidden_modes(model, tolerance)
    if isinstance(model.state_space(), StateSpace):
        found += [
            f"the zero at {_text(-pole)} mirrors the pole at {_text(pole)}: the two form an "
            "all-pass factor, which cancels in the spectrum"
            for pole in _matches(poles, -zeros, tolerance)
        ]
    return list(dict.fromkeys(found))


def fold_cause(model: Model, tolerance: float) -> str:
    """Which zero is its own mirror image, or that of another."""
    zeros, space = _zeros(model), to_host(model.state_space())
    if not isinstance(space, StateSpace):
        return _FOLD
    slowest = abs(np.asarray(model.poles)).min()
    gaps = abs(np.add.outer(zeros, zeros.conj())) / (abs(zeros)[:, None] + slowest)
    if (gaps.diagonal() < tolerance).any():
        zero = zeros[gaps.diagonal().argmin()]
        return f"{_FOLD}: the zero at {_text(zero)} is on the imaginary axis"
    if (gaps < tolerance).any():
        zero = zeros[gaps.min(axis=1).argmin()]
        return f"{_FOLD}: the zeros at {_text(zero)} and {_text(-zero)} mirror each other"
    fastest = abs(np.asarray(model.poles)).max()
    finite = np.count_nonzero(abs(zeros) * tolerance < fastest)
    if space.B.shape[1] == len(space.C) and finite < len(space.A) - len(space.C):
        return f"{_FOLD}: C B is singular, which puts a zero at infinity"
    return _FOLD


def aliasing(model: Model, step: float) -> list[str]:
    """Poles that samples this far apart cannot tell from others."""
    poles = np.asarray(model.poles)
    if isinstance(model.state_space(), StateSpace):
        nyquist = np.pi / step
    else:
        poles, nyquist = np.log(poles[abs(poles) > 1e-8]), np.pi / step if step > 1 else np.inf
    pole = poles[abs(poles.imag).argmax()] if len(poles) else 0j
    if abs(pole.imag) < (1 - 1e-9) * nyquist:
        return []
    alias = abs((abs(pole.imag) + nyquist) % (2 * nyquist) - nyquist)
    return [
        f"aliasing: a pole oscillates at {abs(pole.imag):.4g}, which is not below the Nyquist "
        f"frequency {nyquist:.4g}, and its samples look like those of {alias:.4g}; use a smaller dt"
    ]


def redundancy(model: Model, step: float) -> str:
    """Why the information is singular at all the models nearby too."""
    decay = -np.asarray(model.poles).real.min() * step
    if isinstance(model.state_space(), StateSpace) and decay > 8:
        return (
            f"a mode decays by a factor exp({decay:.3g}) between samples, too fast for them to "
            "resolve; use a smaller dt or a lower order"
        )
    return (
        "the parameters are redundant at the models nearby too, as when a change of the state's "
        "basis or of the driver's scale leaves the process the same; fix some, or use a canonical "
        "form (CARMA or MCARMA) of lower order"
    )
