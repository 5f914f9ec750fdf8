"""Why a model is not identified, in words. Everything here runs on the host."""

import numpy as np

from carmajax.models.base import Model
from carmajax.models.roots import root_text

_FOLD = (
    "the model lies on a fold, where a solution meets its mirror image, so that the spectrum does "
    "not change to first order"
)


def fold_cause(model: Model, tolerance: float) -> str:
    """Which zero is its own mirror image, or that of another."""
    zeros, space = model._zeros_if_any(), model._space()
    if not space._continuous:
        return _FOLD
    slowest = abs(np.asarray(model.poles)).min()
    gaps = abs(np.add.outer(zeros, zeros.conj())) / (abs(zeros)[:, None] + slowest)
    if (gaps.diagonal() < tolerance).any():
        zero = zeros[gaps.diagonal().argmin()]
        return f"{_FOLD}: the zero at {root_text(zero)} is on the imaginary axis"
    if (gaps < tolerance).any():
        zero = zeros[gaps.min(axis=1).argmin()]
        return f"{_FOLD}: the zeros at {root_text(zero)} and {root_text(-zero)} mirror each other"
    fastest = abs(np.asarray(model.poles)).max()
    finite = np.count_nonzero(abs(zeros) * tolerance < fastest)
    (states, inputs), outputs = space._noise_loading().shape, len(space._matrices()[2])
    if inputs == outputs and finite < states - outputs:
        return f"{_FOLD}: C B is singular, which puts a zero at infinity"
    return _FOLD


def aliasing(model: Model, step: float) -> list[str]:
    """Poles that samples this far apart cannot tell from others."""
    poles = np.asarray(model.poles)
    if model._space()._continuous:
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
    if model._space()._continuous and decay > 8:
        return (
            f"a mode decays by a factor exp({decay:.3g}) between samples, too fast for them to "
            "resolve; use a smaller dt or a lower order"
        )
    return (
        "the parameters are redundant at the models nearby too, as when a change of the state's "
        "basis or of the driver's scale leaves the process the same; fix some, or use a canonical "
        "form (CARMA or MCARMA) of lower order"
    )
