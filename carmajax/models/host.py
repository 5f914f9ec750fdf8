"""Moments of a concrete system in NumPy, for tables and figures, which should compile nothing.

They ignore any delays, so only each series' own moments are right for a model with lags.
"""

from functools import reduce

import numpy as np
from jaxtyping import Float

from carmajax.linalg.flow import Flow, by_doubling, compose
from carmajax.models.moments import resolvent_form
from carmajax.models.system import System


def state_covariance(system: System) -> Float[np.ndarray, "k k"]:
    """Return `System.first_covariance`."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    if system.initial is not None:
        return np.asarray(system.initial)
    drift, (units, _) = matrix_balance(system.dynamics, permute=False, separate=True)
    units = np.outer(units, units)
    noise = np.asarray(system.diffusion) / units
    if system.continuous:
        return units * solve_continuous_lyapunov(drift, -noise)
    return units * solve_discrete_lyapunov(drift, noise)


def autocovariances(system: System, lags: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m d d"]:
    """Return Cov(Y(t + h), Y(t)) at a few hundred lags h that are not negative."""
    if system.continuous:
        transitions = by_doubling(system.dynamics, None, lags).transition
    else:
        transitions = np.stack([np.linalg.matrix_power(system.dynamics, round(h)) for h in lags])
    return np.asarray(
        system.observation @ transitions @ state_covariance(system) @ system.observation.T
    )


def sampled_spectrum(system: System, omega: Float[np.ndarray, " m"], step: float) -> np.ndarray:
    """Return `moments.sampled_spectrum`."""
    if system.continuous:
        flow = by_doubling(system.dynamics, system.diffusion, np.asarray(step))
    else:
        unit = Flow(system.dynamics - np.eye(len(system.dynamics)), system.diffusion)
        flow = reduce(compose, [unit] * round(step))
    shifts = np.expm1(1j * omega)
    return np.asarray(resolvent_form(shifts, *flow, system, state_covariance(system)))
