"""The robust autoregression on which indirect inference rests, as a pure function."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.methods.robust import gm
from carmajax.estimators.methods.robust.tuning import Tuning
from carmajax.linalg.masked import median


class RobustAR(NamedTuple):
    """y_t - location = Σ_k coefficients[k - 1] (y_{t-k} - location) + scale × a unit error.

    One outlier spoils r + 1 windows, so no such estimate bears a share above 1 / (r + 1) of them.

    Attributes:
        cov: the sandwich covariance of (coefficients, scale).
        weights: of each row in the last step; zero for the first r and near missing values.
        converged: False, with NaN estimates, also if most values are equal or predicted exactly.
    """

    coefficients: Float[Array, " r"]
    scale: Float[Array, ""]
    location: Float[Array, ""]
    cov: Float[Array, "r+1 r+1"]
    weights: Float[Array, " n"]
    converged: Bool[Array, ""]

    def __repr__(self) -> str:
        shown = (*self._fields[:3], "converged")
        return f"RobustAR({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


@compiled
def robust_autoregression(values: Array, seen: Array, choice: Tuning) -> RobustAR:
    centre = median(values, seen)
    spread = median(jnp.abs(values - centre), seen)
    values = jnp.clip((values - centre) / spread, -1e30, 1e30)
    level = gm.level(jnp.ones((len(values), 1)), values, seen, choice).fit
    fit, weights, influence = gm.autoregression(
        values - level.coefficients[0], seen, level.scale, choice
    )
    scale = spread * fit.scale
    cov = gm.bartlett(influence.at[:, -1].multiply(scale), seen.sum())
    valid = jnp.isfinite(cov).all()
    estimates = (fit.coefficients, scale, centre + spread * level.coefficients[0], cov, weights)
    return RobustAR(*(jnp.where(valid, x, jnp.nan) for x in estimates), valid & fit.converged)  # type: ignore[call-arg]
