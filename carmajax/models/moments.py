"""Autocovariances and spectra of a system, as (m, d, d) arrays."""

import jax.numpy as jnp
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, constant
from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.models.system import System


@compiled
def autocovariance(system: System, lags: Float[Array, " m"]) -> Float[Array, "m d d"]:
    """Cov(Y(t + h), Y(t)) at each lag h."""
    steady = system.flat is not None and not system.unit_roots
    covariance = system.first_covariance() if steady else system.stationary()
    transitions = system.flows(jnp.abs(lags), with_noise=False).transition
    forward = jnp.einsum(
        "ai,mij,jb->mab",
        system.observation,
        transitions,
        covariance @ system.observation.T,
    )
    return jnp.where((lags < 0)[:, None, None], forward.mT, forward)


def resolvent_form(
    shifts: Complex[Array, " m"], matrix: Array, middle: Array, system: System, stationary: Array
) -> Complex[Array, "m d d"]:
    """G middle G* / 2π with G = C (shift - matrix)^-1. NaN if the system is not stable."""
    xp = backend(shifts, matrix, middle, system)
    # States of unit variance make the pivoting independent of their units.
    variances = constant(xp.diagonal(stationary))
    scale = xp.sqrt(xp.where(variances <= 0, 1.0, variances))
    balanced = matrix * scale[None, :] / scale[:, None]
    loadings = (system.observation * scale[None, :]).T.astype(complex)
    identity = xp.eye(len(matrix))
    response = xp.linalg.solve(
        shifts[:, None, None] * identity[None] - balanced.T[None], loadings[None]
    )
    middle = middle / xp.outer(scale, scale)
    return xp.einsum("mia,ij,mjb->mab", response, middle, response.conj()) / (2 * xp.pi)


@compiled
def process_spectrum(system: System, omega: Float[Array, " m"]) -> Complex[Array, "m d d"]:
    """The spectral density of a continuous-time process on the real line."""
    return resolvent_form(
        1j * omega, system.dynamics, system.diffusion, system, system.stationary()
    )


@compiled
def sampled_spectrum(
    system: System, omega: Float[Array, " m"], step: Float[Array, ""]
) -> Complex[Array, "m d d"]:
    """The spectral density of samples `step` apart, with `omega` in radians a sample."""
    flow, stationary = system.discretise(step)
    return resolvent_form(jnp.expm1(1j * omega), flow.change, flow.noise, system, stationary)
