"""The public periodogram and Whittle function."""

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Scalar
from carmajax.core.validation import as_flag, as_step, require_x64
from carmajax.data import inputs
from carmajax.data.clock import even_step
from carmajax.likelihood import whittle
from carmajax.likelihood.whittle import Periodogram
from carmajax.models.base import Model, system_of
from carmajax.models.system import require_columns, require_whole_steps


def _regular(y: ArrayLike, dt: ArrayLike | None) -> tuple[Array, Scalar]:
    """Complete values of shape (n, d), and their step."""
    values, _ = inputs.as_values(y)
    step = even_step(y, len(values), dt, "a periodogram", 'use loglik or method="qml"')
    if not is_traced(values) and np.isnan(values).any():
        raise ValueError(
            f"a periodogram needs complete data, but row {np.argwhere(np.isnan(values))[0, 0]} of "
            'y has a missing value; use loglik or method="qml"'
        )
    return values, step


def periodogram(y: ArrayLike, *, taper: float | None = None) -> Periodogram:
    """I(ω) = d(ω) d(ω)* / 2πn with d(ω) = Σ y_k exp(-ikω), at ω = πj/n for j = 0, ..., n.

    It estimates `model.spectral_density(omega, dt=dt)`, and I(-ω) is the conjugate of I(ω). The
    even j are the Fourier frequencies. The mean is not removed.

    Args:
        y: (n,) or (n, d), complete and evenly spaced.
        taper: the fraction of the series, half at each end, to taper with a cosine bell.

    Returns `omega` and `power`, which is real for one series and (n + 1, d, d) for several.

    >>> omega, power = cj.periodogram([1.0, -1.0, 1.0, -1.0])
    >>> round(float(omega[power.argmax()]), 4), round(float(power.max()), 4)
    (3.1416, 0.6366)
    """
    require_x64()
    values, _ = _regular(y, None)
    return whittle.raw_periodogram(values, whittle.as_taper(taper, len(values)))


def whittle_objective(
    model: Model,
    y: ArrayLike,
    *,
    dt: ArrayLike = inputs.UNIT_STEP,
    adjusted: bool = False,
    taper: float | None = None,
    debiased: bool = False,
) -> Float[Array, ""]:
    """The Whittle function of Fasen-Hartmann and Mayer (2022), which an estimate minimises.

    It is Σ (tr(f^-1 I) + log det f) / 2n over ω = πj/n, j = 1 - n, ..., n, for the spectral
    density f of the samples and the periodogram I of `y` less the model's mean. For large n it
    nears -2 loglik / n - 2d log 2π. It works under `jit`, `vmap`, `grad` and `hessian`; a traced
    model that is not valid gives inf.

    Args:
        model: any model.
        y: (n,) or (n, d), complete and evenly spaced.
        dt: the time step.
        adjusted: for a single series, give V Σ (I / f) / 2n, with V the innovation variance. It
            does not depend on the variance of the driver.
        taper: as in `periodogram`.
        debiased: replace f by the expectation of I (Sykulski and others 2019).

    >>> round(float(cj.whittle_objective(cj.CARMA([0.5], [1.0]), [0.3, -0.1, 0.4])), 4)
    -2.0472
    """
    system = system_of(model)
    values, step = _regular(y, dt)
    rows, columns = values.shape
    require_columns(system, columns)
    require_whole_steps(system, step, "dt")
    if as_flag(adjusted, "adjusted") and columns > 1:
        raise ValueError(f"adjusted=True needs a single series, but y has {columns} columns")
    if as_flag(debiased, "debiased") and adjusted:
        raise ValueError("the adjusted function has no debiased form; give adjusted or debiased")
    weights = whittle.as_taper(taper, rows)
    window = whittle.taper_window(rows, weights) if debiased else None
    return whittle.whittle_function(system, values, as_step(step), weights, window, bool(adjusted))
