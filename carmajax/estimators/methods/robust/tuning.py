"""The choice of a generalised M-estimator, as numbers, so that all share one compiled program."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Keywords
from carmajax.core.validation import as_choice, as_real

HUBER, BISQUARE = 1.345, 4.0
OPTIONS = ("form", "psi", "bisquare_k", "huber_k", "lag_weight", "lag_k")


class Tuning(NamedTuple):
    cutoffs: Float[Array, " r"]  # for each order, the squared constant of the lags' weight
    hkw: Bool[Array, ""]
    huber: Bool[Array, ""]
    huber_lags: Bool[Array, ""]
    huber_k: Float[Array, ""]
    bisquare_k: Float[Array, ""]
    # E[Z² w(Z)] / E[w(Z)] for the bisquare weight w, which makes the scale right for a normal Z.
    normal_scale: Float[Array, ""]


def _constant(options: Keywords, name: str, default: float) -> float:
    value = as_real(default if options.get(name) is None else options[name], name)
    if value.shape or not value > 0:
        raise ValueError(f"{name} must be a positive number or inf, got {options[name]!r}")
    return min(float(value), 1e30)


def tuning(order: int, options: Keywords) -> Tuning:
    """Validate a user's `OPTIONS`."""
    from scipy.special import chdtr, chdtri

    hkw, huber, huber_lags = (
        as_choice(options.get(name, choices[0]), name, choices) == choices[1]
        for name, choices in (
            ("form", ("mallows", "hkw")),
            ("psi", ("bisquare", "huber")),
            ("lag_weight", ("bisquare", "huber")),
        )
    )
    orders = np.arange(1, order + 1)
    cutoffs = chdtri(orders, 0.05) if huber_lags else 2 * chdtri(orders, 0.005)
    if options.get("lag_k") is not None:
        cutoffs = np.full(order, _constant(options, "lag_k", np.inf) ** 2)
    k = _constant(options, "bisquare_k", BISQUARE)
    moments = np.array([1, 1, 3, 15]) * chdtr([1, 3, 5, 7], k**2)  # of Z², cut off at k
    weight = np.array([1, -2 / k**2, 1 / k**4])
    numbers = (
        _constant(options, "huber_k", HUBER),
        k,
        weight @ moments[1:] / (weight @ moments[:3]),
    )
    return Tuning._make(map(np.asarray, (cutoffs, hkw, huber, huber_lags, *numbers)))
