"""A robust autoregression."""

import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.types import ArrayLike
from carmajax.core.validation import as_count, require_x64
from carmajax.data.clock import even_step
from carmajax.data.inputs import as_values
from carmajax.estimators.methods.robust.autoregression import RobustAR, robust_autoregression
from carmajax.estimators.methods.robust.tuning import BISQUARE, HUBER, tuning
from carmajax.likelihood.series import make_series


def robust_ar(
    y: ArrayLike,
    order: int,
    *,
    form: str = "mallows",
    psi: str = "bisquare",
    bisquare_k: float = BISQUARE,
    huber_k: float = HUBER,
    lag_weight: str = "bisquare",
    lag_k: float | None = None,
) -> RobustAR:
    """The generalised M-estimate of an autoregression. It works under jit and vmap.

    It solves Σ φ(x_t, e_t / σ) x_t = 0 for the lags x_t and the errors e_t, with a bisquare
    equation for σ. Each row has a weight v from 0 to 1, which falls with the size of its lags.

    Args:
        y: (n,), a regular series. NaN marks a missing value.
        order: the number r of lags.
        form: "mallows" for φ = v ψ(u), or "hkw" (Hampel, Krasker and Welsch) for φ = v ψ(u / v).
        psi: "bisquare", which ignores large errors, or "huber", which caps them.
        bisquare_k: in units of σ, where the bisquare function ends. It serves σ and the level too.
        huber_k: in units of σ, where Huber's function is capped. It serves the first steps too.
        lag_weight: v is (1 - D² / c²)² up to c for "bisquare", or min(1, c / D) for "huber". D² is
            the sum of the lags' squared standardised innovations.
        lag_k: c. By default c² is twice the 99.5% point of chi-square with r degrees of freedom,
            or for "huber" its 95% point. With all three constants at inf, this is least squares.

    >>> y = cj.simulate(cj.CARMA([0.5], [1.0]), 1000, key=0, outliers=cj.Outliers(0.1, 50.0))
    >>> bool(abs(cj.robust_ar(y, 1).coefficients[0] - np.exp(-0.5)) < 0.1)
    True
    """
    require_x64()
    order, (values, _) = as_count(order, "order"), as_values(y)
    rows, columns = values.shape
    even_step(y, rows, None, "robust_ar", "sort them and fill gaps with NaN, or pass y.to_numpy()")
    if columns > 1:
        raise ValueError(f"y must be one series, got {columns} columns; use jax.vmap for many")
    count = rows if is_traced(values) else np.sum(~np.isnan(values))
    if count < 5 * (order + 2):
        raise ValueError(
            f"too few observations: order {order} needs {5 * (order + 2)}, got {count}"
        )
    series = make_series(values, np.zeros(()), np.zeros(1))
    options = {"form": form, "psi": psi, "lag_weight": lag_weight}
    choice = tuning(order, options | {"bisquare_k": bisquare_k, "huber_k": huber_k, "lag_k": lag_k})
    result = robust_autoregression(series.values[:, 0], series.seen[:, 0], choice)
    return result._replace(weights=result.weights[:rows])
