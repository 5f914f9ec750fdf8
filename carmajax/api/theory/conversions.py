"""What a model implies for its regular samples."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_count, as_flag, as_step
from carmajax.estimators.methods.robust.link import exact_link
from carmajax.linalg.riccati import steady_state
from carmajax.linalg.small import symmetrise
from carmajax.models.base import Model, system_of
from carmajax.models.state_space.discrete import DiscreteStateSpace
from carmajax.models.system import System, require_whole_steps

_link = compiled(exact_link, static_argnames="order")


def _regular(model: Model, dt: ArrayLike) -> tuple[System, Array]:
    system, step = system_of(model), as_step(dt)
    system.require_stationary()
    require_whole_steps(system, step, "dt")
    return system, step


def sampled(model: Model, dt: ArrayLike = 1.0, *, innovations: bool = False) -> DiscreteStateSpace:
    """The discrete-time model of samples `dt` apart: F = exp(A dt), Q = ∫ exp(Au) BΣB' exp(A'u) du.

    With `innovations` it is X[k+1] = F X[k] + K e[k] and Y[k] = H X[k] + e[k], for the limiting
    Kalman gain K and the prediction errors e. Then `S` is their covariance V, and `R` is K V.

    >>> found = cj.sampled(cj.CARMA([0.5], [1.0]), 2.0, innovations=True)
    >>> round(found.F.item(), 4), round(found.S.item(), 4)
    (0.3679, 0.8647)
    """
    system, step = _regular(model, dt)
    flow, stationary = system.discretise(step)
    rows = system.observation
    mean = model._space().mean
    if not as_flag(innovations, "innovations"):
        return DiscreteStateSpace(flow.transition, rows, symmetrise(flow.noise), mean=mean)
    steady = steady_state(flow.transition, flow.noise, rows, jnp.zeros(len(rows)), stationary)
    variance = symmetrise(rows @ steady.covariance @ rows.T)
    cross = steady.gain @ variance
    noise = symmetrise(cross @ steady.gain.T)
    return DiscreteStateSpace(flow.transition, rows, noise, cross, variance, mean)


def implied_ar(
    model: Model, order: int, *, dt: ArrayLike = 1.0
) -> tuple[Float[Array, " r"], Float[Array, ""]]:
    """The coefficients π and the deviation σ of the best prediction from `order` earlier samples.

    They solve Yule and Walker's equations. This is the link function of indirect inference, which
    `robust_ar` estimates. It is for one series, and is differentiable in the model.

    >>> coefficients, scale = cj.implied_ar(cj.CARMA([0.5], [1.0]), 1, dt=2.0)
    >>> round(coefficients.item(), 4), round(scale.item() ** 2, 4)
    (0.3679, 0.8647)
    """
    system, step = _regular(model, dt)
    if len(system.observation) > 1:
        raise ValueError(f"model must be of a single series, but has {len(system.observation)}")
    link = _link(system, step, np.zeros(()), order=as_count(order, "order"))
    return link[:-1], jnp.exp(link[-1])
