"""Transitions against arithmetic with sixty digits."""

import jax
import mpmath
import numpy as np
import pytest

from carmajax.linalg import tables
from carmajax.models.carma.forms import companion

STEPS = np.array([0.0, 1e-9, 1e-3, 0.7, 31.0, 2e3, 1e5])


def exact(drift, diffusion, step):
    """F and Q from the eigenvectors of A."""
    with mpmath.workdps(90):
        roots, vectors = mpmath.eig(mpmath.matrix(drift.tolist()))
        inverse = vectors**-1
        modal = inverse * mpmath.matrix(diffusion.tolist()) * inverse.T
        for i, j in np.ndindex(drift.shape):
            modal[i, j] *= mpmath.expm1((roots[i] + roots[j]) * step) / (roots[i] + roots[j])
        transition = vectors * mpmath.diag([mpmath.exp(r * step) for r in roots]) * inverse
        return [
            np.array(x.tolist(), dtype=complex).real
            for x in (transition, vectors * modal * vectors.T)
        ]


@pytest.mark.parametrize(
    "poles", [[-0.01, -1, -30], [-1e-3, -0.5, -500], [-2, -1e-4 + 3j, -1e-4 - 3j]]
)
def test_every_entry_of_the_noise_keeps_its_digits(poles):
    drift, diffusion = companion(np.poly(poles)[1:].real), np.diag([0.0, 0.0, 1.0])
    flows = jax.jit(tables.flows)(drift, diffusion, STEPS)
    for step, transition, noise in zip(STEPS, flows.transition, flows.noise):
        expected = exact(drift, diffusion, step)
        np.testing.assert_allclose(transition, expected[0], rtol=1e-9, atol=1e-9)
        scale = np.sqrt(np.outer(*[expected[1].diagonal()] * 2))
        assert np.all(abs(noise - expected[1]) <= 1e-9 * scale)


def test_short_tables_give_nan_unless_the_state_is_forgotten():
    far = np.array([1e9])
    assert np.isnan(
        tables.flows(companion(np.array([1e-9, 1.0])), None, far, levels=3).change
    ).all()
    np.testing.assert_allclose(
        tables.flows(companion(np.ones(2)), None, far, 3).transition, 0, atol=1e-15
    )
