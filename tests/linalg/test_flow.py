"""Transitions against arithmetic with sixty digits."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from carmajax.linalg import closed, tables
from carmajax.linalg.flow import by_doubling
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


def assert_exact(drift, diffusion, transitions, noises):
    for step, transition, noise in zip(STEPS, transitions, noises):
        expected = exact(drift, diffusion, step)
        np.testing.assert_allclose(transition, expected[0], rtol=1e-9, atol=1e-9)
        scale = np.sqrt(np.outer(*[expected[1].diagonal()] * 2))
        assert np.all(abs(noise - expected[1]) <= 1e-9 * scale)


@pytest.mark.parametrize("method", [tables.flows, by_doubling])
@pytest.mark.parametrize(
    "poles", [[-0.01, -1, -30], [-1e-3, -0.5, -500], [-2, -1e-4 + 3j, -1e-4 - 3j]]
)
def test_every_entry_of_the_noise_keeps_its_digits(poles, method):
    drift, diffusion = companion(np.poly(poles)[1:].real), np.diag([0.0, 0.0, 1.0])
    flows = jax.jit(method)(drift, diffusion, STEPS)
    assert_exact(drift, diffusion, flows.transition, flows.noise)


CLOSED = jax.jit(closed.transitions)


@given(
    log_frequency=st.floats(-3, 1),
    # The middle one is a double pole but for rounding.
    damping=st.sampled_from([1e-4, 0.1, 0.9, 1 + 1e-12, 1.1, 30.0, 1e3]),
    mixing=st.sampled_from([0.0, -0.7, 2.0]),
)
def test_two_states_keep_their_digits_in_closed_form(log_frequency, damping, mixing):
    frequency = 10.0**log_frequency
    drift = companion(np.array([2 * damping * frequency, frequency**2]))
    diffusion = np.diag([mixing**2, 1.0]) + 0.5 * mixing * (1 - np.eye(2))
    found = (np.moveaxis(x, -1, 0) for x in CLOSED(drift, diffusion, STEPS))
    assert_exact(drift, diffusion, *found)


def test_short_tables_give_nan_unless_the_state_is_forgotten():
    far = np.array([1e9])
    assert np.isnan(
        tables.flows(companion(np.array([1e-9, 1.0])), None, far, levels=3).change
    ).all()
    np.testing.assert_allclose(
        tables.flows(companion(np.ones(2)), None, far, 3).transition, 0, atol=1e-15
    )


def test_a_growing_flow_has_a_gradient():
    """Its tables overflow far beyond these steps."""
    steps = np.array([0.3, 40.0, 90.0])

    def total(rate):
        flow = tables.flows(rate * np.ones((1, 1)), np.ones((1, 1)), steps, may_grow=True)
        return flow.change.sum() + flow.noise.sum()

    rate, once, twice = 0.05, np.exp(0.05 * steps), np.exp(0.1 * steps)
    expected = steps * once + steps * twice / rate - (twice - 1) / (2 * rate**2)
    assert jax.grad(total)(rate) == pytest.approx(expected.sum())
    assert np.isnan(total(5.0))
