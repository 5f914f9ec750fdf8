"""The sampling error of autocovariances and autocorrelations, from theory."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from carmajax.api.specification import as_flag
from carmajax.inference.bartlett import limit_covariance
from carmajax.linalg.arrays import as_step
from carmajax.models.base import Model, require_whole_steps, system_of
from carmajax.simulation.driver import Driver, as_driver, cumulants_in
from carmajax.simulation.paths import forcing


def as_lags(lags: Any) -> Int[np.ndarray, "*m"]:
    """One lag or a list of them, counted in rows."""
    array = np.asarray(lags)
    if array.ndim > 1 or not array.size or array.dtype.kind not in "iu":
        raise TypeError(f"lags count rows, and must be an integer or a list of them; got {lags!r}")
    if array.min() < 0:
        raise ValueError(f"lags cannot be negative, got {array.min()}")
    return array.astype(int)


def acf_covariance(
    model: Model,
    lags: ArrayLike,
    *,
    dt: ArrayLike = 1.0,
    driver: Driver | None = None,
    correlation: bool = False,
) -> Float[Array, "m m"]:
    """The covariance of the limit of √n (sample autocovariances - true ones), for one series.

    With the model's kernel f and g_q(u) = Σ_k f(u + k dt) f(u + (k + q) dt), it is
    v_pq = κ ∫ g_p g_q du + Σ_r [γ(r) γ(r + q - p) + γ(r + q) γ(r - p)], where u runs over one step
    and κ is the driver's excess kurtosis at time one. Unlike in discrete time, κ also enters the
    covariance of the autocorrelations. It is differentiable in the model and `dt`.

    Args:
        model: any model of a single series.
        lags: (m,), concrete integers that count steps of `dt`.
        dt: the regular time step.
        driver: one of `carmajax.levy`; by default Brownian motion, for which κ = 0.
        correlation: whether to give the covariance of the autocorrelations.

    >>> model = cj.CARMA([1.0525, 1.5], [1.0])
    >>> np.asarray(cj.acf_covariance(model, [1, 2], correlation=True)).round(4).tolist()
    [[0.3127, 0.5343], [0.5343, 1.2623]]
    """
    system, step, counts = system_of(model), as_step(dt), np.atleast_1d(as_lags(lags))
    if len(system.observation) > 1:
        raise ValueError(f"model must be of a single series, but has {len(system.observation)}")
    require_whole_steps(system, step, "dt")
    jumps = None
    if driver is not None:
        loading = forcing(model, as_driver(driver)).loading
        jumps = loading, cumulants_in(driver, loading.shape[1]).fourth
    longest = 2 ** max(int(counts.max()).bit_length(), 4)
    return limit_covariance(
        system, step, jumps, counts, longest, as_flag(correlation, "correlation")
    )
